import json

import pytest

from keygrove.operations.audit.region import audit_region
from support.cli import keygrove
from support.sandbox import OTHER_ROOT, REGION, ROOT, CheckedSandbox, allow, policy


@pytest.fixture
def sandbox(tmp_path, monkeypatch):
    """In a folder that has no hierarchy."""
    monkeypatch.chdir(tmp_path)
    with CheckedSandbox(tmp_path / ".keygrove") as sandbox:
        yield sandbox


def found(*arguments):
    result = keygrove("audit", "--all-keys", "--format", "json", *arguments, expect=1)
    return {(f["rule"], f["file"], f["subject"].partition(" ")[0]) for f in result.json["findings"]}


def test_every_key_is_linted_with_the_callers_own_credentials(sandbox, monkeypatch):
    kms = sandbox.client("kms")
    sandbox.key()
    public, granted = sandbox.key(allow("kms:Decrypt", "*")), sandbox.key()
    kms.create_alias(AliasName="alias/open", TargetKeyId=public)
    kms.create_alias(AliasName="alias/shared", TargetKeyId=granted)
    kms.create_grant(KeyId=granted, GranteePrincipal=OTHER_ROOT, Operations=["Decrypt"])
    user = sandbox.role("alice", allow(["kms:List*", "kms:Get*"]), kind="user")
    for name, value in sandbox.environment(user).items():
        monkeypatch.setenv(name, value)
    with sandbox.faults.small_pages(1), sandbox.faults.throttle(times=1, operations=["ListGrants"]):
        assert found() == {("public", public, "alias/open"), ("unconstrained-grant", granted, "alias/shared")}
    assert sandbox.trail()[-1].principal == user


def test_a_key_that_may_not_be_read_is_unchecked_until_it_is_waived(sandbox, tmp_path):
    owner = sandbox.role("owner", allow("kms:CreateKey"))
    closed = sandbox.client("kms", role=owner).create_key(Policy=policy(allow("kms:*", owner)))[
        "KeyMetadata"
    ]["Arn"]
    assert found("--sandbox", "--role", ROOT) == {("unchecked-key", closed, "")}
    waiver = {"rule": "unchecked-key", "file": closed, "reason": "Payroll's."}
    (tmp_path / "keygrove-waivers.yaml").write_text(json.dumps({"version": 1, "waivers": [waiver]}))
    assert "2 notes in 1 key." in keygrove("audit", "--all-keys", "--sandbox", "--role", ROOT).err


def test_a_region_that_cannot_be_listed_does_not_pass(sandbox):
    assert audit_region(sandbox.cloud, REGION, ROOT).findings == ()
    assert {f.rule for f in audit_region(sandbox.cloud, REGION, sandbox.role("nobody")).findings} == {
        "unreadable"
    }


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--all-keys", "--sandbox"], "--role"),
        (["--all-keys", "--sandbox", "--role", "auditor"], "not a role's ARN"),
        (["--all-keys", "--sandbox", "--role", ROOT, "--region", "US East"], "not a region"),
        (["--sandbox", "--region", REGION], "are for --all-keys"),
    ],
)
def test_bad_arguments_are_named(sandbox, arguments, cause):
    assert cause in keygrove("audit", *arguments, expect=2).err
