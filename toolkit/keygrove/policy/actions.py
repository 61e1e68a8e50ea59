"""What KMS's actions have in common. Names are in lower case, as IAM ignores their case."""

from __future__ import annotations

from typing import Final


def _kms(names: str) -> frozenset[str]:
    return frozenset(f"kms:{name.lower()}" for name in names.split())


_DATA_KEY: Final = _kms(
    "GenerateDataKey GenerateDataKeyWithoutPlaintext GenerateDataKeyPair GenerateDataKeyPairWithoutPlaintext"
)

#: Those that bind a ciphertext to an encryption context, and so obey a grant's context constraint.
BINDS_CONTEXT: Final = _DATA_KEY | _kms("Encrypt Decrypt ReEncryptFrom ReEncryptTo")

#: On a grant call the context is the grant's constraint.
CARRIES_CONTEXT: Final = BINDS_CONTEXT | _kms("CreateGrant RetireGrant")

CRYPTOGRAPHIC: Final = BINDS_CONTEXT | _kms(
    "Sign Verify GenerateMac VerifyMac DeriveSharedSecret Encapsulate Decapsulate"
)

GRANTABLE: Final = CRYPTOGRAPHIC | _kms("DescribeKey GetPublicKey CreateGrant RetireGrant")

#: KMS refuses every other call from another account, whatever the policies say.
CROSS_ACCOUNT: Final = GRANTABLE | _kms("GetKeyRotationStatus ListGrants RevokeGrant")

#: No key policy has a say in these.
IAM_ONLY: Final = _kms(
    "CreateKey ListKeys ListAliases ListRetirableGrants GenerateRandom CreateCustomKeyStore "
    "ConnectCustomKeyStore DescribeCustomKeyStores DisconnectCustomKeyStore UpdateCustomKeyStore "
    "DeleteCustomKeyStore"
)
