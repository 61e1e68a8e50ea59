import fnmatch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keygrove.policy.conditions import check_of, parse_operator
from keygrove.policy.model import Condition
from keygrove.policy.patterns import glob_matches


def holds(operator, wanted, *values, **variables):
    facts = {"k": values, **{name: (value,) for name, value in variables.items()}}
    return check_of(Condition(operator, "K", tuple(wanted.split("|")))).holds(facts)


@pytest.mark.parametrize(
    ("operator", "wanted", "passing", "failing"),
    [
        ("StringEquals", "a*|b", "a*", "ab"),
        ("StringNotEquals", "a|b", "A", "b"),
        ("StringEqualsIgnoreCase", "Été", "éTÉ", "ete"),
        ("StringNotEqualsIgnoreCase", "a", "b", "A"),
        ("StringLike", "a?c*", "abc\nd", "ac"),
        ("StringLike", "a.[b]", "a.[b]", "axb"),
        ("StringLike", "${*}${?}${$}", "*?$", "ab$"),
        ("StringNotLike", "a*", "ba", "a"),
        ("ArnEquals", "arn:aws:s3:::b/*", "arn:aws:s3:::b/x:y", "arn:aws:s3:::c/x"),
        ("ArnLike", "arn:aws:iam::*:role/a", "arn:aws:iam::1:role/a", "arn:aws:iam::1:role/x:role/a"),
        ("ArnNotLike", "arn:*:s3:::b", "arn:aws:s3:::c", "arn:aws-cn:s3:::b"),
        ("NumericEquals", "7", "7.0", "seven"),
        ("NumericNotEquals", "7", "8", "7"),
        ("NumericLessThan", "30", "7", "30"),
        ("NumericLessThanEquals", "30", "30", "100"),
        ("NumericGreaterThan", "7", "30", "7"),
        ("NumericGreaterThanEquals", "7", "7", "-7"),
        ("DateEquals", "2020-01-01T01:00:00+01:00", "1577836800", "2020-01-02"),
        ("DateNotEquals", "2020-01-01", "2020-01-02", "2020-01-01T00:00:00Z"),
        ("DateLessThan", "2020-02", "2020-01-31T23:59:59Z", "2020-02-01"),
        ("DateGreaterThan", "2020-01-01", "2021-01-01", "soon"),
        ("Bool", "true", "True", "false"),
        ("BinaryEquals", "QQ==", "QQ==", "qq=="),
        ("IpAddress", "203.0.113.0/24|2001:db8::/32", "2001:db8::1", "203.0.114.1"),
        ("NotIpAddress", "203.0.113.9", "203.0.113.8", "203.0.113.9"),
    ],
)
def test_operators(operator, wanted, passing, failing):
    assert holds(operator, wanted, passing)
    assert not holds(operator, wanted, failing)
    assert holds(operator, wanted) == ("Not" in operator)
    assert holds(f"{operator}IfExists", wanted)
    assert not holds(f"{operator}IfExists", wanted, failing)
    assert holds(f"ForAllValues:{operator}", wanted)
    assert holds(f"ForAllValues:{operator}", wanted, passing)
    assert not holds(f"ForAllValues:{operator}", wanted, passing, failing)
    assert holds(f"ForAnyValue:{operator}", wanted, passing, failing)
    assert not holds(f"ForAnyValue:{operator}", wanted)


def test_null_tests_presence():
    assert holds("Null", "true") and holds("Null", "false", "x")
    assert not holds("Null", "false") and not holds("Null", "true", "x")


def test_a_variable_is_text_and_without_a_value_matches_nothing():
    assert holds("StringLike", "${V}/*", "*/x", v="*")
    assert not holds("StringLike", "${V}/*", "a/x", v="*")
    assert not holds("StringEquals", "${v}", "")
    assert holds("StringNotEquals", "${v}", "")
    assert holds("StringEquals", "${v, 'none'}", "none")
    assert not holds("StringEquals", "${v, 'none'}", "none", v="a")


@pytest.mark.parametrize("name", ["StringEqual", "NullIfExists", "ForAll:Bool", ":Bool", "stringequals", ""])
def test_other_names_are_no_operators(name):
    assert parse_operator(name) is None


@given(st.text("ab*?", max_size=7), st.text("ab", max_size=7))
def test_wildcards_agree_with_fnmatch(glob, text):
    assert glob_matches(glob, text) == fnmatch.fnmatchcase(text, glob)


def test_many_stars_do_not_blow_up():
    assert not holds("StringLike", "*a" * 200 + "*b", "a" * 5000)
    assert not holds("ArnLike", "*a" * 200 + "*b:c", "a" * 5000 + ":c")
