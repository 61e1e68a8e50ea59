"""Plaintext keys, kept for a bounded time and in a bounded number.

- A key's names begin with its whole scope, so a hit cannot cross tenants.
- Its lifetime runs from before the fetch, and an expired key is never served, even in an outage.
- A failed fetch stores nothing, so envelopes that name unknown keys cannot push real ones out.
"""

from __future__ import annotations

import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial

from keygrove.envelope.cipher import Key
from keygrove.envelope.forks import PerProcess

Clock = Callable[[], float]

# Linux's monotonic clock stands still while the machine is suspended.
CLOCK: Clock = (
    partial(time.clock_gettime, time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic
)

_SWEEP_SECONDS = 1.0


@dataclass(slots=True, eq=False)
class Entry:
    key: Key
    expires: float
    lifetime: float
    created: datetime
    #: The region whose KMS unwrapped it.
    region: str
    #: The first is its own; a key that was fetched as the active one answers to that name too.
    names: list[bytes] = field(default_factory=list)
    used: bool = False


class KeyCache(PerProcess):
    def __init__(self, max_keys: int, clock: Clock = CLOCK) -> None:
        self.clock = clock
        self._max_keys = max_keys

    def _start(self) -> None:
        self._lock = threading.Lock()
        self._by_name: dict[bytes, Entry] = {}
        self._queue: OrderedDict[Entry, None] = OrderedDict()
        self._flights: dict[bytes, Future[Entry]] = {}
        self._swept = 0.0

    def __len__(self) -> int:
        return len(self._queue)

    def get(self, name: bytes) -> Entry | None:
        """Takes no lock: one dictionary look-up is atomic."""
        entry = self._by_name.get(name)
        if entry is None or entry.expires <= self.clock():
            return None
        entry.used = True
        return entry

    def load(self, name: bytes, fetch: Callable[[], Entry]) -> Entry:
        """The key called `name`. Of the threads that miss it together, one fetches and the others wait."""
        with self._lock:
            self._sweep()
            if entry := self.get(name):
                return entry
            earlier = self._flights.get(name)
            flight = earlier or self._flights.setdefault(name, Future())
        if earlier:
            entry = earlier.result()
            # With a lifetime of 0, each operation owes KMS a call of its own.
            return entry if entry.expires > self.clock() else fetch()
        try:
            entry = fetch()
        except BaseException as error:
            self._land(name, flight, None)
            flight.set_exception(error)
            raise
        self._land(name, flight, entry)
        flight.set_result(entry)
        return entry

    def drop(self, prefix: bytes = b"") -> None:
        """Evict the keys whose names begin with `prefix`, and disown their fetches in flight."""
        with self._lock:
            for entry in [entry for entry in self._queue if entry.names[0].startswith(prefix)]:
                self._evict(entry)
            for name in [name for name in self._flights if name.startswith(prefix)]:
                del self._flights[name]

    def _land(self, name: bytes, flight: Future[Entry], entry: Entry | None) -> None:
        with self._lock:
            if self._flights.get(name) is not flight:
                return
            del self._flights[name]
            if entry is not None and entry.expires > self.clock() and self._max_keys:
                self._store(name, entry)

    def _store(self, name: bytes, entry: Entry) -> None:
        if name not in entry.names:
            entry.names.append(name)
        for taken in entry.names:
            if replaced := self._by_name.get(taken):
                self._evict(replaced)
        while len(self._queue) >= self._max_keys:
            self._evict(self._least_used())
        self._queue[entry] = None
        self._by_name.update(dict.fromkeys(entry.names, entry))

    def _least_used(self) -> Entry:
        """Second-chance eviction, which unlike LRU needs no lock on a hit."""
        for _ in range(len(self._queue)):
            oldest = next(iter(self._queue))
            if not oldest.used:
                break
            oldest.used = False
            self._queue.move_to_end(oldest)
        return next(iter(self._queue))

    def _sweep(self) -> None:
        now = self.clock()
        if now - self._swept >= _SWEEP_SECONDS:
            self._swept = now
            for entry in [entry for entry in self._queue if entry.expires <= now]:
                self._evict(entry)

    def _evict(self, entry: Entry) -> None:
        del self._queue[entry]
        for name in entry.names:
            del self._by_name[name]
