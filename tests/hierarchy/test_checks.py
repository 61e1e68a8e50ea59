"""Each refusal beside the nearest file that is accepted."""

import pytest

from keygrove.hierarchy.load import parse_hierarchy
from support.hierarchies import CUSTOMER_KEY, EXAMPLE, NOWHERE, PARTNER, blueprint_of, faults_of
from support.hierarchies import hierarchy_text as text

HSM = "root: {material: cloudhsm, cloudhsm: {key_store_id: cks-1234567890abcdef0}}"
SUBNETS = "root: {material: cloudhsm, cloudhsm: {subnets: [subnet-0a1b2c3d, subnet-0f1e2d3c]}}"
PER_TENANT = '"tenant-{tenant}-app"'
CUSTOMER = f"{{isolation: customer, key_arn: '{CUSTOMER_KEY}'}}"
OWN_KEY = CUSTOMER_KEY.replace("444455556666", "111122223333")
SHARES = f"shares: [{{principal: '{PARTNER}', collections: [documents]}}]"
SHARE = f"a: {{collections: [documents, uploads], {SHARES}}}"
TWO_CELLS = "cells: {a: {account: '222233334444', owns_iam: true}, b: {account: '222233334444'}}"

# What the fault says; a sound file; and the replacement that breaks it.
CASES = [
    ("not a valid id", text("ab: {}"), "ab:", "'a*':"),
    ("not a valid id", text("ab: {}"), "ab:", "'${aws:username}':"),
    ("not a valid id", text("ab: {}"), "ab:", '"ab\\n":'),
    ("not a valid id", text("ab: {}"), "ab:", "'a#b':"),
    ("not an IAM role", text(), "deployer: deployer", "deployer: 'deploy*'"),
    ("not an AWS region", text(), "us-east-1", "us-east1"),
    ("reserves aliases", text(), "name: acme", "name: aws"),
    ("both in account", EXAMPLE, "777788889999", "123456789012"),
    ("both in account", EXAMPLE, "{region: eu-west-1}", "{region: eu-west-1, account: '777788889999'}"),
    ("one key is claimed", text(f"a: {CUSTOMER}", "b: {}"), "b: {}", f"b: {CUSTOMER}"),
    (
        "one key is claimed",
        text(f"a: {CUSTOMER}", "b: {generation: 2, retiring: {generation: 1}}"),
        "{generation: 1}",
        CUSTOMER.replace("{", "{generation: 1, "),
    ),
    ("not a customer's", text(f"a: {CUSTOMER}"), "444455556666", "111122223333"),
    ("within one region", text(f"a: {CUSTOMER}"), "kms:us-east-1", "kms:us-west-2"),
    ("not a KMS key's ARN", text(f"a: {CUSTOMER}"), ":key/", ":alias/"),
    ("needs `key_arn`", text("a: {isolation: pooled}"), "pooled", "customer"),
    ("is for customer tenants", text(f"a: {CUSTOMER}"), "isolation: customer, ", ""),
    ("is for dedicated tenants", text("a: {material: root}"), "{material", "{isolation: pooled, material"),
    ("is for dedicated tenants", text(SHARE.replace(", uploads", "")), "a: {", "a: {isolation: pooled, "),
    ("no direct use", text("a: {isolation: pooled, direct_use: false}"), "false", "true"),
    ("only dedicated tenants", text("a: {collections: [uploads]}"), "a: {", "a: {isolation: pooled, "),
    ("no rotation", text("a: {material: kms, rotation_days: 90}", environment=HSM), ": kms", ": cloudhsm"),
    ("no rotation", text(environment=HSM), "root: {", "root: {rotation_days: 365, "),
    (
        "is for CloudHSM",
        text("a: {new_generation_days: 9, material: cloudhsm}", environment=HSM),
        "9, material: cloudhsm",
        "9",
    ),
    (
        "cannot be multi-Region",
        text("a: {material: root, multi_region: true, replicas: [us-west-2]}", environment=HSM),
        "material: root",
        "material: cloudhsm",
    ),
    ("below the minimum of 90", text("a: {rotation_days: 90}"), "90", "89"),
    ("at most every 90 days", text(), "{s3_prefix", "{rotation_days: 30, s3_prefix"),
    ("need `multi_region", text("a: {multi_region: true, replicas: [us-west-2]}"), "true", "false"),
    ("own region", text("a: {multi_region: true, replicas: [us-west-2]}"), "us-west-2", "us-east-1"),
    ("same partition", text("a: {multi_region: true, replicas: [us-west-2]}"), "us-west-2", "cn-north-1"),
    ("same partition", text(environment="cells: {b: {region: us-west-2}}"), "us-west-2", "us-gov-west-1"),
    ("CloudHSM cluster in prod", text("a: {material: cloudhsm}", environment=HSM), HSM, ""),
    (
        "root key in cell eu",
        text("a: {material: root, cell: eu}", environment="cells: {eu: {root: {}}}"),
        "root: {}",
        "",
    ),
    ("two zones", text(environment=SUBNETS), ", subnet-0f1e2d3c", ""),
    ("exactly one of", text(environment=SUBNETS), "{subnets", "{cluster_id: cluster-abcdefg2345, subnets"),
    ("not a custom key store id", text(environment=HSM), "cks-1234567890abcdef0", "cluster-abcdefg2345"),
    ("7 HSMs", text(environment=SUBNETS), "{subnets", "{hsms: 7, subnets"),
    ("3 KMS keys", text("a: {}", environment="quotas: {kms_keys: 3}"), "kms_keys: 3", "kms_keys: 2"),
    (
        "5 IAM roles",
        text("a: {}", "b: {}", application=PER_TENANT, environment="quotas: {iam_roles: 5}"),
        "roles: 5",
        "roles: 4",
    ),
    (
        "not before the current",
        text("a: {generation: 2, retiring: [{generation: 1}]}"),
        "generation: 2, ",
        "",
    ),
    ("no cell", text("a: {cell: eu}", environment="cells: {eu: {}}"), "cell: eu", "cell: ue"),
    ("must hold the IAM", text(environment=TWO_CELLS), ", owns_iam: true", ""),
    ("grant cannot be limited", text(SHARE), "collections: [documents]}", "collections: [uploads]}"),
    ("shares are for outsiders", text(SHARE), "999988887777", "111122223333"),
    ("not an IAM role's ARN", text(SHARE), "role/analytics", "root"),
    ("both the deployer and the application", text(), "application: app", "application: Deployer"),
    (
        "is not in account",
        text(roles="rotator: 'arn:aws:iam::111122223333:role/r'"),
        "3333:role",
        "4444:role",
    ),
    ("cannot create it", text(), "deployer: deployer", f"deployer: {{name: d, trust: '{PARTNER}'}}"),
    ("which is in environment dev", EXAMPLE, "111122223333:role/api", "777788889999:role/api"),
    ("would pass for", text(application=PER_TENANT, roles="auditors: audit"), "audit}", "tenant-audit-app}"),
    ("longer than IAM's limit", text(f"{'a' * 53}: {{}}", application=PER_TENANT), "aaaa:", "aaaaa:"),
    (
        "would be both",
        text("a: {}", "a-c: {}", application='["t-{tenant}-app", "t-{tenant}-b-app"]'),
        "a-c:",
        "a-b:",
    ),
    ("keeps tenants apart", text(), "{tenant}/", "{tenant}"),
    ("keeps tenants apart", text(), "acme-uploads", "acme-*"),
    ("accepts for a bucket", text("a-b: {collections: uploads}").replace("s/{t", "s-{t"), "a-b", "a_b"),
    (
        "lies within",
        text("a: {collections: [uploads, raw]}").replace(
            "  documents: {}", '  raw: {s3_prefix: "arn:aws:s3:::acme-raw/{tenant}/raw/"}'
        ),
        "acme-raw",
        "acme-uploads",
    ),
    (
        "is for adopted keys",
        text(f"a: {{legacy_decrypt: true, adopted: '{OWN_KEY}'}}"),
        f"adopted: '{OWN_KEY}'",
        "",
    ),
    ("must be in account", text(f"a: {{adopted: '{OWN_KEY}'}}"), OWN_KEY, CUSTOMER_KEY),
    (
        "past AWS's limit of 32,768",
        text("a: {statements: {Effect: Deny, Sid: X}}"),
        "Sid: X",
        f"Sid: {'X' * 33_000}",
    ),
]


@pytest.mark.parametrize(("says", "sound", "old", "new"), CASES, ids=[case[0] for case in CASES])
def test_is_refused(says, sound, old, new):
    assert blueprint_of(sound).cells
    assert old in sound
    messages = [fault.message for fault in faults_of(sound.replace(old, new))]
    assert any(says in message for message in messages), messages


def test_the_default_role_quota_is_a_warning_until_no_request_would_lift_it():
    def with_tenants(count):
        return text(*(f"t{n}: {{isolation: pooled}}" for n in range(count)), application=PER_TENANT)

    assert not parse_hierarchy(with_tenants(997), NOWHERE).warnings
    (warning,) = parse_hierarchy(with_tenants(998), NOWHERE).warnings
    assert "1,001 IAM roles" in warning.message
    (fault,) = faults_of(with_tenants(4998))
    assert "5,001 IAM roles" in fault.message
