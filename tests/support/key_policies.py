"""Short ways to write key policies for the linter's tests. The key belongs to OWNER."""

import pytest

from keygrove.policy.lint import lint_policy

OWNER, OTHER = "111122223333", "444455556666"
ACCOUNT = f"arn:aws:iam::{OWNER}:root"
ADMIN = f"arn:aws:iam::{OWNER}:role/admin"
APP = f"arn:aws:iam::{OWNER}:role/app"
USER = f"arn:aws:iam::{OWNER}:user/casey"
PARTNER = f"arn:aws:iam::{OTHER}:root"
PARTNER_ROLE = f"arn:aws:iam::{OTHER}:role/ingest"
ORG = "o-a1b2c3d4e5"

TENANT = "kms:EncryptionContext:tenant"
VIA_S3 = {"kms:ViaService": "s3.us-east-1.amazonaws.com"}
USE = ["kms:Encrypt", "kms:Decrypt", "kms:ReEncrypt*", "kms:GenerateDataKey*"]
MANAGE = [
    f"kms:{verb}*" for verb in ("Create", "Describe", "Enable", "List", "Put", "Update", "Disable", "Get")
]


def statement(effect, principal, action, **elements):
    """A keyword that is not an element is a condition operator, with `_` for `:`. None removes an element."""
    is_named = principal not in ("*", None) and not isinstance(principal, dict)
    result = {"Effect": effect, "Principal": {"AWS": principal} if is_named else principal}
    result |= {"Action": action, "Resource": "*"}
    for name, value in elements.items():
        if name in ("Sid", "NotPrincipal", "NotAction", "Resource", "NotResource"):
            result[name] = value
        else:
            result.setdefault("Condition", {})[name.replace("_", ":")] = value
    return {name: value for name, value in result.items() if value is not None}


def allow(principal, action="kms:Decrypt", **elements):
    return statement("Allow", principal, action, **elements)


def deny(principal="*", action="kms:Decrypt", **elements):
    return statement("Deny", principal, action, **elements)


def service(name):
    return {"Service": f"{name}.amazonaws.com"}


DELEGATION = allow(ACCOUNT, "kms:*")


def only(*statements):
    return {"Version": "2012-10-17", "Statement": list(statements)}


def policy(*statements):
    """With the default statement first, so that nobody is locked out."""
    return only(DELEGATION, *statements)


def rules(document, severity="error", account=OWNER):
    return {
        finding.rule for finding in lint_policy(document, account=account) if finding.severity == severity
    }


KEYS, OPERATIONS = "kms:EncryptionContextKeys", "kms:GrantOperations"
MFA, MFA_AGE = "aws:MultiFactorAuthPresent", "aws:MultiFactorAuthAge"
GRANT, DELETE = "kms:CreateGrant", "kms:ScheduleKeyDeletion"
WINDOW = "kms:ScheduleKeyDeletionPendingWindowInDays"
ACME = {TENANT: "acme"}
VPCE = {"aws:SourceVpce": "vpce-0a1b2c3d"}
FOR_RESOURCES = {"kms:GrantIsForAWSResource": "true"}
SESSION = f"arn:aws:sts::{OWNER}:assumed-role/app/web"
KEY = f"arn:aws:kms:us-east-1:{OWNER}:key/1234abcd-12ab-34cd-56ef-1234567890ab"
HELD = allow(PARTNER, USE, StringEquals=ACME)


def when(operator, key, value, action="kms:Decrypt"):
    return allow(APP, action, **{operator: {key: value}})


def operations(value, operator="ForAllValues_StringEquals"):
    return when(operator, OPERATIONS, value, GRANT)


def pairs(cases):
    """Each rule's faulty and repaired statements, one or a list, as test parameters."""
    return [
        pytest.param(
            rule, *(policy(*s) if isinstance(s, list) else policy(s) for s in pair), id=f"{rule}-{n}"
        )
        for rule, examples in cases.items()
        for n, pair in enumerate(examples)
    ]
