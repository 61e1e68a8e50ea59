import json
from pathlib import Path

import pytest

from keygrove.errors import InputError
from keygrove.policy.evaluate import evaluate
from keygrove.policy.model import Grant, Request
from keygrove.policy.parse import parse_policy, parse_policy_text

SAMPLES = Path(__file__).parents[1] / "data" / "key-policies"
KEY = "arn:aws:kms:us-east-1:111122223333:key/k"
TABLE = "arn:aws:dynamodb:us-east-1:111122223333:table/t"
ROOT = "arn:aws:iam::111122223333:root"
APP = "arn:aws:iam::111122223333:role/team/app"
OTHER = "arn:aws:iam::111122223333:role/other"
PARTNER = "arn:aws:iam::444455556666:role/partner"


def policy(*statements, version="2012-10-17"):
    return parse_policy({"Version": version, "Statement": list(statements)})


def allow(principal="*", action="*", **more):
    return {"Effect": "Allow", "Principal": {"AWS": principal}, "Action": action, "Resource": "*", **more}


def deny(principal="*", action="*", **more):
    return allow(principal, action, Effect="Deny", **more)


def iam(effect="Allow", resource="*"):
    return [policy({"Effect": effect, "Action": "*", "Resource": resource})]


def can(principal, *statements, action="kms:Decrypt", resource=KEY, context=None, conditions=None, **access):
    request = Request(principal, action, resource, context or {}, conditions or {})
    return evaluate(request, resource_policy=policy(*statements), **access).allowed


@pytest.mark.parametrize("line", (SAMPLES / "requests.jsonl").read_text().splitlines())
def test_sample_requests_get_their_labelled_decisions(line):
    case = json.loads(line)
    conditions = {key: (value,) for key, value in case["conditions"].items()}
    request = Request(case["principal"], case["action"], KEY, conditions=conditions)
    document = parse_policy_text((SAMPLES / case["policy"]).read_text())
    assert evaluate(request, resource_policy=document, iam_allows=True).allowed == case["allowed"]


def test_the_owning_account_has_only_what_the_key_policy_gives():
    assert can(APP, allow(APP))
    assert not can(OTHER, allow(APP), iam_allows=True)
    assert not can(ROOT, allow(APP))


@pytest.mark.parametrize("account", [ROOT, "111122223333"])
def test_naming_the_account_delegates_to_iam(account):
    assert not can(APP, allow(account))
    assert can(APP, allow(account), iam_policies=iam())
    assert not can(APP, allow(account), iam_policies=iam(resource=KEY + "2"))
    assert can(ROOT, allow(account))
    assert not can(APP, allow(APP), deny(account))


def test_another_account_needs_both_policies_and_a_cross_account_operation():
    assert can(PARTNER, allow(PARTNER), iam_allows=True)
    assert not can(PARTNER, allow(PARTNER))
    assert not can(PARTNER, allow(ROOT), iam_allows=True)
    assert not can(PARTNER, allow(PARTNER), action="kms:GetKeyPolicy", iam_allows=True)


def test_a_deny_beats_allows_and_grants_and_is_named():
    grants = [Grant(APP, ("Decrypt",))]
    assert can(APP, grants=grants)
    assert not can(APP, allow(APP), grants=grants, iam_policies=iam("Deny"))
    decision = evaluate(
        Request(APP, "kms:Decrypt", KEY), resource_policy=policy(deny(Sid="No")), grants=grants
    )
    assert (decision.allowed, decision.by, decision.explicit_deny) == (False, "No", True)


@pytest.mark.parametrize(
    ("constraint", "context", "allowed"),
    [
        ({"context_subset": {"t": "a"}}, {"t": "a", "more": "b"}, True),
        ({"context_subset": {"t": "a"}}, {"T": "a"}, True),
        ({"context_subset": {"t": "a"}}, {"t": "A"}, False),
        ({"context_subset": {"t": "a"}}, {}, False),
        ({"context_subset": {"t": "${x}*"}}, {"t": "${x}*"}, True),
        ({"context_equals": {"t": "a"}}, {"T": "a"}, True),
        ({"context_equals": {"t": "a"}}, {"t": "a", "more": "b"}, False),
        ({"source_arn": "arn:aws:s3:::b"}, {}, False),
    ],
)
def test_grant_constraints(constraint, context, allowed):
    assert can(APP, grants=[Grant(APP, ("Decrypt",), **constraint)], context=context) == allowed


def test_a_grant_reaches_only_its_operations_and_its_children_are_no_wider():
    grants = [Grant(APP, ("Decrypt", "DescribeKey", "CreateGrant"), {"t": "a"}, retiring_principal=PARTNER)]
    assert can(APP, action="kms:DescribeKey", grants=grants)
    assert not can(APP, action="kms:Encrypt", grants=grants, context={"t": "a"})
    child = {"action": "kms:CreateGrant", "grants": grants}
    assert can(APP, **child, context={"t": "a"}, conditions={"kms:GrantOperations": ("Decrypt",)})
    assert not can(APP, **child, conditions={"kms:GrantOperations": ("Decrypt",)})
    assert not can(APP, **child, context={"t": "a"}, conditions={"kms:GrantOperations": ("Encrypt",)})
    assert can(PARTNER, action="kms:RetireGrant", grants=grants, iam_allows=True)
    assert not can(APP, allow(APP), action="kms:RetireGrant", grants=grants)


def test_a_session_is_its_role():
    session = "arn:aws:sts::111122223333:assumed-role/app/web"
    assert can(session, allow(APP))
    assert can(session, allow(session))
    assert not can(session + "2", allow(session))
    assert not can(session, allow(OTHER))


def test_not_elements():
    all_but = {"Effect": "Deny", "NotPrincipal": {"AWS": [APP, ROOT]}, "Action": "*", "Resource": "*"}
    assert can(APP, allow(), all_but)
    assert not can(OTHER, allow(), all_but)
    others = {"Effect": "Allow", "Principal": "*", "NotAction": "kms:de*", "NotResource": KEY + "2"}
    assert can(APP, others, action="kms:Encrypt")
    assert not can(APP, others)
    assert not can(APP, others, action="kms:Encrypt", resource=KEY + "2")


def test_a_service_needs_no_iam_policy_and_belongs_to_no_account():
    logs = allow(Principal={"Service": "logs.amazonaws.com"})
    assert can("logs.amazonaws.com", logs)
    assert not can("sns.amazonaws.com", logs, allow(ROOT), iam_allows=True)


def test_tables_aliases_and_trust_policies_each_weigh_iam_their_own_way():
    read = {"action": "dynamodb:GetItem", "resource": TABLE}
    assert can(APP, **read, iam_allows=True)
    assert can(APP, allow(APP), **read)
    assert not can(PARTNER, **read, iam_allows=True)
    assert can(PARTNER, allow(PARTNER), **read, iam_allows=True)
    alias = {"action": "kms:CreateAlias", "resource": KEY.replace("key/", "alias/")}
    assert can(APP, **alias, iam_allows=True)
    assert not can(APP, allow(APP), **alias)
    assert not can(APP, allow(APP), action="kms:CreateKey")
    assume = {"action": "sts:AssumeRole", "resource": OTHER}
    assert can(APP, {"Effect": "Allow", "Principal": {"AWS": APP}, "Action": "sts:AssumeRole"}, **assume)
    assert not can(APP, **assume, iam_allows=True)


def test_context_reaches_only_actions_that_carry_it():
    bound = allow(Condition={"StringEquals": {"kms:EncryptionContext:T": "a"}})
    assert can(APP, bound, context={"t": "a"})
    assert not can(APP, bound, context={"t": "a"}, action="kms:DescribeKey")


def test_context_names_that_differ_by_case_must_each_pass():
    bound = allow(Condition={"StringEquals": {"kms:EncryptionContext:t": "a"}})
    assert can(APP, bound, context={"t": "a", "T": "a"})
    assert not can(APP, bound, context={"t": "a", "T": "b"})
    assert not can(APP, bound, context={"t": "b", "T": "a"})


def test_variables_need_the_2012_version():
    bound = allow(Condition={"StringEquals": {"kms:EncryptionContext:t": "${aws:PrincipalAccount}"}})
    request = Request(APP, "kms:Decrypt", KEY, {"t": "111122223333"})
    assert evaluate(request, resource_policy=policy(bound)).allowed
    assert not evaluate(request, resource_policy=policy(bound, version="2008-10-17")).allowed


def test_a_caller_that_can_be_nobody_is_bad_input():
    with pytest.raises(InputError, match="not a principal"):
        can("arn:aws:iam::111122223333:group/g", allow())
