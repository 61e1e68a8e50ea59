import pytest

from support.sandbox import OTHER_ROOT, ROOT, allow, denied, deny, policy, refused, round_trip

ACME = {"tenant_id": "acme"}


@pytest.mark.parametrize("context", [{}, {"t": "A"}, {"T": "a"}, {"ta": ""}, {"t": "a", "more": "b"}])
def test_a_blob_opens_only_with_its_exact_context(sandbox, kms, context):
    blob = round_trip(kms, sandbox.key(), EncryptionContext={"t": "a"})
    with refused("InvalidCiphertextException"):
        kms.decrypt(CiphertextBlob=blob, EncryptionContext=context)


def test_a_changed_or_cut_blob_is_invalid_and_never_another_keys(sandbox, kms):
    key = sandbox.key()
    blob = round_trip(kms, key)
    for at in range(0, len(blob), 5):
        for damaged in (blob[:at] + bytes([blob[at] ^ 1]) + blob[at + 1 :], blob[: at + 1][: len(blob) - 1]):
            with refused("InvalidCiphertextException"):
                kms.decrypt(CiphertextBlob=damaged, KeyId=key)


def test_the_blob_chooses_the_key_unless_the_call_names_one(sandbox, kms):
    key = sandbox.key()
    blob = round_trip(kms, key)
    assert kms.decrypt(CiphertextBlob=blob)["KeyId"] == key
    with refused("IncorrectKeyException"):
        kms.decrypt(CiphertextBlob=blob, KeyId=sandbox.key())


def test_plaintext_is_limited_to_4096_bytes(sandbox, kms):
    key = sandbox.key()
    assert len(kms.encrypt(KeyId=key, Plaintext=bytes(4096))["CiphertextBlob"]) <= 6144
    with refused("ValidationException", "4096"):
        kms.encrypt(KeyId=key, Plaintext=bytes(4097))


def test_data_keys_come_with_and_without_plaintext(sandbox, kms):
    key = sandbox.key()
    made = kms.generate_data_key(KeyId=key, KeySpec="AES_128")
    assert kms.decrypt(CiphertextBlob=made["CiphertextBlob"])["Plaintext"] == made["Plaintext"]
    assert len(made["Plaintext"]) == 16
    unseen = kms.generate_data_key_without_plaintext(KeyId=key, NumberOfBytes=40)
    assert len(kms.decrypt(CiphertextBlob=unseen["CiphertextBlob"])["Plaintext"]) == 40
    assert len(kms.generate_random(NumberOfBytes=7)["Plaintext"]) == 7
    with refused("ValidationException"):
        kms.generate_data_key(KeyId=key)


def test_the_owning_account_has_no_rights_but_those_in_the_key_policy(sandbox, kms):
    owner, admin = sandbox.role("owner", allow("kms:CreateKey")), sandbox.role("admin", allow("kms:*"))
    theirs = sandbox.client("kms", role=owner)
    key = theirs.create_key(Policy=policy(allow("kms:*", owner)))["KeyMetadata"]["Arn"]
    round_trip(theirs, key)
    for outsider in (kms, sandbox.client("kms", role=admin)):
        with denied():
            outsider.describe_key(KeyId=key)


def test_naming_the_account_admits_only_those_whom_iam_allows(sandbox):
    key = sandbox.key()
    round_trip(sandbox.client("kms", role=sandbox.role("user", allow("kms:*", resource=key))), key)
    with denied():
        round_trip(sandbox.client("kms", role=sandbox.role("bystander")), key)


def test_the_context_is_tested_against_the_sessions_tag(sandbox):
    app = sandbox.role("app")
    own = {"kms:EncryptionContext:tenant_id": "${aws:PrincipalTag/tenant_id}"}
    key = sandbox.key(allow(["kms:Encrypt", "kms:Decrypt"], app, StringEquals=own))
    round_trip(sandbox.client("kms", role=app, tenant="acme"), key, EncryptionContext=ACME)
    for tenant in ("other", None):
        with denied():
            round_trip(sandbox.client("kms", role=app, tenant=tenant), key, EncryptionContext=ACME)


@pytest.mark.parametrize(
    ("condition", "passing", "failing"),
    [
        ({"Bool": {"aws:MultiFactorAuthPresent": "true"}}, {}, {"mfa": False}),
        ({"StringEquals": {"kms:ViaService": "s3.amazonaws.com"}}, {"via_service": "s3.amazonaws.com"}, {}),
    ],
)
def test_mfa_and_via_service_reach_the_policy(sandbox, condition, passing, failing):
    app = sandbox.role("app")
    key = sandbox.key(allow("kms:*", app, **condition))
    round_trip(sandbox.client("kms", role=app, **passing), key)
    with denied():
        round_trip(sandbox.client("kms", role=app, **failing), key)


def test_request_alias_matches_only_a_call_by_that_alias(sandbox, kms):
    app = sandbox.role("app")
    key = sandbox.key(allow("kms:*", app, StringEquals={"kms:RequestAlias": "alias/a"}))
    kms.create_alias(AliasName="alias/a", TargetKeyId=key)
    round_trip(sandbox.client("kms", role=app), "alias/a")
    with denied():
        round_trip(sandbox.client("kms", role=app), key)


def test_a_keys_tags_reach_iam_policies(sandbox):
    app = sandbox.role("app", allow("kms:*", StringEquals={"aws:ResourceTag/team": "a"}))
    theirs = sandbox.client("kms", role=app)
    round_trip(theirs, sandbox.key(Tags=[{"TagKey": "team", "TagValue": "a"}]))
    with denied():
        round_trip(theirs, sandbox.key(Tags=[{"TagKey": "team", "TagValue": "b"}]))


def test_another_account_needs_both_policies_and_cannot_read_the_key_policy(sandbox):
    key = sandbox.key(allow("kms:*", OTHER_ROOT))
    partner = sandbox.client("kms", role=sandbox.role("partner", allow("kms:*"), account="444455556666"))
    round_trip(partner, key)
    with denied():
        partner.get_key_policy(KeyId=key)
    with denied():
        round_trip(partner, sandbox.key())
    with denied():
        round_trip(sandbox.client("kms", role=sandbox.role("other", account="444455556666")), key)


def test_re_encrypt_crosses_accounts_and_needs_no_decrypt(sandbox, kms):
    rotator = sandbox.role("rotator", allow("kms:ReEncrypt*"))
    ours, customer = sandbox.key(), sandbox.client("kms", role=OTHER_ROOT)
    shared = policy(allow("kms:*", OTHER_ROOT), allow("kms:ReEncryptTo", rotator))
    theirs = customer.create_key(Policy=shared)["KeyMetadata"]["Arn"]
    client, blob = sandbox.client("kms", role=rotator), round_trip(kms, ours, EncryptionContext=ACME)

    moved = client.re_encrypt(
        CiphertextBlob=blob,
        SourceKeyId=ours,
        SourceEncryptionContext=ACME,
        DestinationKeyId=theirs,
        DestinationEncryptionContext={"new": "context"},
    )["CiphertextBlob"]

    assert (
        customer.decrypt(CiphertextBlob=moved, EncryptionContext={"new": "context"})["Plaintext"] == b"text"
    )
    with denied("kms:Decrypt"):
        client.decrypt(CiphertextBlob=blob, EncryptionContext=ACME)
    with denied("kms:ReEncryptFrom"):
        client.re_encrypt(CiphertextBlob=moved, DestinationKeyId=ours)
    with refused("IncorrectKeyException"):
        kms.re_encrypt(CiphertextBlob=blob, SourceKeyId=sandbox.key(), DestinationKeyId=ours)


def test_a_dry_run_tests_permissions_and_uses_nothing(sandbox, kms):
    key = sandbox.key(deny("kms:Encrypt", "*"))
    with refused("DryRunOperationException"):
        kms.decrypt(KeyId=key, DryRun=True, DryRunModifiers=["IGNORE_CIPHERTEXT"])
    with refused("DryRunOperationException"):
        kms.generate_data_key(KeyId=key, KeySpec="AES_256", DryRun=True)
    with denied("explicit deny"):
        kms.encrypt(KeyId=key, Plaintext=b"text", DryRun=True)
    assert kms.get_key_last_usage(KeyId=key)["KeyLastUsage"] == {}
    kms.generate_data_key(KeyId=key, KeySpec="AES_256")
    assert kms.get_key_last_usage(KeyId=key)["KeyLastUsage"]["Operation"] == "GenerateDataKey"


@pytest.mark.parametrize(
    ("spec", "usage"),
    [("RSA_2048", "ENCRYPT_DECRYPT"), ("ECC_NIST_P256", "SIGN_VERIFY"), ("HMAC_256", "GENERATE_VERIFY_MAC")],
)
def test_other_kinds_of_key_cannot_make_data_keys(sandbox, kms, spec, usage):
    key = sandbox.key(KeySpec=spec, KeyUsage=usage)
    assert kms.describe_key(KeyId=key)["KeyMetadata"]["KeySpec"] == spec
    with refused("InvalidKeyUsageException"):
        kms.generate_data_key(KeyId=key, KeySpec="AES_256")
    with refused("ValidationException"):
        kms.create_grant(KeyId=key, GranteePrincipal=ROOT, Operations=["GenerateDataKey"])
    with refused("UnsupportedOperationException"):
        kms.enable_key_rotation(KeyId=key)


def test_a_key_is_found_only_in_its_own_region(sandbox, kms):
    key = sandbox.key()
    round_trip(kms, key.rsplit("/", 1)[1])
    with refused("NotFoundException"):
        round_trip(sandbox.client("kms", "eu-west-1"), key)


def test_other_partitions_work(sandbox):
    kms = sandbox.client("kms", "us-gov-west-1", "arn:aws-us-gov:iam::111122223333:root")
    key = kms.create_key()["KeyMetadata"]["Arn"]
    assert key.startswith("arn:aws-us-gov:kms:us-gov-west-1:")
    assert kms.decrypt(CiphertextBlob=round_trip(kms, key))["KeyId"] == key
