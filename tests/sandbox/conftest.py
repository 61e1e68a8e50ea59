import pytest

from support.sandbox import CheckedSandbox


@pytest.fixture
def sandbox(tmp_path):
    with CheckedSandbox(tmp_path / ".keygrove") as opened:
        yield opened


@pytest.fixture
def kms(sandbox):
    return sandbox.client("kms")
