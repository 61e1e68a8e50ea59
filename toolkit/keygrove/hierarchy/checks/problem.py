"""What a check reports."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from keygrove.hierarchy.document import Location
from keygrove.hierarchy.shape import choose


class Problem(NamedTuple):
    location: Location
    message: str
    fix: str
    #: Worth saying, but AWS may well accept it.
    warning: bool = False


def repeats(at: Location, values: Sequence[object]) -> Iterator[Problem]:
    if len(values) > 1:
        for value, count in Counter(values).items():
            if count > 1:
                yield Problem(at, f"{at[-1]} lists {value} twice", "list it once")


def unknown_collections(
    at: Location, listed: Sequence[str] | None, known: Iterable[str]
) -> Iterator[Problem]:
    yield from repeats(at, listed or ())
    for index, name in enumerate(listed or ()):
        if name not in known:
            yield Problem((*at, index), f"there is no collection {name!r} here", choose(name, known))
