"""A deployment with one of everything, and plain boto3 for tampering with it."""

import json
from contextlib import contextmanager

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding

from keygrove.operations.audit.run import audit
from support.hierarchies import CUSTOMER_KEY, PARTNER
from support.sandbox import ROOT, allow

STRANGER = "arn:aws:iam::111122223333:role/stranger"
TABLE = "acme.prod.keys"

HIERARCHY = f"""\
version: 1
name: acme
collections:
  documents: {{}}
environments:
  prod:
    account: "111122223333"
    region: us-east-1
    alarm_topic: key-alarms
    roles:
      deployer: deployer
      administrators: [administrator]
      auditors: [auditor]
      provisioner: provisioner
      rotator: rotator
      application: {{name: "app-{{tenant}}", trust: ["arn:aws:iam::111122223333:role/api"]}}
    root: {{material: cloudhsm, cloudhsm: {{key_store_id: cks-1234567890abcdef0}}}}
    tenants:
      globex: {{}}
      initech: {{material: root, generation: 2, retiring: [{{generation: 1}}]}}
      hooli: {{isolation: pooled}}
      umbrella: {{isolation: customer, key_arn: "{CUSTOMER_KEY}"}}
      stark: {{multi_region: true, replicas: [us-west-2], shares: [{{principal: "{PARTNER}"}}]}}
"""


def findings(platform):
    return audit(platform.workspace, declared=True).findings


def as_root(platform, service, region="us-east-1", root=ROOT):
    """Someone in the console, with every IAM permission."""
    return platform.sandbox.client(service, region, root)


def key_of(platform, name):
    return platform.records().arn(f"alias/acme/prod/{name}", "us-east-1")


def change_policy(platform, arn, change):
    """`change` maps the list of statements to another. Returns the policy as it was."""
    kms = platform.client("kms", region=arn.split(":")[3])
    before = kms.get_key_policy(KeyId=arn, PolicyName="default")["Policy"]
    document = json.loads(before)
    kms.put_key_policy(KeyId=arn, Policy=json.dumps({**document, "Statement": change(document["Statement"])}))
    return before


def without(*sids):
    return lambda statements: [statement for statement in statements if statement.get("Sid") not in sids]


@contextmanager
def unlocked(platform, arn):
    """The administrator may do anything to the key for a while, and then leaves the policy as it was."""
    before = change_policy(platform, arn, lambda _: [allow("kms:*", platform.operators.administrator)])
    yield platform.client("kms")
    platform.client("kms").put_key_policy(KeyId=arn, Policy=before)


def import_material(kms, arn, material, **expiry):
    issued = kms.get_parameters_for_import(
        KeyId=arn, WrappingAlgorithm="RSAES_OAEP_SHA_256", WrappingKeySpec="RSA_4096"
    )
    oaep = padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), None)
    kms.import_key_material(
        KeyId=arn,
        ImportToken=issued["ImportToken"],
        EncryptedKeyMaterial=serialization.load_der_public_key(issued["PublicKey"]).encrypt(material, oaep),
        **(expiry or {"ExpirationModel": "KEY_MATERIAL_DOES_NOT_EXPIRE"}),
    )
