"""A keyring over the frozen test vectors, for tests that need known keys and no policies."""

import json
from pathlib import Path

from keygrove import Keyring

VECTORS = json.loads((Path(__file__).parents[1] / "envelope" / "vectors.json").read_text(encoding="utf-8"))
SCOPE = tuple(VECTORS["scope"])


class FrozenAws:
    """A boto3 session, and its own clients, that answer from the vectors' rows and KMS calls."""

    def client(self, service, **_):
        return self

    def get_credentials(self):
        return self

    def get_item(self, Key, **_):
        return next(({"Item": row} for row in VECTORS["rows"] if Key.items() <= row.items()), {})

    def get_paginator(self, operation):
        return self

    def paginate(self, ExpressionAttributeValues, **_):
        yield {"Items": [row for row in VECTORS["rows"] if row["pk"] == ExpressionAttributeValues[":pk"]]}

    def decrypt(self, CiphertextBlob, KeyId, EncryptionContext):
        asked = {
            "CiphertextBlob": CiphertextBlob.hex(),
            "KeyId": KeyId,
            "EncryptionContext": EncryptionContext,
        }
        (known,) = (call for call in VECTORS["kms"] if call["request"] == asked)
        return {"Plaintext": bytes.fromhex(known["plaintext"])}


def frozen_keyring(**options):
    return Keyring("acme", SCOPE[0], region="us-east-1", session=FrozenAws(), **options)


def frozen_collection(**options):
    return frozen_keyring(**options).collection(*SCOPE[1:])


def counting(size):
    """The plaintext of the long vectors: 0, 1, ..., 250, 0, 1, ..."""
    return (bytes(range(251)) * (size // 251 + 1))[:size]
