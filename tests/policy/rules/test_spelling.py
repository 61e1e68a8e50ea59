"""Model-labelled from AWS's documentation: each faulty statement stands beside its repair."""

import pytest

from keygrove.policy.lint import lint_policy
from support.key_policies import (
    ACCOUNT,
    ACME,
    ADMIN,
    APP,
    DELETE,
    FOR_RESOURCES,
    GRANT,
    KEYS,
    MFA,
    MFA_AGE,
    ORG,
    OTHER,
    OWNER,
    PARTNER,
    SESSION,
    TENANT,
    USER,
    VIA_S3,
    VPCE,
    WINDOW,
    allow,
    deny,
    only,
    operations,
    pairs,
    policy,
    rules,
    service,
    when,
)

CASES = {
    "unknown-action": [
        (allow(APP, "kms:Decrpyt"), allow(APP, "kms:decrypt")),
        (allow(APP, ["kms:Decrypt", "kms:Rewrap*"]), allow(APP, ["kms:Decrypt", "kms:Re?ncrypt*"])),
        (allow(APP, "Decrypt"), allow(APP, "*")),
        (allow(APP, "kms:Decrypt "), allow(APP, "kms:*crypt")),
        (allow(APP, "ksm:Decrypt"), allow(APP, "kms:Decapsulate")),
        (allow(APP, ["kms:Decrypt", "s3:GetObject"]), allow(APP, ["kms:Decrypt", "kms:ListAliases"])),
        (deny("*", "kms:DeleteKey"), deny("*", DELETE)),
        (deny(APP, None, NotAction="kms:Decript"), deny(APP, None, NotAction="kms:Decrypt")),
    ],
    "unknown-operator": [
        (when("StringEqual", TENANT, "a"), when("StringEquals", TENANT, "a")),
        (when("NullIfExists", TENANT, "false"), when("Null", TENANT, "false")),
        (when("ForAllValue_StringEquals", KEYS, "a"), when("ForAnyValue_StringLikeIfExists", KEYS, "a")),
        (when("stringequals", TENANT, "a"), when("StringEqualsIgnoreCase", TENANT, "a")),
    ],
    "unknown-condition-key": [
        (
            when("StringEquals", "kms:EncryptionContext", "a"),
            when("StringEquals", "KMS:encryptioncontext:a:b", "a"),
        ),
        (when("StringEquals", "kms:EncryptionContext/tenant", "a"), when("StringEquals", TENANT, "a")),
        (
            when("StringEquals", "aws:PrincipalTag:team", "a"),
            when("StringEquals", "aws:PrincipalTag/team", "a"),
        ),
        (when("StringEquals", "aws:CallerAccount", OWNER), when("StringEquals", "kms:CallerAccount", OWNER)),
        (
            when("StringEquals", "s3:prefix", "a"),
            when("ArnEquals", "lambda:SourceFunctionArn", "arn:aws:lambda:*:*:*"),
        ),
        (
            when("StringEquals", "sts:ExternalId", "a"),
            when("StringEquals", "cognito-identity.amazonaws.com:sub", "a"),
        ),
        (
            when("StringEquals", "kms:RecipientAttestation:PCR99", "a"),
            when("StringEquals", "kms:RecipientAttestation:PCR8", "a"),
        ),
        (
            deny(APP, StringNotEquals={"aws:PrincipalOrg": ORG}),
            deny(APP, StringNotEquals={"aws:PrincipalOrgID": ORG}),
        ),
        (
            when("StringEquals", TENANT, "${aws:PrincipalTags/t}"),
            when("StringEquals", TENANT, "${aws:PrincipalTag/t, 'x'}"),
        ),
        (when("StringEquals", TENANT, "${aws:TagKeys}"), when("StringEquals", TENANT, "${aws:username}")),
        (when("Null", "kms:EncryptionContext:${aws:username}", "false"), when("Null", TENANT, "false")),
    ],
    "multivalued-no-set-operator": [
        (operations("Decrypt", "StringEquals"), operations("Decrypt")),
        (
            when("StringLike", "aws:PrincipalOrgPaths", f"{ORG}/*"),
            when("ForAnyValue_StringLike", "aws:PrincipalOrgPaths", f"{ORG}/*"),
        ),
        (
            when("StringEquals", "aws:CalledVia", "athena.amazonaws.com"),
            when("StringEquals", "aws:CalledViaFirst", "athena.amazonaws.com"),
        ),
        (
            when("StringEquals", "kms:ResourceAliases", "alias/a"),
            when("ForAnyValue_StringEquals", "kms:ResourceAliases", "alias/a"),
        ),
        (
            when("StringNotEquals", "aws:TagKeys", "a", "kms:TagResource"),
            when("Null", "aws:TagKeys", "false", "kms:TagResource"),
        ),
    ],
    "set-operator-single-valued": [
        (
            allow("*", ForAllValues_ArnLike={"aws:PrincipalArn": APP}),
            allow(ACCOUNT, ForAllValues_ArnLike={"aws:PrincipalArn": APP}),
        ),
        (allow(APP, ForAllValues_StringEquals=VIA_S3), allow(APP, ForAnyValue_StringEquals=VIA_S3)),
        (
            allow(APP, ForAllValues_StringEquals=VPCE),
            allow(APP, ForAllValues_StringEquals=VPCE, Null={"aws:SourceVpce": "false"}),
        ),
        (deny(ForAnyValue_StringNotEquals=ACME), deny(StringNotEquals=ACME)),
        (
            when("ForAllValues_StringLike", "aws:PrincipalTag/t", "a*"),
            when("ForAllValues_StringEquals", "kms:CallerAccount", OWNER),
        ),
        (
            allow(APP, ForAllValues_StringEquals=ACME, Null={TENANT: "false"}),
            allow(APP, ForAnyValue_StringEquals=ACME),
        ),
    ],
    "literal-wildcard": [
        (when("StringEquals", TENANT, "*"), when("StringEquals", TENANT, "${*}")),
        (when("StringEquals", TENANT, "acme-??"), when("StringEquals", TENANT, "https://example.com/?id=1")),
        (
            when("StringEqualsIgnoreCaseIfExists", TENANT, ["a", "b*"]),
            when("StringLikeIfExists", TENANT, ["a", "b*"]),
        ),
        (
            deny(StringNotEquals={"aws:PrincipalArn": f"{APP}*"}),
            deny(ArnNotEquals={"aws:PrincipalArn": f"{APP}*"}),
        ),
        (when("ForAnyValue_StringEquals", KEYS, "aws:*"), when("ForAnyValue_StringLike", KEYS, "aws:*")),
        (when("StringEquals", "kms:EncryptionContext:*", "a"), when("StringEquals", TENANT, "a")),
    ],
    "invalid-principal": [
        (allow(f"arn:aws:iam::{OWNER}:group/ops"), allow(f"arn:aws:iam::{OWNER}:user/ops/casey@example.com")),
        (allow("arn:aws:iam::*:root"), allow(OTHER)),
        (allow(f"arn:aws:iam::{OWNER}:*"), allow(ACCOUNT)),
        (allow(f"arn:aws:sts::{OWNER}:assumed-role/app/*"), allow(SESSION)),
        (
            allow(f"arn:aws:sts::{OWNER}:assumed-role/app"),
            allow(f"arn:aws:sts::{OWNER}:federated-user/casey"),
        ),
        (allow([APP, "AROAEXAMPLEID12345"]), allow([APP])),
        (allow("AIDAEXAMPLEID12345"), allow(USER)),
        (allow("arn:aws:iam::11112222333:root"), allow(f"arn:aws-us-gov:iam::{OWNER}:root")),
        (allow(f"arn:aws:iam:us-east-1:{OWNER}:role/app"), allow(APP)),
        (allow(f"arn:aws:iam::{OWNER}:instance-profile/app"), allow(APP)),
        (allow(f"arn:aws:iam::{OWNER}:role/${{aws:username}}"), allow(APP)),
        (allow("app"), allow(APP)),
        (allow(ORG), allow(APP)),
        (allow("logs.amazonaws.com"), allow(service("logs.us-east-1"))),
        (allow({"Service": APP}), allow({"Service": "logs.cn-north-1.amazonaws.com.cn"})),
        (allow({"Service": "*"}), allow(service("delivery.logs"))),
        (allow({"Service": "logs"}), allow(service("logs"))),
        (allow({"Federated": "accounts.google.com"}), allow(APP)),
        (allow({"Role": APP}), allow({"AWS": APP})),
        (allow(APP) | {"Principal": APP}, allow(APP)),
        (allow({"AWS": []}), allow(APP)),
        (allow(None), allow(APP)),
    ],
    "duplicate-key": [
        (
            allow(APP, StringEquals={TENANT: "a", TENANT.upper(): "b"}),
            allow(APP, StringEquals={TENANT: ["a", "b"]}),
        ),
    ],
    "wrong-operator-type": [
        (
            when("StringEquals", "aws:SourceIp", "203.0.113.0/24"),
            when("IpAddress", "aws:SourceIp", "203.0.113.0/24"),
        ),
        (
            when("IpAddress", "aws:SourceVpc", "10.0.0.0/16"),
            when("IpAddress", "aws:VpcSourceIp", "10.0.0.0/16"),
        ),
        (
            when("IpAddress", "aws:SourceIp", "203.0.113.0/33"),
            when("IpAddress", "aws:SourceIp", "203.0.113.7"),
        ),
        (
            when("ArnEquals", "kms:CallerAccount", OWNER),
            when("ArnEquals", "kms:GranteePrincipal", APP, GRANT),
        ),
        (when("ArnLike", TENANT, "acme"), when("StringLike", "aws:PrincipalArn", APP)),
        (
            when("NumericEquals", "aws:PrincipalOrgID", 5),
            when("NumericLessThan", "kms:EncryptionContext:year", 2030),
        ),
        (when("DateGreaterThan", WINDOW, "7", DELETE), when("NumericGreaterThan", WINDOW, "7", DELETE)),
        (
            when("NumericLessThan", MFA_AGE, "1h"),
            when("NumericLessThan", "kms:ValidTo", 4e9, "kms:ImportKeyMaterial"),
        ),
        (
            when("StringEquals", "aws:CurrentTime", "2030"),
            when("DateLessThan", "aws:EpochTime", "32503680000"),
        ),
        (when("Bool", "aws:SecureTransport", "yes"), when("StringEquals", "aws:SecureTransport", "true")),
        (when("Null", TENANT, "acme"), when("Null", TENANT, False)),
    ],
    "principalarn-sts": [
        (
            allow(ACCOUNT, StringLike={"aws:principalarn": "arn:aws:sts::*:assumed-role/app/*"}),
            allow(SESSION),
        ),
        (
            deny(ArnNotEquals={"aws:PrincipalArn": [ADMIN, SESSION]}),
            deny(ArnNotEquals={"aws:PrincipalArn": [APP, SESSION]}),
        ),
        (
            allow(ACCOUNT, ArnLike={"aws:PrincipalArn": f"arn:aws:iam::{OWNER}:assumed-role/app/*"}),
            allow(ACCOUNT, ArnLike={"aws:PrincipalArn": f"arn:aws:sts::{OWNER}:federated-user/*"}),
        ),
    ],
    "grant-operations": [
        (operations("kms:Decrypt"), operations("Decrypt")),
        (operations(["Decrypt", "ReEncrypt"]), operations(["Decrypt", "ReEncryptFrom", "RetireGrant"])),
        (operations("decrypt"), operations("decrypt", "ForAllValues_StringEqualsIgnoreCase")),
        (operations("PutKeyPolicy"), operations("DescribeKey", "ForAnyValue_StringEquals")),
        (
            operations("List*", "ForAllValues_StringLike"),
            operations("GenerateDataKey*", "ForAllValues_StringLike"),
        ),
    ],
    "impossible-value": [
        (
            allow("*", StringEquals={"kms:CallerAccount": ACCOUNT}),
            allow("*", StringEquals={"kms:CallerAccount": int(OWNER)}),
        ),
        (when("StringEquals", "aws:SourceVpc", "vpce-0a1b2c3d"), allow(APP, StringEquals=VPCE)),
    ],
    "invalid-character": [(allow(APP, Sid="Apps \u2013 use"), allow(APP, Sid="Apps - caf\u00e9"))],
    "malformed": [
        (allow(APP) | {"Effect": "allow"}, allow(APP)),
        (allow(APP) | {"Conditions": {}}, allow(APP) | {"Condition": {}}),
        (allow(APP, NotAction="kms:Encrypt"), allow(APP)),
        (allow(APP, []), allow(APP)),
        (allow(APP, StringEquals=["a"]), allow(APP)),
        (["Allow"], allow(APP)),
    ],
    "size": [(allow([f"{APP}-{n}" for n in range(900)]), allow([f"{APP}-{n}" for n in range(700)]))],
}
WARNINGS = {
    "not-principal": deny(None, NotPrincipal={"AWS": [ACCOUNT, APP]}),
    "passes-when-absent": when("ForAllValues_StringEquals", KEYS, "tenant"),
    "iam-only-condition-key": when("StringEquals", "aws:ResourceTag/team", "a"),
    "mfa-on-role": allow(APP, Bool={MFA: "true"}),
    "unconstrained-grant": allow(PARTNER, GRANT),
    "no-effect": allow(APP, ["kms:Decrypt", GRANT], Bool=FOR_RESOURCES),
    "impossible-value": when("StringEquals", "kms:ViaService", "s3.amazonaws.com"),
    "grant-operations": operations("Decrypt", "ForAnyValue_StringEquals"),
    "set-operator-single-valued": allow(APP, ForAnyValue_StringEquals=VIA_S3),
}


@pytest.mark.parametrize(("rule", "faulty", "repaired"), pairs(CASES))
def test_a_fault_is_named_and_its_repair_passes(rule, faulty, repaired):
    assert rules(faulty) == {rule}
    assert rules(repaired) == rules(repaired, account=None) == set()


@pytest.mark.parametrize("rule", WARNINGS)
def test_what_is_arguable_is_a_warning(rule):
    findings = lint_policy(policy(WARNINGS[rule]), account=OWNER)
    assert [(finding.rule, finding.severity) for finding in findings] == [(rule, "warning")]


@pytest.mark.parametrize("version", [{}, {"Version": "2008-10-17"}])
def test_variables_need_the_2012_version(version):
    with_variable = policy(when("StringEquals", TENANT, "${aws:userid}"))
    assert rules(with_variable) == set()
    assert rules({"Statement": with_variable["Statement"], **version}) == {"variable-no-version"}
    assert rules({"Statement": policy()["Statement"], **version}) == set()


@pytest.mark.parametrize(
    ("statement", "meant"),
    [
        (allow(APP, "kms:Decrpyt"), "kms:Decrypt"),
        (allow(APP, "GenerateDataKey"), "kms:GenerateDataKey"),
        (allow(APP, "kms:ReEncrypt"), "kms:ReEncryptFrom and kms:ReEncryptTo"),
        (when("StringEqual", TENANT, "a"), "StringEquals"),
        (when("ForAnyValues_StringLike", KEYS, "a"), "ForAnyValue:StringLike"),
        (when("StringEquals", "aws:PrincipalOrgIdd", ORG), "aws:PrincipalOrgID"),
        (when("StringEquals", "kms:EncryptonContext:tenant", "a"), TENANT),
        (operations("kms:Decrypt"), "Decrypt"),
    ],
)
def test_a_slip_gets_a_suggestion(statement, meant):
    (finding,) = lint_policy(policy(statement))
    assert finding.fix == f"Did you mean {meant}?"


def test_a_malformed_statement_is_not_taken_for_a_lockout():
    assert rules(only(allow(ACCOUNT, "kms:*") | {"Effect": "Alow"})) == {"malformed"}
