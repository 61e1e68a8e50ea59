"""Imported key material."""

from __future__ import annotations

import secrets
from functools import cache

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from keygrove.sandbox.call import Call, Reply, iso_time
from keygrove.sandbox.kms.access import DELETING, Target, open_key
from keygrove.sandbox.kms.records import DAY, Key, Material
from keygrove.sandbox.refusal import Refusal, invalid, not_simulated
from keygrove.sandbox.state import Record

_HASHES: dict[str, hashes.HashAlgorithm] = {
    "RSAES_OAEP_SHA_1": hashes.SHA1(),
    "RSAES_OAEP_SHA_256": hashes.SHA256(),
}
_DER = serialization.Encoding.DER


class ImportToken(Record):
    kind = "import-token"
    key: str
    algorithm: str
    private_key: bytes
    valid_to: float


@cache
def _wrapping_key(bits: int) -> rsa.RSAPrivateKey:
    """One of each size serves the whole process, since making one can take seconds."""
    return rsa.generate_private_key(65537, bits)


def _require_external(target: Target) -> None:
    if target.family.origin != "EXTERNAL":
        raise Refusal(
            "UnsupportedOperationException",
            f"{target.arn} origin is {target.family.origin} which is not valid for this operation.",
        )


def get_parameters_for_import(
    call: Call, *, key_id: str, wrapping_algorithm: str, wrapping_key_spec: str
) -> Reply:
    conditions = {"kms:WrappingAlgorithm": wrapping_algorithm, "kms:WrappingKeySpec": wrapping_key_spec}
    target = open_key(call, key_id, conditions)
    _require_external(target)
    target.refuse_when(*DELETING)
    if wrapping_algorithm not in _HASHES or not wrapping_key_spec.startswith("RSA_"):
        raise not_simulated(f"importing with {wrapping_algorithm} and {wrapping_key_spec}")
    private = _wrapping_key(int(wrapping_key_spec.removeprefix("RSA_")))
    token = ImportToken(
        id=secrets.token_hex(32),
        key=target.arn,
        algorithm=wrapping_algorithm,
        private_key=private.private_bytes(
            _DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        ),
        valid_to=call.now + DAY,
    )
    call.state.put(token)
    return {
        "KeyId": target.arn,
        "ImportToken": bytes.fromhex(token.id),
        "PublicKey": private.public_key().public_bytes(_DER, serialization.PublicFormat.SubjectPublicKeyInfo),
        "ParametersValidTo": token.valid_to,
    }


def _unwrap(call: Call, target: Target, import_token: bytes, wrapped: bytes) -> bytes:
    token = call.state.get(ImportToken, import_token.hex())
    if token is None or token.key != target.arn:
        raise Refusal("InvalidImportTokenException", "The import token is not one for this key.")
    if token.valid_to <= call.now:
        raise Refusal("ExpiredImportTokenException", "The import token has expired.")
    private = serialization.load_der_private_key(token.private_key, None, unsafe_skip_rsa_key_validation=True)
    assert isinstance(private, rsa.RSAPrivateKey)
    digest = _HASHES[token.algorithm]
    try:
        secret = private.decrypt(wrapped, padding.OAEP(padding.MGF1(digest), digest, None))
    except ValueError:
        raise Refusal("InvalidCiphertextException", "") from None
    if len(secret) != 32:
        raise _incorrect("The key material of a symmetric encryption key must be 256 bits.")
    return secret


def _incorrect(message: str) -> Refusal:
    return Refusal("IncorrectKeyMaterialException", message)


def _associate(target: Target, material: Material) -> None:
    family = target.family
    if target.is_replica:
        raise invalid("New key material can be imported only into the primary Region key.")
    if family.material(material.id):
        raise _incorrect("The key material is already associated with this key.")
    if len(family.used) < len(family.materials):
        raise Refusal("KMSInvalidStateException", f"{target.arn} already has key material pending rotation.")
    material.pending = bool(family.materials)
    family.materials.append(material)


def import_key_material(
    call: Call,
    *,
    key_id: str,
    import_token: bytes,
    encrypted_key_material: bytes,
    valid_to: float | None = None,
    expiration_model: str = "KEY_MATERIAL_EXPIRES",
    import_type: str | None = None,
    key_material_description: str | None = None,
    key_material_id: str | None = None,
) -> Reply:
    conditions = {
        "kms:ExpirationModel": expiration_model,
        "kms:ValidTo": iso_time(valid_to) if valid_to else None,
    }
    target = open_key(call, key_id, conditions)
    key, family = target.key, target.family
    _require_external(target)
    target.refuse_when(*DELETING)
    if (expiration_model == "KEY_MATERIAL_EXPIRES") != (valid_to is not None):
        raise invalid(
            "ValidTo is required with KEY_MATERIAL_EXPIRES, the default, and not allowed otherwise."
        )
    if valid_to is not None and not call.now < valid_to <= call.now + 365 * DAY:
        raise invalid("ValidTo must be in the future, and at most 365 days away.")
    given = Material.of(family.key_id, _unwrap(call, target, import_token, encrypted_key_material))
    if import_type == "NEW_KEY_MATERIAL" or not (import_type or family.materials):
        if key_material_id:
            raise invalid("KeyMaterialId cannot be given with new key material.")
        _associate(target, given)
    material = family.material(given.id)
    if material is None or key_material_id not in (None, material.id):
        raise _incorrect("The key material is not the one previously imported into this key.")
    material.description = key_material_description or material.description
    key.imports[material.id] = valid_to
    # A key leaves PendingImport enabled, even if it was disabled before.
    key.enabled = key.enabled or target.status == "PendingImport"
    call.state.put(key, family)
    return {"KeyId": key.id, "KeyMaterialId": material.id}


def delete_imported_key_material(call: Call, *, key_id: str, key_material_id: str | None = None) -> Reply:
    target = open_key(call, key_id)
    _require_external(target)
    family = target.family
    if key_material_id is None and not family.used:
        return {"KeyId": target.arn}
    if (material := family.material(key_material_id or family.used[-1].id)) is None:
        raise Refusal("NotFoundException", f"{target.arn} has no key material {key_material_id}.")
    # Material that never came into use is forgotten, in the replicas too.
    forgotten = material.pending and not target.is_replica
    for arn in family.arns if forgotten else [target.arn]:
        key = call.state.load(Key, arn)
        key.imports.pop(material.id, None)
        call.state.put(key)
    if forgotten:
        family.materials.remove(material)
        call.state.put(family)
    return {"KeyId": target.arn, "KeyMaterialId": material.id}
