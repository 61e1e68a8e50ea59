"""Making the sandbox misbehave as AWS can. Each fault lasts for a `with` block."""

from __future__ import annotations

import itertools
import random
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any, TypedDict, Unpack

from keygrove.sandbox.refusal import INTERRUPTED, Refusal


class Interrupted(BaseException):
    """Stands for a kill, so it is not an Exception, which the interrupted code might catch."""


@dataclass(frozen=True)
class Attempt:
    """A call that is about to run."""

    service: str
    operation: str
    region: str
    principal: str
    parameters: Mapping[str, Any] = field(repr=False)


class Where(TypedDict, total=False):
    """The calls that a fault applies to; by default all."""

    service: str
    region: str
    operations: Collection[str]


class _Injected(Refusal):
    def __init__(self, code: str, *, after: bool = False) -> None:
        super().__init__(code, "A fault was injected into the keygrove sandbox.")
        self.after = after


class Faults:
    def __init__(self) -> None:
        self._hooks: list[Callable[[Attempt], object]] = []
        self.grant_seconds = 0.0
        self.connection_seconds = 0.0
        self.page_size: int | None = None

    def run(self, attempt: Attempt) -> Refusal | None:
        """Raises an error that stops the call, or returns one that only replaces its reply."""
        try:
            for hook in self._hooks.copy():
                hook(attempt)
        except _Injected as fault:
            if not fault.after:
                raise
            return fault
        return None

    @contextmanager
    def before(self, hook: Callable[[Attempt], object], **where: Unpack[Where]) -> Iterator[None]:
        """Run `hook` before each call, on the server's thread. It may make calls of its own."""

        def applied(attempt: Attempt) -> None:
            if (
                where.get("service", attempt.service) == attempt.service
                and where.get("region", attempt.region) == attempt.region
                and attempt.operation in where.get("operations", [attempt.operation])
            ):
                hook(attempt)

        self._hooks.append(applied)
        try:
            yield
        finally:
            self._hooks.remove(applied)

    def fail(
        self,
        code: str,
        *,
        share: float = 1.0,
        times: int | None = None,
        after: bool = False,
        **where: Unpack[Where],
    ) -> AbstractContextManager[None]:
        """Answer a seeded `share` of calls with an error, at most `times`. With `after` they take effect."""
        chance, failures = random.Random(0), itertools.count()

        def hook(attempt: Attempt) -> None:
            if chance.random() < share and (times is None or next(failures) < times):
                raise _Injected(code, after=after)

        return self.before(hook, **where)

    def throttle(
        self, share: float = 1.0, *, times: int | None = None, **where: Unpack[Where]
    ) -> AbstractContextManager[None]:
        return self.fail("ThrottlingException", share=share, times=times, **where)

    def outage(self, **where: Unpack[Where]) -> AbstractContextManager[None]:
        return self.fail("ServiceUnavailable", **where)

    @contextmanager
    def interrupt(self, at: int, *, after: bool = False, **where: Unpack[Where]) -> Iterator[None]:
        """Raise `Interrupted` in the caller of call number `at`, counted from 1, and of every later call.

        With `after`, that call takes effect first.
        """
        calls, killed = itertools.count(1), False

        def stay_dead(attempt: Attempt) -> None:
            if killed:
                raise _Injected(INTERRUPTED)

        def count(attempt: Attempt) -> None:
            nonlocal killed
            if next(calls) == at:
                killed = True
                raise _Injected(INTERRUPTED, after=after)

        with self.before(stay_dead), self.before(count, **where):
            yield

    @contextmanager
    def delay(self, *, grants: float = 0.0, connections: float = 0.0) -> Iterator[None]:
        """Seconds, on the sandbox's clock, before a new grant works and before a key store has connected."""
        usual = self.grant_seconds, self.connection_seconds
        self.grant_seconds, self.connection_seconds = grants, connections
        try:
            yield
        finally:
            self.grant_seconds, self.connection_seconds = usual

    @contextmanager
    def small_pages(self, size: int) -> Iterator[None]:
        """Return at most `size` entries a page, as any AWS listing is free to."""
        usual, self.page_size = self.page_size, size
        try:
            yield
        finally:
            self.page_size = usual
