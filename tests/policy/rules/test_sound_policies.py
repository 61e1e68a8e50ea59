"""Shapes that AWS's documentation and common tools produce, model-labelled as sound, and the samples."""

import csv
import json

import pytest

from support.cli import REPOSITORY, keygrove
from support.key_policies import (
    ACCOUNT,
    ADMIN,
    APP,
    FOR_RESOURCES,
    MANAGE,
    ORG,
    OTHER,
    OWNER,
    PARTNER,
    PARTNER_ROLE,
    TENANT,
    USE,
    VIA_S3,
    allow,
    deny,
    policy,
    rules,
    service,
)

SAMPLES = REPOSITORY / "tests" / "data" / "key-policies"
LABELS = list(csv.DictReader((SAMPLES / "labels.tsv").read_text().splitlines(), delimiter="\t"))

OURS = {"kms:CallerAccount": OWNER}
TRAIL = f"arn:aws:cloudtrail:us-east-1:{OWNER}:trail/audit"
TRAIL_CONTEXT = "kms:EncryptionContext:aws:cloudtrail:arn"
SCALING = f"arn:aws:iam::{OWNER}:role/aws-service-role/autoscaling.amazonaws.com/AWSServiceRoleForAutoScaling"
USE_AND_DESCRIBE = [*USE, "kms:DescribeKey"]
GRANTS = ["kms:CreateGrant", "kms:ListGrants", "kms:RevokeGrant"]


def via(name):
    return {"kms:ViaService": f"{name}.us-east-1.amazonaws.com"}


SOUND = {
    "cloudtrail": [
        allow(
            service("cloudtrail"),
            "kms:GenerateDataKey*",
            StringEquals={"aws:SourceArn": TRAIL},
            StringLike={TRAIL_CONTEXT: f"arn:aws:cloudtrail:*:{OWNER}:trail/*"},
        ),
        allow(service("cloudtrail"), "kms:DescribeKey"),
        allow(APP, Null={TRAIL_CONTEXT: "false"}),
        allow(
            "*",
            ["kms:Decrypt", "kms:ReEncryptFrom"],
            StringEquals={"kms:CallerAccount": OTHER},
            StringLike={TRAIL_CONTEXT: TRAIL},
        ),
        allow("*", "kms:CreateAlias", StringEquals=OURS | via("ec2")),
    ],
    "auto-scaling": [allow(SCALING, USE_AND_DESCRIBE), allow(SCALING, "kms:CreateGrant", Bool=FOR_RESOURCES)],
    "auto-scaling-in-another-account": [allow(PARTNER, USE_AND_DESCRIBE), allow(PARTNER, "kms:CreateGrant")],
    "shared-image": [allow(PARTNER, ["kms:DescribeKey", "kms:ReEncrypt*", "kms:CreateGrant", "kms:Decrypt"])],
    "shared-with-the-organization": [
        allow("*", [*USE_AND_DESCRIBE, *GRANTS], StringEquals={"aws:PrincipalOrgID": ORG})
    ],
    "ebs": [
        allow(PARTNER_ROLE, USE_AND_DESCRIBE, StringEquals=via("ec2")),
        allow(PARTNER_ROLE, GRANTS, Bool=FOR_RESOURCES),
    ],
    "sns": [
        allow(
            {"Service": ["cloudwatch.amazonaws.com", "s3.amazonaws.com"]},
            ["kms:Decrypt", "kms:GenerateDataKey*"],
        )
    ],
    "s3-inventory": [
        allow(
            service("s3"),
            "kms:GenerateDataKey",
            StringEquals={"aws:SourceAccount": OWNER},
            ArnLike={"aws:SourceArn": "arn:aws:s3:::acme-data"},
        )
    ],
    "s3-replication": [
        allow(
            PARTNER_ROLE,
            "kms:Encrypt",
            StringLike=VIA_S3 | {"kms:EncryptionContext:aws:s3:arn": "arn:aws:s3:::copy/*"},
        )
    ],
    "secrets-manager": [
        allow("*", [*USE_AND_DESCRIBE, "kms:CreateGrant"], StringEquals=OURS | via("secretsmanager")),
        allow(
            "*",
            "kms:GenerateDataKey*",
            StringEquals=OURS,
            StringLike={"kms:ViaService": "secretsmanager.*.amazonaws.com"},
        ),
    ],
    "dynamodb": [
        allow(
            APP,
            [*USE_AND_DESCRIBE, "kms:CreateGrant"],
            StringLike={"kms:ViaService": "dynamodb.*.amazonaws.com"},
        ),
        allow(service("dynamodb"), ["kms:Describe*", "kms:Get*", "kms:List*"]),
    ],
    "cloudfront": [
        allow(
            service("cloudfront"),
            USE,
            StringEquals={"AWS:SourceArn": f"arn:aws:cloudfront::{OWNER}:distribution/E1"},
        )
    ],
    "nitro-enclaves": [
        allow(APP, StringEqualsIgnoreCase={"kms:RecipientAttestation:PCR0": "9fed"}),
        allow(APP, "kms:Encrypt"),
        deny(Null={"kms:RecipientAttestation:PCR0": "true"}),
    ],
    "infrastructure-module": [
        allow(ADMIN, [*MANAGE, "kms:ReplicateKey", "kms:ImportKeyMaterial", "kms:CancelKeyDeletion"]),
        allow(APP, USE_AND_DESCRIBE),
        allow(APP, ["kms:Sign", "kms:Verify", "kms:GetPublicKey", "kms:GenerateMac"]),
        allow(APP, GRANTS, Bool=FOR_RESOURCES),
        allow(service("dnssec-route53"), ["kms:DescribeKey", "kms:GetPublicKey", "kms:Sign"]),
        allow(service("dnssec-route53"), "kms:CreateGrant", Bool=FOR_RESOURCES),
    ],
    "data-perimeter": [
        allow(service("logs.us-east-1"), USE, StringEquals={"aws:SourceAccount": OWNER}),
        deny(
            "*",
            "kms:*",
            StringNotEqualsIfExists={"aws:PrincipalOrgID": ORG},
            BoolIfExists={"aws:PrincipalIsAWSService": "false"},
        ),
        deny(
            "*", USE, StringNotEquals={"aws:SourceVpce": "vpce-0a1b2c3d"}, Bool={"aws:ViaAWSService": "false"}
        ),
    ],
    "guard-rails": [
        deny("*", ["kms:ScheduleKeyDeletion", "kms:DisableKey"]),
        deny("*", "kms:*", Bool={"aws:SecureTransport": "false"}),
        deny("*", "kms:*", BoolIfExists={"aws:MultiFactorAuthPresent": "false"}),
        deny("*", "kms:ReplicateKey", StringNotEquals={"kms:ReplicaRegion": ["eu-west-1"]}),
        deny("*", "kms:Encrypt", Null={"kms:EncryptionContextKeys": "true"}),
        deny("*", "kms:CreateGrant", ForAnyValue_StringEquals={"kms:GrantOperations": "CreateGrant"}),
    ],
    "single-sign-on": [
        allow(
            ACCOUNT,
            MANAGE,
            ArnLike={"aws:PrincipalArn": f"arn:aws:iam::{OWNER}:role/aws-reserved/*/AWSReservedSSO_Admin_*"},
        )
    ],
    "exact-context-with-grants": [
        allow(
            APP,
            USE,
            StringEquals={TENANT: "a"},
            ForAllValues_StringEquals={"kms:EncryptionContextKeys": "tenant"},
        ),
        allow(
            APP,
            "kms:CreateGrant",
            StringEquals={TENANT: "a", "kms:GrantConstraintType": "EncryptionContextEquals"},
        ),
    ],
}


@pytest.mark.parametrize("statements", SOUND.values(), ids=SOUND)
def test_well_known_shapes_pass(statements):
    assert rules(policy(*statements)) == rules(policy(*statements), account=None) == set()


def errors_in(path, *arguments):
    result = keygrove("lint", path, "--format", "json", *arguments, expect=None)
    errors = [finding for finding in result.json["findings"] if finding["severity"] == "error"]
    assert result.code == bool(errors)
    return errors


@pytest.mark.parametrize("arguments", [(), ("--account", OWNER)], ids=["inferred", "given"])
@pytest.mark.parametrize("label", LABELS, ids=[label["file"] for label in LABELS])
def test_samples_get_their_label(label, arguments):
    found = {error["rule"] for error in errors_in(SAMPLES / label["file"], *arguments)}
    assert found == {label["kind"]} - {"good"}
    if found:
        assert errors_in(SAMPLES / label["file"].replace("bad/", "fixed/"), *arguments) == []


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("unknown-action--1", '"kms:ReEncrypt"'),
        ("invalid-principal--1", "worker-*"),
        ("mfa-bool--1", "MultiFactor"),
    ],
)
def test_a_finding_is_on_the_line_of_its_value(name, text, tmp_path):
    path = tmp_path / "policy.json"
    for indent in (1, 4):
        path.write_text(json.dumps(json.loads((SAMPLES / "bad" / f"{name}.json").read_text()), indent=indent))
        (error,) = errors_in(path)
        assert text in path.read_text().splitlines()[error["line"] - 1]
