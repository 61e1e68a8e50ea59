"""A tenant's `state` row, with what suspend and shred must remember to resume or undo their work."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from datetime import datetime
from functools import partial
from typing import Any, Final

from keygrove.blueprint.model import Cell, Tenant
from keygrove.envelope.rows import State, TenantState
from keygrove.envelope.store import ConflictError, KeyStore
from keygrove.errors import KeygroveError
from keygrove.hierarchy.document import Location
from keygrove.hierarchy.edit import Draft, tenant_location
from keygrove.operations import editing
from keygrove.operations.outcome import Change, Notice, Outcome, collect, in_parallel
from keygrove.operations.workspace import Workspace

DETAILS_FORMAT: Final = 1

_ATTEMPTS = 20

#: Work that tells of each step as it takes it.
Steps = Iterator[Change | Notice]


@dataclass(frozen=True)
class Standing:
    """Each list of key ARNs is written before the calls that it records."""

    state: State = "active"
    since: datetime | None = None
    #: Disabled by the suspension, and so the only ones that resume enables.
    disabled: tuple[str, ...] = ()
    #: Found disabled when their material was pulled. Importing enables a key, so resume disables these again.
    kept_disabled: tuple[str, ...] = ()
    pulled: bool = False
    #: Scheduled for deletion by the shred, and so the only ones that a cancellation saves.
    scheduled: tuple[str, ...] = ()
    #: The shred's record, once its rows have begun to go and it can no longer be cancelled.
    record: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, stored: TenantState) -> Standing:
        details = stored.details
        if details.get("format", DETAILS_FORMAT) != DETAILS_FORMAT:
            raise KeygroveError(f"{stored.tenant}'s state has a newer format.", advice="Upgrade keygrove.")
        known = {f.name: details[f.name] for f in fields(cls) if f.name in details}
        known |= {name: tuple(value) for name, value in known.items() if isinstance(value, list)}
        return cls(stored.state, stored.since, **known)

    def onto(self, stored: TenantState) -> TenantState:
        details = {**asdict(self), "format": DETAILS_FORMAT}
        return replace(stored, state=details.pop("state"), since=details.pop("since"), details=details)


def joined(present: tuple[str, ...], *more: str) -> tuple[str, ...]:
    return tuple(sorted({*present, *more}))


def entries(outcome: Outcome) -> Steps:
    yield from outcome.changes
    yield from outcome.notices


@dataclass(frozen=True)
class Ledger:
    """One tenant's state, in the key store, its mirrors and the file."""

    workspace: Workspace
    tenant: Tenant

    @property
    def cell(self) -> Cell:
        return self.workspace.blueprint.cell(self.tenant.cell)

    @property
    def arguments(self) -> str:
        """For naming the next command."""
        return f"{self.tenant.id} -e {self.workspace.blueprint.environment}"

    def store(self, region: str | None = None) -> KeyStore:
        return self.workspace.store(self.cell, self.cell.operators.administrator, region)

    def read(self) -> Standing:
        return Standing.of(TenantState.read(self.store(), self.tenant.id))

    def update(self, change: Callable[[Standing], Standing], region: str | None = None) -> bool:
        """Whether that changed anything. `change` is asked again if another writer got there first."""
        store = self.store(region)
        for attempt in range(_ATTEMPTS, 0, -1):
            stored = TenantState.read(store, self.tenant.id)
            if (wanted := change(present := Standing.of(stored))) == present:
                break
            try:
                store.put(wanted.onto(stored).to_row())
                return True
            except ConflictError:
                if attempt == 1:
                    raise
        return False

    def enter(self, state: State, change: Callable[[Standing], Standing]) -> Iterator[Change]:
        if self.update(change):
            yield self.change("record", f"{state} in the key store")

    def mirror(self, standing: Callable[[], Standing] | None = None) -> Outcome:
        """Copy the state to each mirror, whatever becomes of the others. No tombstone is overwritten."""

        def copy(region: str) -> Iterator[Change]:
            wanted = (standing or self.read)()
            if self.update(lambda held: held if held.state == "shredded" else wanted, region):
                yield self.change("record", f"{wanted.state} in the mirror in {region}")

        return self.all_of([partial(copy, region) for region in self.tenant.replicas])

    def declare(self, state: State) -> Iterator[Change]:
        """Write the state into the hierarchy file."""
        yield from self.edit(
            state, lambda draft, at: draft.update(at, {"state": None if state == "active" else state})
        )

    def edit(self, state: State, change: Callable[[Draft, Location], object]) -> Iterator[Change]:
        file, environment = self.workspace.file, self.workspace.blueprint.environment

        def checked(draft: Draft) -> None:
            if self.tenant.id not in draft.hierarchy.spec.environments[environment].tenants:
                raise KeygroveError(f"{self.tenant.id} has left {file}.", advice="Put it back.")
            change(draft, tenant_location(environment, self.tenant.id))

        if editing.write(file, environment, checked)[0].changed:
            yield self.change("edit", f"{state} in {file}")

    def change(self, action: str, detail: str) -> Change:
        return Change(self.tenant.id, None, action, detail)

    def attempt(self, work: Steps) -> Outcome:
        return collect(self.tenant.id, work)

    def all_of(self, jobs: Sequence[Callable[[], Steps]]) -> Outcome:
        """Run the jobs side by side, so that neither a failure nor a timeout in one holds up another."""
        return Outcome.joined(in_parallel(lambda job: self.attempt(job()), jobs))
