from datetime import timedelta

import pytest

from support.sandbox import OTHER_ROOT, allow, denied, deny, refused, round_trip

ACME = {"tenant_id": "acme"}
USE = ["Encrypt", "Decrypt"]


@pytest.fixture
def app(sandbox):
    return sandbox.role("app")


@pytest.fixture
def theirs(sandbox, app):
    return sandbox.client("kms", role=app)


@pytest.fixture
def key(sandbox):
    return sandbox.key()


@pytest.fixture
def grant(kms, key, app):
    return lambda **terms: kms.create_grant(
        **{"KeyId": key, "GranteePrincipal": app, "Operations": USE, **terms}
    )


def test_a_grant_works_until_it_is_revoked(kms, theirs, key, grant):
    made = grant()
    round_trip(theirs, key)
    with denied():
        theirs.describe_key(KeyId=key)
    kms.revoke_grant(KeyId=key, GrantId=made["GrantId"])
    with denied():
        round_trip(theirs, key, GrantTokens=[made["GrantToken"]])
    with refused("NotFoundException"):
        kms.revoke_grant(KeyId=key, GrantId=made["GrantId"])


@pytest.mark.parametrize("kind", ["EncryptionContextSubset", "EncryptionContextEquals"])
def test_constraints_limit_the_context(theirs, key, grant, kind):
    grant(Constraints={kind: ACME})
    round_trip(theirs, key, EncryptionContext=ACME)
    with denied():
        round_trip(theirs, key, EncryptionContext={"tenant_id": "other"})
    if kind == "EncryptionContextSubset":
        round_trip(theirs, key, EncryptionContext={**ACME, "more": "pairs"})
    else:
        with denied():
            round_trip(theirs, key, EncryptionContext={**ACME, "more": "pairs"})


def test_a_deny_beats_a_grant(sandbox, theirs, grant):
    key = sandbox.key(deny("kms:Decrypt", "*"))
    grant(KeyId=key)
    blob = theirs.encrypt(KeyId=key, Plaintext=b"text")["CiphertextBlob"]
    with denied("explicit deny"):
        theirs.decrypt(CiphertextBlob=blob)


def test_only_a_named_repeat_gives_the_same_grant(kms, key, grant):
    assert (
        grant(Name="a")["GrantId"]
        == grant(Name="a")["GrantId"]
        != grant(Name="a", Operations=USE[:1])["GrantId"]
    )
    assert grant()["GrantId"] != grant()["GrantId"]
    pages = kms.get_paginator("list_grants").paginate(KeyId=key, PaginationConfig={"PageSize": 3})
    assert [len(page["Grants"]) for page in pages] == [3, 1]


@pytest.mark.parametrize(
    ("terms", "code"),
    [
        ({"GranteePrincipal": "arn:aws:iam::111122223333:role/nobody"}, "InvalidArnException"),
        ({"Operations": ["Sign"]}, "ValidationException"),
        ({"Name": "a.b"}, "ValidationException"),
        (
            {"Constraints": {"EncryptionContextSubset": ACME, "EncryptionContextEquals": ACME}},
            "ValidationException",
        ),
        (
            {"Constraints": {"EncryptionContextSubset": dict.fromkeys("abcdefghi", "x")}},
            "ValidationException",
        ),
        ({"GrantTokens": ["made up"]}, "InvalidGrantTokenException"),
        ({"DryRun": True}, "DryRunOperationException"),
    ],
)
def test_a_refused_grant_is_not_made(kms, key, grant, terms, code):
    with refused(code):
        grant(**terms)
    assert kms.list_grants(KeyId=key)["Grants"] == []


@pytest.mark.parametrize(
    "change",
    [
        {"GranteePrincipal": OTHER_ROOT},
        {"Operations": [*USE, "CreateGrant"]},
        {"Constraints": {"EncryptionContextSubset": {"tenant_id": "other"}}},
        {"Constraints": {"EncryptionContextEquals": ACME}},
    ],
)
def test_a_policy_can_limit_the_grants_that_a_role_makes(sandbox, app, change):
    deployer = sandbox.role("deployer")
    equal = {
        "kms:GranteePrincipal": app,
        "kms:EncryptionContext:tenant_id": "acme",
        "kms:GrantConstraintType": "EncryptionContextSubset",
    }
    limits = {"StringEquals": equal, "ForAllValues:StringEquals": {"kms:GrantOperations": USE}}
    key, client = (
        sandbox.key(allow("kms:CreateGrant", deployer, **limits)),
        sandbox.client("kms", role=deployer),
    )
    terms = {"GranteePrincipal": app, "Operations": USE, "Constraints": {"EncryptionContextSubset": ACME}}
    client.create_grant(KeyId=key, **terms)
    with denied():
        client.create_grant(KeyId=key, **{**terms, **change})


def test_a_delayed_grant_works_at_once_only_with_its_token(sandbox, theirs, key, grant):
    with sandbox.faults.delay(grants=300):
        token = grant()["GrantToken"]
    with denied():
        round_trip(theirs, key)
    round_trip(theirs, key, GrantTokens=[token])
    sandbox.advance(timedelta(minutes=5))
    round_trip(theirs, key)


def test_the_retiring_principal_and_the_issuer_may_retire_and_a_mere_grantee_may_not(
    sandbox, kms, theirs, key, grant
):
    retirer = sandbox.role("retirer")
    first, second = grant(RetiringPrincipal=retirer), grant()
    listed = kms.list_retirable_grants(RetiringPrincipal=retirer)["Grants"]
    assert [entry["GrantId"] for entry in listed] == [first["GrantId"]]
    with denied():
        theirs.retire_grant(GrantToken=first["GrantToken"])
    sandbox.client("kms", role=retirer).retire_grant(GrantToken=first["GrantToken"])
    kms.retire_grant(KeyId=key, GrantId=second["GrantId"])
    assert kms.list_grants(KeyId=key)["Grants"] == []


def test_a_grant_does_not_pass_to_a_new_role_of_the_same_name(sandbox, kms, theirs, key, grant):
    grant()
    round_trip(theirs, key)
    sandbox.client("iam").delete_role(RoleName="app")
    sandbox.role("app")
    assert kms.list_grants(KeyId=key)["Grants"][0]["GranteePrincipal"].startswith("AROA")
    with denied():
        round_trip(theirs, key)
