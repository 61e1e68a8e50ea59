from datetime import timedelta

import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding

from support.sandbox import key_state, refused, round_trip

FIRST, SECOND = b"1" * 32, b"2" * 32
FOREVER = {"ExpirationModel": "KEY_MATERIAL_DOES_NOT_EXPIRE"}


def wrapped(kms, key, material):
    given = kms.get_parameters_for_import(
        KeyId=key, WrappingAlgorithm="RSAES_OAEP_SHA_256", WrappingKeySpec="RSA_2048"
    )
    oaep = padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), None)
    blob = serialization.load_der_public_key(given["PublicKey"]).encrypt(material, oaep)
    return {"KeyId": key, "ImportToken": given["ImportToken"], "EncryptedKeyMaterial": blob}


def load(kms, key, material, **options):
    return kms.import_key_material(**wrapped(kms, key, material), **FOREVER, **options)["KeyMaterialId"]


def material_states(kms, key):
    listed = kms.list_key_rotations(KeyId=key, IncludeKeyMaterial="ALL_KEY_MATERIAL")["Rotations"]
    return [(entry["KeyMaterialState"], entry["ImportState"]) for entry in listed]


@pytest.fixture
def key(sandbox):
    return sandbox.key(Origin="EXTERNAL")


def test_a_key_is_unusable_until_it_has_material(kms, key):
    for call in (
        lambda: round_trip(kms, key),
        lambda: kms.enable_key(KeyId=key),
        lambda: kms.disable_key(KeyId=key),
    ):
        with refused("KMSInvalidStateException", "pending import"):
            call()
    load(kms, key, FIRST)
    round_trip(kms, key)
    with refused("UnsupportedOperationException"):
        kms.enable_key_rotation(KeyId=key)


def test_only_the_same_material_restores_a_key_and_it_comes_back_enabled(kms, key):
    load(kms, key, FIRST)
    blob = round_trip(kms, key)
    kms.disable_key(KeyId=key)
    kms.delete_imported_key_material(KeyId=key)
    assert key_state(kms, key) == "PendingImport"
    with refused("IncorrectKeyMaterialException"):
        load(kms, key, SECOND)
    load(kms, key, FIRST)
    assert kms.decrypt(CiphertextBlob=blob)["Plaintext"] == b"text"


def test_another_key_with_the_same_material_cannot_read_its_blobs(sandbox, kms, key):
    twin = sandbox.key(Origin="EXTERNAL")
    assert load(kms, key, FIRST) != load(kms, twin, FIRST)
    with refused("IncorrectKeyException"):
        kms.decrypt(KeyId=twin, CiphertextBlob=round_trip(kms, key))


def test_material_expires(sandbox, kms, key):
    for bad in ({}, {"ValidTo": sandbox.now() + timedelta(days=366)}, {"ValidTo": sandbox.now(), **FOREVER}):
        with refused("ValidationException", "ValidTo"):
            kms.import_key_material(**wrapped(kms, key, FIRST), **bad)
    kms.import_key_material(**wrapped(kms, key, FIRST), ValidTo=sandbox.now() + timedelta(days=10))
    sandbox.advance(timedelta(days=9))
    assert kms.describe_key(KeyId=key)["KeyMetadata"]["ExpirationModel"] == "KEY_MATERIAL_EXPIRES"
    sandbox.advance(timedelta(days=1))
    assert key_state(kms, key) == "PendingImport"


def test_an_import_needs_its_own_fresh_token_and_32_wrapped_bytes(sandbox, kms, key):
    request = {**wrapped(kms, key, FIRST), **FOREVER}
    with refused("InvalidImportTokenException"):
        kms.import_key_material(**{**request, "KeyId": sandbox.key(Origin="EXTERNAL")})
    with refused("InvalidCiphertextException"):
        kms.import_key_material(**{**request, "EncryptedKeyMaterial": FIRST})
    with refused("IncorrectKeyMaterialException"):
        load(kms, key, FIRST[:16])
    with refused("UnsupportedOperationException"):
        load(kms, sandbox.key(), FIRST)
    sandbox.advance(timedelta(days=1))
    with refused("ExpiredImportTokenException"):
        kms.import_key_material(**request)


def test_a_rotated_key_needs_every_version(kms, key):
    first = load(kms, key, FIRST)
    with refused("KMSInvalidStateException"):
        kms.rotate_key_on_demand(KeyId=key)
    second = load(kms, key, SECOND, ImportType="NEW_KEY_MATERIAL")
    assert kms.generate_data_key(KeyId=key, KeySpec="AES_256")["KeyMaterialId"] == first
    kms.rotate_key_on_demand(KeyId=key)
    assert kms.generate_data_key(KeyId=key, KeySpec="AES_256")["KeyMaterialId"] == second
    kms.delete_imported_key_material(KeyId=key, KeyMaterialId=first)
    assert key_state(kms, key) == "PendingImport"
    assert material_states(kms, key) == [("NON_CURRENT", "PENDING_IMPORT"), ("CURRENT", "IMPORTED")]


def test_material_that_never_came_into_use_can_be_replaced(kms, key):
    load(kms, key, FIRST)
    mistake = load(kms, key, b"3" * 32, ImportType="NEW_KEY_MATERIAL")
    with refused("KMSInvalidStateException"):
        load(kms, key, SECOND, ImportType="NEW_KEY_MATERIAL")
    kms.delete_imported_key_material(KeyId=key, KeyMaterialId=mistake)
    load(kms, key, SECOND, ImportType="NEW_KEY_MATERIAL")
    assert material_states(kms, key) == [("CURRENT", "IMPORTED"), ("PENDING_ROTATION", "IMPORTED")]


def test_replicas_start_empty_and_hold_up_a_rotation(sandbox, kms):
    key, west = sandbox.key(Origin="EXTERNAL", MultiRegion=True), sandbox.client("kms", "us-west-2")
    replica = kms.replicate_key(KeyId=key, ReplicaRegion="us-west-2")["ReplicaKeyMetadata"]["Arn"]
    with refused("ValidationException", "primary"):
        load(west, replica, FIRST)
    load(kms, key, FIRST)
    assert key_state(west, replica) == "PendingImport"
    load(west, replica, FIRST, ImportType="EXISTING_KEY_MATERIAL")

    load(kms, key, SECOND, ImportType="NEW_KEY_MATERIAL")
    assert material_states(kms, key)[1][0] == "PENDING_MULTI_REGION_IMPORT_AND_ROTATION"
    with refused("KMSInvalidStateException"):
        kms.rotate_key_on_demand(KeyId=key)
    load(west, replica, SECOND, ImportType="EXISTING_KEY_MATERIAL")
    kms.rotate_key_on_demand(KeyId=key)

    blob = round_trip(kms, key)
    kms.delete_imported_key_material(KeyId=key)
    assert west.decrypt(CiphertextBlob=blob)["Plaintext"] == b"text"
