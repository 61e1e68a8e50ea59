"""A forked child inherits its parent's locks, connections and keys, and must use none of them."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from typing import Any, Self
from weakref import WeakSet


class PerProcess(ABC):
    """`_start` sets up whatever belongs to one process. It runs at creation, and again in every child."""

    def __new__(cls, *_arguments: Any, **_options: Any) -> Self:
        created = super().__new__(cls)
        created._start()
        _LIVING.add(created)
        return created

    @abstractmethod
    def _start(self) -> None: ...


_LIVING: WeakSet[PerProcess] = WeakSet()


def _restart() -> None:
    for inherited in list(_LIVING):
        inherited._start()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart)
