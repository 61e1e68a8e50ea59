"""Hierarchies that use their root, and the CAs that people bring to a ceremony."""

from datetime import UTC, datetime, timedelta
from functools import cache

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from keygrove.envelope.keyring import Keyring

HEAD = """\
version: 1
name: acme
collections:
  documents: {}
environments:
  prod:
    account: "111122223333"
    region: us-east-1
    roles:
      deployer: deployer
      administrators: [admins]
      auditors: [auditors]
      provisioner: provisioner
      rotator: rotator
      application: app
"""

CLOUDHSM = f"""{HEAD}\
    root:
      material: cloudhsm
      cloudhsm:
        subnets: [subnet-0a1b2c3d4e5f60718, subnet-0f1e2d3c4b5a69788]
        trust_anchor: ca.crt
    tenants:
      globex: {{}}
      initech: {{material: root}}
"""

PEM = serialization.Encoding.PEM
IS_CA = x509.BasicConstraints(ca=True, path_length=None)


@cache
def private_key(name):
    return rsa.generate_private_key(65537, 2048)


def certificate(name="ca", *, issuer=None, public_key=None, extensions=(IS_CA,), days=3652):
    now = datetime.now(UTC)
    builder = x509.CertificateBuilder(
        issuer_name=x509.Name.from_rfc4514_string(f"CN={issuer or name}"),
        subject_name=x509.Name.from_rfc4514_string(f"CN={name}"),
        public_key=public_key or private_key(name).public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - timedelta(days=10),
        not_valid_after=now + timedelta(days=days),
    )
    for extension in extensions:
        builder = builder.add_extension(extension, critical=True)
    return builder.sign(private_key(issuer or name), hashes.SHA256())


def key_bytes(name="ca", passphrase=None, encoding=PEM, form=serialization.PrivateFormat.PKCS8):
    lock = serialization.BestAvailableEncryption(passphrase) if passphrase else serialization.NoEncryption()
    return private_key(name).private_bytes(encoding, form, lock)


def write_authority(directory, passphrase=None):
    """Writes ca.crt and ca.key, and returns the key's path."""
    (directory / "ca.crt").write_bytes(certificate().public_bytes(PEM))
    (directory / "ca.key").write_bytes(key_bytes(passphrase=passphrase))
    return directory / "ca.key"


def documents(platform, tenant):
    """With an empty cache, so that each use asks KMS."""
    return Keyring.from_blueprint(platform.blueprint, platform.sandbox.cloud).collection(tenant, "documents")


def key_state(platform, arn):
    kms = platform.client("kms", region=arn.split(":")[3])
    return kms.describe_key(KeyId=arn)["KeyMetadata"]["KeyState"]


def changing_calls(platform, since):
    reads = ("Describe", "List", "Get", "Query", "Scan")
    return [e.operation for e in platform.sandbox.trail(since) if not e.operation.startswith(reads)]


def last_call(platform):
    return platform.sandbox.trail()[-1].number
