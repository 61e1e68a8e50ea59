import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import pytest
from botocore.exceptions import ClientError
from prometheus_client import CollectorRegistry

import keygrove
from support.runtime import VECTORS, frozen_collection

ALIAS = "alias/acme/prod/tenant/globex/1"


@pytest.fixture
def metrics():
    return keygrove.Metrics(CollectorRegistry())


def value(metrics, name, **labels):
    return metrics.registry.get_sample_value(name, labels)


def test_a_keyring_counts_kms_requests_cache_hits_and_durations(metrics):
    documents = frozen_collection(metrics=metrics)
    for _ in range(3):
        documents.decrypt(documents.encrypt(b"x", object_id="a"), object_id="a")
    documents.decrypt(VECTORS["envelopes"][1]["json"], object_id="invoice-17")
    for name in ("kms_encrypt_requests_total", "kms_decrypt_requests_total"):
        assert value(metrics, name, key_alias=ALIAS, environment="prod", result="success") == 1
    assert value(metrics, "kms_api_errors_total", key_alias=ALIAS, error_code="AccessDeniedException") == 0
    assert value(metrics, "envelope_key_cache_hits_total") == 5
    assert value(metrics, "envelope_key_cache_misses_total") == 2
    for operation, calls in (("encrypt", 3), ("decrypt", 4)):
        assert value(metrics, "envelope_encryption_duration_seconds_count", operation=operation) == calls


def test_a_failed_request_is_counted_by_its_code(metrics):
    with pytest.raises(ClientError), metrics.kms_request("ReEncrypt", None, "prod"):
        raise ClientError({"Error": {"Code": "AccessDeniedException"}}, "ReEncrypt")
    assert (
        value(metrics, "kms_encrypt_requests_total", key_alias="customer", environment="prod", result="error")
        == 1
    )
    assert (
        value(metrics, "kms_api_errors_total", key_alias="customer", error_code="AccessDeniedException") == 1
    )


def test_100000_tenants_make_a_bounded_number_of_series_that_hide_no_root_or_overdue_key(metrics):
    for number in range(100_000):
        alias = f"alias/acme/prod/tenant/t{number}/1"
        with metrics.kms_request("Decrypt", alias, "prod"):
            metrics.rotated(alias, datetime.fromtimestamp(5 if number == 70_000 else 1000, UTC))
    metrics.rotated("alias/acme/prod/root/1", datetime.fromtimestamp(7, UTC))
    metrics.rewrap_progress("billing", "alias/acme/prod/tenant/t500/1", "alias/acme/prod/pool/2", 40)
    assert sum(len(family.samples) for family in metrics.registry.collect()) < 550
    assert value(metrics, "kms_key_rotation_last_timestamp", key_alias="other") == 5
    assert value(metrics, "kms_key_rotation_last_timestamp", key_alias="alias/acme/prod/root/1") == 7
    labels = {"service": "billing", "old_key_alias": "other", "new_key_alias": "alias/acme/prod/pool/2"}
    assert value(metrics, "dek_rotation_progress_pct", **labels) == 40


def test_the_package_loads_only_what_is_used():
    program = """
import sys, keygrove
assert not {"boto3", "cryptography"} & set(sys.modules)
from support.runtime import frozen_collection
frozen_collection().encrypt(b"", object_id="")
print(*sorted({"prometheus_client", "pulumi", "typer", "z3", "yaml", "pydantic", "boto3"} & set(sys.modules)))
"""
    run = subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[1], capture_output=True)
    assert run.stdout.split() == [b"boto3"], run.stderr


def test_every_public_name_can_be_imported():
    assert [getattr(keygrove, name).__name__ for name in keygrove.__all__] == keygrove.__all__
