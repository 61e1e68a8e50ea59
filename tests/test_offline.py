"""The guard is tried with audit events alone, so these tests open no socket."""

import subprocess
import sys

import pytest

from support import offline

ELSEWHERE = [
    ("socket.connect", (None, ("192.0.2.1", 443))),
    ("socket.getaddrinfo", ("kms.invalid", 443, 0, 0, 0)),
]


@pytest.mark.parametrize(("event", "arguments"), ELSEWHERE)
def test_leaving_loopback_fails_the_test_even_if_the_error_is_swallowed(event, arguments):
    sys.audit("socket.connect", None, ("127.0.0.1", 443))
    assert not offline.refused
    with pytest.raises(offline.LeftLoopbackError):
        sys.audit(event, *arguments)
    assert offline.refused.pop() in ("192.0.2.1", "kms.invalid")


@pytest.mark.parametrize(("host", "refused"), [("127.0.0.1", False), ("192.0.2.1", True)])
def test_a_child_process_is_guarded_too(host, refused):
    code = f"import sys; sys.audit('socket.connect', None, ({host!r}, 443))"
    child = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert ("LeftLoopbackError" in child.stderr) is refused
