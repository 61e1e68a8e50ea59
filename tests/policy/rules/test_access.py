"""Model-labelled from AWS's documentation: each faulty policy stands beside its repair."""

import pytest

from keygrove.policy.lint import lint_policy
from support.key_policies import (
    ACCOUNT,
    ADMIN,
    APP,
    DELEGATION,
    MANAGE,
    ORG,
    OTHER,
    OWNER,
    PARTNER,
    PARTNER_ROLE,
    TENANT,
    USE,
    USER,
    VIA_S3,
    allow,
    deny,
    only,
    policy,
    rules,
    service,
)

OURS = {"kms:CallerAccount": OWNER}
IN_ORG = {"aws:PrincipalOrgID": ORG}

LOOK_LIKE_LIMITS = {
    "none": {},
    "via-service": {"StringEquals": VIA_S3},
    "context": {"StringEquals": {TENANT: "acme"}},
    "context-arn": {"ArnLike": {"kms:EncryptionContext:aws:logs:arn": f"arn:aws:logs:*:{OWNER}:*"}},
    "tls": {"Bool": {"aws:SecureTransport": "true"}},
    "region": {"StringEquals": {"aws:RequestedRegion": "us-east-1"}},
    "mfa": {"Bool": {"aws:MultiFactorAuthPresent": "true"}},
    "tag": {"StringEquals": {"aws:PrincipalTag/team": "payments"}},
    "tag-as-context": {"StringEquals": {TENANT: "${aws:PrincipalTag/tenant}"}},
    "user-agent": {"StringEquals": {"aws:UserAgent": "secret"}},
    "referer": {"StringLike": {"aws:Referer": "https://example.com/*"}},
    "user-name": {"StringEquals": {"aws:username": "casey"}},
    "session-name": {"StringLike": {"aws:userid": "*:casey"}},
    "principal-type": {"StringEquals": {"aws:PrincipalType": "AssumedRole"}},
    "resource-account": {"StringEquals": {"aws:ResourceAccount": OWNER}},
    "own-account-variable": {"StringEquals": {"kms:CallerAccount": "${aws:PrincipalAccount}"}},
    "negated-account": {"StringNotEquals": {"kms:CallerAccount": OTHER}},
    "negated-org": {"StringNotEquals": IN_ORG},
    "negated-arn": {"ArnNotLike": {"aws:PrincipalArn": APP}},
    "org-if-exists": {"StringEqualsIfExists": IN_ORG},
    "source-if-exists": {"StringEqualsIfExists": {"aws:SourceAccount": OWNER}},
    "vpce-if-exists": {"StringEqualsIfExists": {"aws:SourceVpce": "vpce-0a1b2c3d"}},
    "all-org-paths": {"ForAllValues_StringLike": {"aws:PrincipalOrgPaths": f"{ORG}/*"}},
    "unit-of-any-org": {"ForAnyValue_StringLike": {"aws:PrincipalOrgPaths": "*/ou-ab12-11111111/*"}},
    "any-org-at-all": {"Null": {"aws:PrincipalOrgID": "false"}},
    "org-wildcard": {"StringLike": {"aws:PrincipalOrgID": "o-*"}},
    "account-wildcard": {"StringLike": {"kms:CallerAccount": "*"}},
    "account-prefix": {"StringLike": {"aws:PrincipalAccount": "1111*"}},
    "role-in-any-account": {"ArnLike": {"aws:PrincipalArn": "arn:aws:iam::*:role/app"}},
    "arn-equals-wildcard": {"ArnEquals": {"aws:PrincipalArn": "arn:aws:iam::*:role/app"}},
    "one-loose-value": {"StringLike": {"aws:PrincipalArn": [APP, "arn:aws:iam::*:role/ci-*"]}},
    "any-bucket": {"ArnLike": {"aws:SourceArn": "arn:aws:s3:::acme-*"}},
    "any-vpce": {"StringLike": {"aws:SourceVpce": "vpce-*"}},
    "all-ipv4": {"IpAddress": {"aws:SourceIp": "0.0.0.0/0"}},
    "all-ipv6": {"IpAddress": {"aws:SourceIp": ["203.0.113.0/24", "::/0"]}},
    "two-halves": {"IpAddress": {"aws:SourceIp": ["0.0.0.0/1", "128.0.0.0/1"]}},
    "not-ip": {"NotIpAddress": {"aws:SourceIp": "203.0.113.0/24"}},
    "private-ip-of-any-vpc": {"IpAddress": {"aws:VpcSourceIp": "10.1.0.0/16"}},
    "via-any-service": {"Bool": {"aws:ViaAWSService": "true"}},
    "enclave-image": {"StringEqualsIgnoreCase": {"kms:RecipientAttestation:ImageSha384": "9fed"}},
    "date": {"DateLessThan": {"aws:CurrentTime": "2999-01-01T00:00:00Z"}},
}
REAL_LIMITS = {
    "caller-account": {"StringEquals": OURS},
    "always-present-if-exists": {"StringEqualsIfExists": OURS},
    "accounts": {"StringEquals": {"aws:PrincipalAccount": [OWNER, OTHER]}},
    "key-case": {"StringEquals": {"AWS:principalorgid": ORG}},
    "org-like": {"StringLike": IN_ORG},
    "org-if-exists-but-required": {"StringEqualsIfExists": IN_ORG, "Null": {"aws:PrincipalOrgID": "false"}},
    "org-paths": {"ForAnyValue_StringLike": {"aws:PrincipalOrgPaths": f"{ORG}/r-ab12/*"}},
    "all-org-paths-required": {
        "ForAllValues_StringLike": {"aws:PrincipalOrgPaths": f"{ORG}/*"},
        "Null": {"aws:PrincipalOrgPaths": "false"},
    },
    "the-keys-org": {"StringEquals": {"aws:PrincipalOrgID": "${aws:ResourceOrgID}"}},
    "the-keys-account": {"StringEquals": {"aws:PrincipalAccount": "${aws:ResourceAccount}"}},
    "arn": {"ArnEquals": {"aws:PrincipalArn": APP}},
    "arn-pattern": {"ArnLike": {"aws:PrincipalArn": f"arn:*:iam::{OWNER}:role/worker-*"}},
    "arn-with-tag": {"ArnLike": {"aws:PrincipalArn": f"{APP}-${{aws:PrincipalTag/tenant}}"}},
    "loose-arn-in-org": {
        "StringLike": {"aws:PrincipalArn": "arn:aws:iam::*:role/app"},
        "StringEquals": IN_ORG,
    },
    "role-id": {"StringLike": {"aws:userid": "AROAEXAMPLEID12345:*"}},
    "source-account": {"StringEquals": {"aws:SourceAccount": OWNER}},
    "source-org": {"StringEquals": {"aws:SourceOrgID": ORG}},
    "source-arn": {"ArnLike": {"aws:SourceArn": f"arn:aws:sns:*:{OWNER}:*"}},
    "source-bucket": {"ArnLike": {"aws:SourceArn": "arn:aws:s3:::acme-logs"}},
    "vpc": {"StringEquals": {"aws:SourceVpc": "vpc-0a1b2c3d"}},
    "vpce": {"StringEquals": {"aws:SourceVpce": "vpce-0a1b2c3d"}},
    "office": {"IpAddress": {"aws:SourceIp": ["203.0.113.0/24", "2001:db8::/48"]}},
    "services-only": {"Bool": {"aws:PrincipalIsAWSService": "true"}},
}


@pytest.mark.parametrize("conditions", LOOK_LIKE_LIMITS.values(), ids=LOOK_LIKE_LIMITS)
def test_conditions_that_only_look_like_limits_leave_the_key_public(conditions):
    assert rules(policy(allow("*", USE, **conditions))) == {"public"}
    assert rules(policy(allow("*", USE, **conditions, ForAnyValue_StringEquals=OURS))) == set()


@pytest.mark.parametrize("conditions", REAL_LIMITS.values(), ids=REAL_LIMITS)
def test_real_limits_pass(conditions):
    assert rules(policy(allow({"AWS": "*"}, USE, **conditions))) == set()


PUBLIC = {
    "star-in-a-list": ([allow([APP, "*"])], [allow([APP])]),
    "not-principal": ([allow(None, NotPrincipal={"AWS": APP})], [allow(APP)]),
    "not-action": ([allow("*", None, NotAction="kms:Put*")], [allow(APP, None, NotAction="kms:Put*")]),
    "grants-for-resources": (
        [allow("*", "kms:CreateGrant", Bool={"kms:GrantIsForAWSResource": "true"})],
        [allow("*", "kms:CreateGrant", Bool={"kms:GrantIsForAWSResource": "true"}, StringEquals=OURS)],
    ),
    "fence-misses-an-action": (
        [allow("*", USE), deny("*", "kms:Decrypt", StringNotEquals=IN_ORG)],
        [allow("*", USE), deny("*", USE, StringNotEquals=IN_ORG)],
    ),
    "fence-has-a-gate": (
        [allow("*"), deny(StringNotEquals=OURS, Bool={"aws:ViaAWSService": "false"})],
        [allow("*"), deny(StringNotEquals=OURS, BoolIfExists={"aws:PrincipalIsAWSService": "false"})],
    ),
    "fence-names-one-account": (
        [allow("*"), deny(PARTNER)],
        [allow("*"), deny(None, NotPrincipal={"AWS": APP})],
    ),
    "fence-by-role-name": (
        [allow("*"), deny(ArnNotLike={"aws:PrincipalArn": "arn:aws:iam::*:role/app"})],
        [allow("*"), deny(ArnNotLike={"aws:PrincipalArn": APP})],
    ),
}

NOT_LISTED = "aws:PrincipalArn"
LOCKOUT = {
    "no-statements": ([], [DELEGATION]),
    "read-only-admins": ([allow(ADMIN, ["kms:Describe*", "kms:Get*", "kms:List*"])], [allow(ADMIN, MANAGE)]),
    "all-but-put": ([allow(ACCOUNT, None, NotAction="kms:Put*")], [allow(ACCOUNT, None, NotAction=USE)]),
    "only-a-service": ([allow(service("cloudformation"), "kms:*")], [allow(OWNER, "*")]),
    "only-a-service-linked-role": (
        [allow(f"arn:aws:iam::{OWNER}:role/aws-service-role/x.amazonaws.com/X", "kms:*")],
        [allow(USER, "KMS:putkeypolicy")],
    ),
    "only-another-account": ([allow(PARTNER, "kms:*")], [allow(ACCOUNT, "kms:*")]),
    "only-an-orphan": ([allow("AROAEXAMPLEID12345", "kms:*")], [allow(ADMIN, "kms:*")]),
    "only-on-an-alias": ([allow(ADMIN, "kms:*", Resource=f"arn:aws:kms:*:{OWNER}:alias/a")], [DELEGATION]),
    "needs-a-context": (
        [allow(ADMIN, "kms:*", StringEquals={TENANT: "a"})],
        [allow(ADMIN, "kms:*", StringEqualsIfExists={TENANT: "a"})],
    ),
    "needs-a-service": (
        [allow(ACCOUNT, "kms:*", StringEquals=VIA_S3)],
        [allow(ACCOUNT, "kms:*", StringEquals=OURS)],
    ),
    "needs-another-account": (
        [allow("*", "kms:*", StringEquals={"kms:CallerAccount": OTHER})],
        [allow("*", "kms:*", StringEquals=OURS)],
    ),
    "has-expired": (
        [allow(ADMIN, "kms:*", DateLessThan={"aws:CurrentTime": "2020-01-01T00:00:00Z"})],
        [allow(ADMIN, "kms:*", DateLessThan={"aws:CurrentTime": "2999-01-01T00:00:00Z"})],
    ),
    "deny-the-account": (
        [allow(ADMIN, MANAGE), deny(ACCOUNT, "kms:Put*")],
        [allow(ADMIN, MANAGE), deny(ACCOUNT)],
    ),
    "deny-the-only-admin": (
        [allow(ADMIN, MANAGE), deny(ADMIN, "kms:Put*")],
        [DELEGATION, deny(ADMIN, "kms:Put*")],
    ),
    "deny-not-action": (
        [DELEGATION, deny("*", None, NotAction=USE)],
        [DELEGATION, deny("*", None, NotAction=MANAGE)],
    ),
    "deny-all-but-the-app": (
        [allow(ADMIN, MANAGE), allow(APP), deny("*", "kms:*", ArnNotEquals={NOT_LISTED: APP})],
        [allow(ADMIN, MANAGE), allow(APP), deny("*", "kms:*", ArnNotEquals={NOT_LISTED: [APP, ADMIN]})],
    ),
    "deny-not-principal": (
        [allow(ADMIN, MANAGE), deny(None, "kms:*", NotPrincipal={"AWS": APP})],
        [allow(ADMIN, MANAGE), deny(None, "kms:*", NotPrincipal={"AWS": [ACCOUNT, ADMIN]})],
    ),
    "deny-all-but-a-foreign-role": (
        [DELEGATION, deny("*", "kms:*", StringNotLike={NOT_LISTED: PARTNER_ROLE})],
        [DELEGATION, deny("*", "kms:*", StringNotLike={NOT_LISTED: f"{ADMIN}-*"})],
    ),
    "deny-all-but-a-session": (
        [
            DELEGATION,
            deny("*", "kms:*", ArnNotLike={NOT_LISTED: f"arn:aws:sts::{OWNER}:assumed-role/admin/*"}),
        ],
        [DELEGATION, deny("*", "kms:*", ArnNotLike={NOT_LISTED: ADMIN})],
    ),
    "two-fences-with-no-overlap": (
        [DELEGATION, *(deny("*", "kms:*", ArnNotEquals={NOT_LISTED: role}) for role in (APP, ADMIN))],
        [DELEGATION, deny("*", "kms:*", ArnNotEquals={NOT_LISTED: [APP, ADMIN]})],
    ),
    "context-deny-on-everything": (
        [DELEGATION, deny("*", "kms:*", StringNotEquals={TENANT: "a"})],
        [DELEGATION, deny("*", USE, StringNotEquals={TENANT: "a"})],
    ),
    "context-required-of-everything": (
        [DELEGATION, deny("*", "kms:*", Null={"kms:EncryptionContextKeys": "true"})],
        [DELEGATION, deny("*", "kms:*", StringNotEquals={TENANT: "a"}, Null={TENANT: "false"})],
    ),
    "service-required-of-everything": (
        [DELEGATION, deny("*", "kms:*", StringNotEquals=VIA_S3)],
        [DELEGATION, deny("*", "kms:*", StringNotEquals={"aws:SourceVpce": "vpce-0a1b2c3d"})],
    ),
    "tls-the-wrong-way-round": (
        [DELEGATION, deny("*", "kms:*", Bool={"aws:SecureTransport": "true"})],
        [DELEGATION, deny("*", "kms:*", Bool={"aws:SecureTransport": "false"})],
    ),
}

FOREIGN_ADMIN = {
    "everything": ([allow(PARTNER, "kms:*")], [allow(PARTNER, USE)]),
    "bare-id": ([allow(OTHER, "kms:ScheduleKeyDeletion")], [allow(OWNER, "kms:ScheduleKeyDeletion")]),
    "one-of-several": ([allow([ADMIN, PARTNER_ROLE], MANAGE)], [allow([ADMIN, USER], MANAGE)]),
    "not-action": (
        [allow(PARTNER, None, NotAction="kms:Decrypt")],
        [allow(PARTNER, ["kms:Describe*", "kms:Get*"])],
    ),
    "by-condition": (
        [allow("*", "kms:Disable*", StringEquals={"kms:CallerAccount": OTHER})],
        [allow("*", "kms:Disable*", StringEquals=OURS)],
    ),
    "unless-denied": (
        [allow(PARTNER, [*USE, "kms:TagResource"])],
        [allow(PARTNER, [*USE, "kms:TagResource"]), deny("*", "kms:Tag*", StringNotEquals=OURS)],
    ),
    "only-dead-reads": ([allow(PARTNER, "kms:GetKeyPolicy")], [allow(PARTNER, "kms:GetKeyRotationStatus")]),
}


@pytest.mark.parametrize(("faulty", "repaired"), PUBLIC.values(), ids=PUBLIC)
def test_public(faulty, repaired):
    assert "public" in rules(policy(*faulty))
    assert rules(policy(*repaired)) == set()


@pytest.mark.parametrize("account", [OWNER, None])
@pytest.mark.parametrize("name", LOCKOUT)
def test_lockout(name, account):
    faulty, repaired = LOCKOUT[name]
    needs_the_account = account is None and name.endswith("another-account")
    assert ("lockout" in rules(only(*faulty), account=account)) != needs_the_account
    assert rules(only(*repaired), account=account) == set()


@pytest.mark.parametrize("account", [OWNER, None])
@pytest.mark.parametrize(("faulty", "repaired"), FOREIGN_ADMIN.values(), ids=FOREIGN_ADMIN)
def test_foreign_admin(faulty, repaired, account):
    assert rules(policy(*faulty), account=account) == {"foreign-admin"}
    assert rules(policy(*repaired), account=account) == set()


def test_a_lockout_names_the_deny_that_causes_it():
    statements = deny(Sid="Harmless", action="kms:Sign"), deny(Sid="Freeze", action="kms:Put*")
    (finding,) = lint_policy(policy(*statements), account=OWNER)
    assert finding.message.startswith("Freeze: ")


def test_an_aws_managed_keys_policy_only_warns_of_lockout():
    document = only(allow(ACCOUNT, ["kms:Describe*", "kms:RevokeGrant"]))
    assert rules(document) == {"lockout"}
    assert rules(document | {"Id": "auto-ebs-2"}) == set()
    assert rules(document | {"Id": "auto-ebs-2"}, "warning") == {"lockout"}


def test_an_inferred_owner_is_stated_when_it_matters():
    (note,) = lint_policy(policy(allow(PARTNER)))
    assert (note.rule, note.severity) == ("unchecked", "note")
    assert OWNER in note.message
    assert lint_policy(policy(allow(APP))) == lint_policy(policy(allow(PARTNER)), account=OWNER) == []


def test_a_service_without_a_source_is_a_warning():
    assert rules(policy(allow(service("sns"))), "warning") == {"service-without-source"}
    assert lint_policy(policy(allow(service("sns"), StringEquals={"aws:SourceAccount": OWNER}))) == []
