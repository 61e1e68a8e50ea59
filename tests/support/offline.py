"""Keeps tests and benchmarks away from AWS, and from everything else that is not loopback."""

import ipaddress
import os
import sys
from functools import cache

ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "PULUMI_SKIP_UPDATE_CHECK": "true",
    "PULUMI_DISABLE_AUTOMATIC_PLUGIN_ACQUISITION": "true",
    "CHECKPOINT_DISABLE": "1",
    "NO_PROXY": "127.0.0.1,localhost,::1",
    "no_proxy": "127.0.0.1,localhost,::1",
}

#: Every address refused so far, since the code under test may swallow the error.
refused = []


class LeftLoopbackError(BaseException):
    """Not an Exception, so that no retry loop catches it."""


def is_loopback(host):
    if isinstance(host, bytes):
        host = host.decode()
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host in (None, "localhost")


def check(event, arguments):
    """An audit hook: it runs before the socket call does, so a refused address is never contacted."""
    if event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    else:
        return
    if not is_loopback(host):
        refused.append(host)
        raise LeftLoopbackError(f"a test tried to reach {host}")


@cache
def guard():
    """Once for each process, since a pytest worker is both a test and a test's child."""
    sys.addaudithook(check)


def install():
    for name in [name for name in os.environ if name.startswith(("AWS_", "PULUMI_"))]:
        del os.environ[name]
    os.environ.update(ENVIRONMENT)
    guard()
