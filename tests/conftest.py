import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from support import offline

offline.install()
os.environ["PYTHONPATH"] = str(Path(__file__).parent / "support" / "site")
# The mock monitor is quicker. Tests marked `engine` use the real one.
os.environ["KEYGROVE_SANDBOX_ENGINE"] = "mock"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def stays_on_loopback():
    yield
    refused, offline.refused[:] = list(offline.refused), []
    assert not refused, f"the test tried to reach {refused}"


@pytest.fixture(autouse=True)
def real_engine_where_marked(request, monkeypatch):
    if request.node.get_closest_marker("engine"):
        if not shutil.which("pulumi"):
            pytest.skip("the Pulumi CLI is not on PATH; `make engine` builds it")
        monkeypatch.delenv("KEYGROVE_SANDBOX_ENGINE")
