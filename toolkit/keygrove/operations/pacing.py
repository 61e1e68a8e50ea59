"""Reading many keys without using up the account's KMS quotas, which each operation has of its own."""

from __future__ import annotations

import threading
import time
from datetime import datetime
from functools import partial
from typing import Any, Final

from keygrove.aws import CLIENT_CONFIG, Client, Cloud

#: Requests a second, in each account and region.
QUOTAS: Final = {
    "DescribeCustomKeyStores": 5,
    "DescribeKey": 2000,
    "GetKeyLastUsage": 5,
    "GetKeyPolicy": 1000,
    "GetKeyRotationStatus": 1000,
    "ListAliases": 500,
    "ListGrants": 100,
    "ListKeyRotations": 100,
    "ListKeys": 500,
    "ListResourceTags": 2000,
}
#: The rest is left to whatever else runs in the account.
_SHARE = 0.8


class Paced(Cloud):
    """Another cloud's clients, each request to KMS waiting for its turn. Retries wait too."""

    def __init__(self, cloud: Cloud) -> None:
        super().__init__()
        self._cloud = cloud
        self._turns: dict[tuple[str, str, str], float] = {}
        self._turns_lock = threading.Lock()

    def now(self) -> datetime:
        return self._cloud.now()

    def sleep(self, seconds: float) -> None:
        self._cloud.sleep(seconds)

    def _connect(self, service: str, region: str, role: str, tenant: str | None) -> Client:
        client = self._cloud.session(region, role, tenant=tenant).client(
            service, region, config=CLIENT_CONFIG
        )
        # A call to another account's key counts against the caller's quota.
        client.meta.events.register("before-sign.kms", partial(self._wait, role.split(":")[4], region))
        return client

    def _wait(self, account: str, region: str, *, operation_name: str, **_: Any) -> None:
        if operation_name not in QUOTAS:
            return
        queue = account, region, operation_name
        with self._turns_lock:
            now = time.monotonic()
            turn = max(self._turns.get(queue, now), now)
            self._turns[queue] = turn + 1 / (QUOTAS[operation_name] * _SHARE)
        if turn > now:
            time.sleep(turn - now)
