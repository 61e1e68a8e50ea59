import multiprocessing
import os
import shutil
import sqlite3
import stat
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

import boto3
import pytest
from botocore.config import Config

from keygrove.errors import AwsError, InputError
from keygrove.sandbox.faults import Interrupted
from keygrove.sandbox.local import Sandbox
from support.sandbox import REGION, ROOT, CheckedSandbox, denied, refused, round_trip


def test_keys_credentials_and_the_clock_survive_a_restart_and_a_move(tmp_path):
    with CheckedSandbox(tmp_path / "first") as first:
        blob, credentials = round_trip(first.client("kms"), first.key()), first.credentials(ROOT)
        first.advance(timedelta(days=10))
    shutil.move(tmp_path / "first", tmp_path / "second")
    with Sandbox(tmp_path / "second") as second:
        kms = second.cloud.client_with("kms", REGION, credentials)
        assert kms.decrypt(CiphertextBlob=blob)["Plaintext"] == b"text"
        assert (second.cloud.now() - datetime.now(UTC) + timedelta(minutes=1)).days == 10


def test_its_directory_is_private_and_ignored_by_git(sandbox):
    assert stat.S_IMODE(sandbox.directory.stat().st_mode) == 0o700
    assert not any(file.stat().st_mode & 0o077 for file in sandbox.directory.glob("sandbox.db*"))
    assert (sandbox.directory / ".gitignore").read_text() == "*\n"


def test_closing_leaves_no_thread_behind(tmp_path):
    before = set(threading.enumerate())
    with CheckedSandbox(tmp_path) as sandbox:
        kms = sandbox.client("kms")
        kms.list_keys()
    sandbox.close()
    assert set(threading.enumerate()) <= before


def test_sandboxes_opened_at_once_share_one_state(tmp_path):
    def add_keys(_):
        with CheckedSandbox(tmp_path) as sandbox:
            kms = sandbox.client("kms")
            return [kms.create_key()["KeyMetadata"]["Arn"] for _ in range(5)]

    with ThreadPoolExecutor(4) as pool:
        made = {key for keys in pool.map(add_keys, range(4)) for key in keys}
    with CheckedSandbox(tmp_path) as sandbox:
        assert {entry["KeyArn"] for entry in sandbox.client("kms").list_keys()["Keys"]} == made


def test_a_directory_that_cannot_be_used_is_named_and_left_alone(tmp_path):
    Sandbox(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / "sandbox.db")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="newer keygrove"):
        Sandbox(tmp_path)
    (tmp_path / "sandbox.db").write_text("not a database")
    with pytest.raises(InputError, match="Cannot open the sandbox"):
        Sandbox(tmp_path)
    assert (tmp_path / "sandbox.db").read_text() == "not a database"
    with pytest.raises(InputError, match="Cannot keep the sandbox"):
        Sandbox(tmp_path / "sandbox.db")


def test_a_port_in_use_is_named(sandbox):
    with pytest.raises(InputError, match="Cannot serve on port"):
        Sandbox(sandbox.directory, port=urlsplit(sandbox.endpoint).port)


def test_the_clock_only_moves_forward_and_sleeping_moves_it(sandbox):
    start = sandbox.now()
    sandbox.cloud.sleep(3600)
    for bad in (timedelta(days=-1), timedelta(days=36_500), timedelta.max):
        with pytest.raises(InputError):
            sandbox.advance(bad)
    assert timedelta(hours=1) <= sandbox.now() - start < timedelta(hours=2)


def test_the_cloud_acts_only_as_roles_that_exist_and_tags_only_shared_ones(sandbox):
    own = sandbox.role("tenant-acme-app", tags={"tenant_id": "acme"})
    sandbox.cloud.client("sts", REGION, own).get_caller_identity()
    assert sandbox.trail()[-1].tenant == "acme"
    with pytest.raises(AwsError, match="refuses session tags"):
        sandbox.cloud.client("sts", REGION, own, tenant="other")
    with pytest.raises(AwsError, match="no role"):
        sandbox.cloud.client("sts", REGION, own + "2")


def test_the_trail_has_who_what_and_outcome_but_no_secret(sandbox, kms):
    key, app = sandbox.key(), sandbox.role("app")
    since = sandbox.trail()[-1].number
    kms.encrypt(KeyId=key, Plaintext=b"secret!", EncryptionContext={"a": "b"})
    with denied():
        sandbox.client("kms", role=app, tenant="acme").describe_key(KeyId=key)
    assert [
        (e.principal, e.tenant, e.operation, e.resources, e.context, e.outcome) for e in sandbox.trail(since)
    ] == [
        (ROOT, None, "Encrypt", [key], {"a": "b"}, "ok"),
        (app, "acme", "DescribeKey", [key], {}, "AccessDeniedException"),
    ]
    assert not any(b"secret!" in file.read_bytes() for file in sandbox.directory.iterdir())


def outcomes(sandbox):
    return [event.outcome for event in sandbox.trail()]


def test_throttled_calls_are_retried_as_the_client_is_set_to(sandbox, kms):
    with sandbox.faults.throttle(times=3, operations=["CreateKey"]):
        kms.list_keys()
        kms.create_key()
    assert outcomes(sandbox) == ["ok", *["ThrottlingException"] * 3, "ok"]
    once = sandbox.cloud.session(REGION, ROOT).client("iam", config=Config(retries={"total_max_attempts": 1}))
    with sandbox.faults.throttle(times=1), refused("Throttling"):
        once.list_roles()


def test_a_share_of_calls_is_throttled(sandbox, kms):
    with sandbox.faults.throttle(0.3):
        for _ in range(40):
            kms.list_keys()
    assert 5 < outcomes(sandbox).count("ThrottlingException") < 30


def test_an_outage_keeps_to_its_region_and_reaches_other_sandboxes_on_the_directory(sandbox):
    with CheckedSandbox(sandbox.directory) as other:
        with sandbox.faults.outage(region=REGION, service="kms"):
            with refused("ServiceUnavailable"):
                other.client("kms").list_keys()
            other.client("kms", "us-west-2").list_keys()
            other.client("dynamodb").list_tables()
        other.client("kms").list_keys()


@pytest.mark.parametrize(("after", "keys"), [(False, 1), (True, 2)])
def test_an_interruption_stops_that_call_and_all_later_ones(sandbox, after, keys):
    kms = sandbox.cloud.client("kms", REGION, ROOT)
    with sandbox.faults.interrupt(2, after=after, operations=["CreateKey"]):
        kms.list_keys()
        kms.create_key()
        for call in (kms.create_key, kms.list_keys, kms.create_key):
            with pytest.raises(Interrupted):
                call()
    assert len(kms.list_keys()["Keys"]) == keys


def test_a_hook_can_slip_a_call_in_before_another(sandbox, kms):
    key = sandbox.key()
    round_trip(kms, key)

    def disable(attempt):
        kms.disable_key(KeyId=attempt.parameters["KeyId"])

    with sandbox.faults.before(disable, operations=["Decrypt"]), refused("DisabledException"):
        round_trip(kms, key)


def test_the_environment_holds_all_that_another_process_needs(sandbox, monkeypatch):
    monkeypatch.setattr(os, "environ", {**os.environ, **sandbox.environment(ROOT, region="eu-west-1")})
    assert ":eu-west-1:111122223333:" in boto3.Session().client("kms").create_key()["KeyMetadata"]["Arn"]


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_forked_during_calls_can_use_the_parents_sandbox(sandbox, kms):
    def in_child():
        sandbox.client("kms").create_key()
        sandbox.close()

    def keep_busy():
        while not done.is_set():
            sandbox.trail()

    done, forking = threading.Event(), multiprocessing.get_context("fork")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(keep_busy)
        children = [forking.Process(target=in_child, daemon=True) for _ in range(3)]
        for child in children:
            child.start()
        done.set()
    for child in children:
        child.join(20)
    assert [child.exitcode for child in children] == [0, 0, 0]
    assert len(kms.list_keys()["Keys"]) == 3
