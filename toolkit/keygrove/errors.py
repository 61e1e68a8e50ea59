"""The base of every error that keygrove raises on purpose."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass


class KeygroveError(Exception):
    """Something failed for a known cause. `advice` says what to do about it."""

    exit_code = 1

    def __init__(self, message: str, *, advice: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.advice = advice

    def __str__(self) -> str:
        return f"{self.message} {self.advice}" if self.advice else self.message


class InputError(KeygroveError):
    """A file or an argument cannot be used as given. Nothing was changed."""

    exit_code = 2


class RefusedError(KeygroveError):
    """The request is well formed, but carrying it out could lose data or undo an emergency action."""


class AwsError(KeygroveError):
    """AWS could not be reached as the role that the job needs, or turned a call down."""


@dataclass(frozen=True, order=True)
class Fault:
    """One mistake in a user's file."""

    file: str
    line: int
    message: str
    fix: str

    def __str__(self) -> str:
        return f"{self.file}:{self.line}: {self.message}\n  fix: {self.fix}"


class InvalidFileError(InputError):
    """Every mistake found in one file, in line order."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = tuple(sorted(set(faults)))
        super().__init__("\n".join(map(str, self.faults)))
