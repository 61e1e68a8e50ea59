import random

import pytest

from keygrove.policy.evaluate import Access
from keygrove.policy.model import Condition
from keygrove.policy.parse import parse_policy
from keygrove.policy.solving import search
from keygrove.policy.solving.solver import Requests, Undecided, find_request, find_values
from support.random_policies import ACTIONS, HOME, KEY, KEYS, ROLES, TABLE, TAG, random_access, random_request

CALLS = [*((action, KEY) for action in ACTIONS), ("dynamodb:GetItem", TABLE)]


def conditions(*lines):
    return [Condition(operator, key, tuple(values)) for operator, key, *values in map(str.split, lines)]


def allowing(condition):
    statement = {"Effect": "Allow", "Principal": "*", "Action": "*", "Resource": "*", "Condition": condition}
    return Access(parse_policy({"Version": "2012-10-17", "Statement": statement}), iam_allows=True)


@pytest.mark.parametrize("batch", range(4))
def test_solver_and_evaluator_agree_on_random_policies(batch):
    """Every example is one by the evaluator, and every request that the evaluator sees has an example."""
    answers = []
    for seed in range(batch * 100, batch * 100 + 100):
        rng = random.Random(seed)
        keys = rng.sample(list(KEYS), 4) if seed % 2 else [*list(KEYS)[:4], "aws:PrincipalTag/t"]
        pair = random_access(rng, keys), random_access(rng, keys)
        action, resource = rng.choice(CALLS)
        sampled = (random_request(rng, action, resource) for _ in range(60))
        seen = {tuple(access.decide(request).allowed for access in pair) for request in sampled}
        for wanted in [(True, True), (True, False), (False, True), (False, False)]:
            try:
                example = find_request(
                    Requests([action], resource),
                    allowed_by=[access for access, allowed in zip(pair, wanted, strict=True) if allowed],
                    denied_by=[access for access, allowed in zip(pair, wanted, strict=True) if not allowed],
                )
            except Undecided:
                answers.append("undecided")
                continue
            if example is None:
                assert wanted not in seen, seed
            else:
                assert tuple(access.decide(example).allowed for access in pair) == wanted, seed
            answers.append("none" if example is None else "example")
    assert answers.count("undecided") <= 4
    assert min(answers.count("none"), answers.count("example")) >= 80


def test_pinned_to_one_request_the_solver_gives_the_evaluators_decision():
    decisions = set()
    for seed in range(400):
        rng = random.Random(seed)
        access = random_access(rng, rng.sample(list(KEYS), 4))
        request = random_request(rng, *rng.choice(CALLS))
        values = {key: () for key, (_, _, carried) in KEYS.items() if carried} | dict(request.conditions)
        if request.action in ("kms:Decrypt", "kms:Encrypt", "kms:CreateGrant"):
            values["kms:EncryptionContextKeys"] = tuple(request.context)
            values |= {f"kms:EncryptionContext:{name}": (value,) for name, value in request.context.items()}
        where = [Condition("ForAllValues:StringEquals", key, own) for key, own in values.items()]
        where += [
            Condition("ForAnyValue:StringEquals", key, (v,)) for key, own in values.items() for v in own
        ]
        requests = Requests([request.action], request.resource, [request.principal], where)
        allowed = access.decide(request).allowed
        assert (find_request(requests, allowed_by=[access]) is not None) == allowed, seed
        assert (find_request(requests, denied_by=[access]) is not None) != allowed, seed
        decisions.add(allowed)
    assert decisions == {True, False}


@pytest.mark.parametrize(
    ("possible", "impossible_with"),
    [
        (["StringLike k a*", "StringLike k *b", "StringNotLike k ab a?b"], "StringNotLike k *??*b"),
        (["StringEqualsIgnoreCase k ab", "StringNotEquals k ab aB Ab"], "StringNotLike k A*"),
        (["NumericGreaterThan n 7", "NumericLessThan n 7.1"], "NumericEquals n 7 8"),
        (["IpAddress a 10.0.0.0/23", "NotIpAddress a 10.0.0.0/24"], "NotIpAddress a 10.0.1.0/24"),
        (
            ["ForAnyValue:StringEquals aws:TagKeys a", "ForAnyValue:StringEquals aws:TagKeys b"],
            "ForAllValues:StringLike aws:TagKeys a*",
        ),
        (["Null kms:EncryptionContext:t false"], "ForAllValues:StringEquals kms:EncryptionContextKeys u"),
        (["StringEquals k ${v}", "StringLike k a*"], "StringNotLike v a*"),
        (["StringEquals k t-a-app", "StringEquals k t-${v}-app"], "StringNotEquals v a"),
        (["StringEquals k ${v}", "StringEquals j ${v}"], "StringNotEquals k ${j}"),
    ],
)
def test_conditions_are_judged_by_meaning(possible, impossible_with):
    assert find_values(conditions(*possible)) is not None
    assert find_values(conditions(*possible, impossible_with)) is None


def test_a_flag_is_true_or_false_or_absent():
    either = [conditions(f"Bool aws:MultiFactorAuthPresent {value}") for value in ("true", "false")]
    assert find_values([], either) == {"aws:multifactorauthpresent": ()}
    assert find_values(conditions("Null aws:MultiFactorAuthPresent false"), either) is None


def test_a_callers_account_follows_from_its_arn():
    foreign = Requests(["kms:Decrypt"], KEY, where=conditions(f"StringNotEquals kms:CallerAccount {HOME}"))
    ours, anyones = (
        allowing({"ArnLike": {"aws:PrincipalArn": f"arn:aws:iam::{a}:role/a"}}) for a in (HOME, "*")
    )
    assert find_request(foreign, allowed_by=[ours]) is None
    assert find_request(foreign, allowed_by=[anyones]).principal.endswith(":role/a")


def test_a_tag_ties_the_role_to_the_context():
    role = f"arn:aws:iam::{HOME}:role/t-{TAG}"
    pool = allowing({"StringEquals": {"aws:PrincipalArn": role, "kms:EncryptionContext:t": TAG}})
    where = conditions("StringEquals kms:EncryptionContext:t a")
    assert find_request(Requests(["kms:Decrypt"], KEY, where=where), allowed_by=[pool]).principal == ROLES[1]
    assert not find_request(
        Requests(["kms:Decrypt"], KEY, where=where, excluding=[ROLES[1]]), allowed_by=[pool]
    )


def test_what_cannot_be_decided_exactly_is_undecided():
    with pytest.raises(Undecided, match="too open"):
        find_values(conditions("StringEquals k a${v}", "StringEquals k ${v}b"))
    with pytest.raises(Undecided, match="states"):
        find_values(conditions(f"StringLike k *a{'?' * 20}", f"StringNotLike k *a{'?' * 19}*?"))


def test_work_is_limited(monkeypatch):
    pigeons = [[Condition("StringNotEquals", f"p{n}", tuple("abcd"))] for n in range(5)]
    clashes = [
        conditions(f"StringEquals p{n} {hole}", f"StringEquals p{m} {hole}")
        for hole in "abcd"
        for n in range(5)
        for m in range(n)
    ]
    assert find_values([], pigeons + clashes) is None
    monkeypatch.setattr(search, "STEP_LIMIT", 10)
    with pytest.raises(Undecided, match="more than 10 cases"):
        find_values([], pigeons + clashes)


def test_one_list_of_rows_is_seen_to_lie_within_another_whatever_the_tag():
    only = conditions("ForAllValues:StringLike aws:TagKeys key#${t}#a state#${t}#")
    assert find_values([*only, *conditions("ForAnyValue:StringNotLike aws:TagKeys key#${t}#*")])
    assert not find_values(
        [*only, *conditions("ForAnyValue:StringNotLike aws:TagKeys key#${t}#* state#${t}#")]
    )


def test_a_named_sessions_role_may_have_any_path():
    session = f"arn:aws:sts::{HOME}:assumed-role/a/s"

    def example(role):
        statement = {"Effect": "Allow", "Principal": {"AWS": session}, "Action": "*", "Resource": "*"}
        statement["Condition"] = {"ArnLike": {"aws:PrincipalArn": f"arn:aws:iam::{HOME}:role/{role}"}}
        access = Access(parse_policy({"Statement": statement}))
        return find_request(Requests(["kms:Decrypt"], KEY), allowed_by=[access])

    assert example("team/*").conditions == {"aws:PrincipalArn": (f"arn:aws:iam::{HOME}:role/team/a",)}
    assert example("team/b") is None
