"""What every operation starts from: one environment's blueprint, and the way to its account."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from keygrove.aws import Client, Cloud
from keygrove.blueprint.build import load_blueprint
from keygrove.blueprint.model import Blueprint, Cell
from keygrove.envelope.store import KeyStore

if TYPE_CHECKING:
    from keygrove.deploy.engine import Engine


@dataclass(frozen=True)
class Workspace:
    blueprint: Blueprint
    cloud: Cloud
    #: Called on demand, since loading Pulumi takes a second that most commands do not need to spend.
    engine: Callable[[], Engine]
    #: Told each step as it happens.
    progress: Callable[[str], None]

    @property
    def file(self) -> Path:
        return self.blueprint.file

    def reloaded(self) -> Workspace:
        """The same workspace after an edit to the hierarchy file."""
        return replace(self, blueprint=load_blueprint(self.file, self.blueprint.environment))

    def kms(self, region: str, role: str) -> Client:
        return self.cloud.client("kms", region, role)

    def store(self, cell: Cell, role: str, region: str | None = None) -> KeyStore:
        """The cell's key store, or its mirror in `region`."""
        return KeyStore(self.cloud.client("dynamodb", region or cell.region, role), cell.table.name)
