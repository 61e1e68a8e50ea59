"""A file that lists the envelopes a `rewrap` has finished with, so that the next run can pass them over."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Final

from keygrove import files
from keygrove.errors import InputError

FORMAT: Final = 1


class Checkpoint:
    """JSON lines: the job, then one name on each. A name that is lost only costs doing that one again."""

    def __init__(self, path: Path, job: Mapping[str, object]) -> None:
        self._path = path
        header = {"keygrove_checkpoint": FORMAT, **job}
        found, self.done = self._read()
        # What another job finished, such as one before the latest rotation, is not finished for this one.
        if found != header:
            self.done = set()
        with files.replacing(path) as sink:
            sink.write(_lines([header, *self.done]))

    def add(self, names: Iterable[str]) -> None:
        with self._path.open("ab") as sink:
            sink.write(_lines(names))

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)

    def _read(self) -> tuple[object, set[str]]:
        if not self._path.is_file() or not self._path.stat().st_size:
            return None, set()
        header, names = None, set()
        # A kill can leave the last line unfinished.
        with self._path.open("rb") as source, suppress(ValueError, TypeError, RecursionError):
            header = json.loads(source.readline(1 << 16))
            for line in source:
                names.add(json.loads(line))
        if not isinstance(header, dict) or "keygrove_checkpoint" not in header:
            raise InputError(f"{self._path} exists, and is not a checkpoint.", advice="Name another file.")
        return header, names


def _lines(values: Iterable[object]) -> bytes:
    return "".join(f"{json.dumps(value)}\n" for value in values).encode()
