import pytest

from keygrove.errors import InputError
from keygrove.policy.parse import parse_policy, parse_policy_text, read_policy

SOUND = {"Effect": "Allow", "Principal": "*", "Action": "kms:Decrypt", "Resource": "*"}


def test_one_value_stands_for_a_list_and_scalars_become_text():
    condition = {"Bool": {"a": True}, "NumericEquals": {"b": [7, 1.5]}}
    (statement,) = parse_policy({"Statement": {**SOUND, "Condition": condition}}).statements
    assert statement.actions == ("kms:Decrypt",)
    assert [c.values for c in statement.conditions] == [("true",), ("7", "1.5")]


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        ({"Effect": "allow"}, "structure"),
        ({"Effect": []}, "structure"),
        ({"NotAction": "kms:Sign"}, "structure"),
        ({"Action": []}, "structure"),
        ({"Resource": {"Ref": "x"}}, "structure"),
        ({"Conditions": {}}, "structure"),
        ({"Condition": {"Bool": "true"}}, "structure"),
        ({"Condition": {"Bool": {"a": None}}}, "structure"),
        ({"Condition": {"Boolean": {"a": "true"}}}, "operator"),
        ({"Principal": "arn:aws:iam::111122223333:root"}, "principal"),
        ({"Principal": {"aws": "*"}}, "principal"),
    ],
)
def test_a_fault_is_reported_by_the_tolerant_reader_and_raised_by_the_strict_one(change, kind):
    document = {"Statement": [{**SOUND, **change}, SOUND]}
    policy, problems = read_policy(document)
    assert [problem.kind for problem in problems] == [kind]
    assert len(policy.statements) == 2
    with pytest.raises(InputError):
        parse_policy(document)


@pytest.mark.parametrize("text", ["", "[]", "{}", '{"Statement": 1}', '{"Statement": [], "Version": 1}'])
def test_text_that_is_no_policy_is_bad_input(text):
    with pytest.raises(InputError, match=r"p\.json"):
        parse_policy_text(text, "p.json")


def test_deep_nesting_is_bad_input():
    with pytest.raises(InputError, match="nested"):
        parse_policy_text("[" * 100_000)
