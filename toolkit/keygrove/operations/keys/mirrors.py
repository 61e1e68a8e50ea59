"""Copying a replicated tenant's rows to the mirrors in its replica regions.

The key store decides, with two exceptions: no tombstone in a mirror is overwritten, and no key that only a
mirror holds, since after a loss of the key store that copy may be the last.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import partial

from keygrove.blueprint.model import Cell, Tenant
from keygrove.envelope.rows import ACTIVE_ROW, STATE_ROW, is_tombstone
from keygrove.envelope.store import ConflictError, KeyStore, Row
from keygrove.operations.keys.holdings import Held, read_holdings
from keygrove.operations.workspace import Workspace

#: What identifies a row in any table: its kind, tenant, collection and name.
Place = tuple[str, str, str, str]

_ATTEMPTS = 5


def place(row: Row) -> Place:
    return row.kind, row.tenant, row.collection, row.name


def mirrored(held: Held) -> list[Row]:
    """The rows that a mirror needs, in a safe order: the state first, and a version before what names it."""
    rows = [row for row in held.rows if row.kind in ("key", "subject") and row.collection]
    rows.sort(key=lambda row: (row.kind == "subject", row.name == ACTIVE_ROW))
    state = held.row("state", STATE_ROW)
    return [state, *rows] if state else rows


def lagging(home: Held, mirror: Held) -> Iterator[Row]:
    """The rows to write, each at the revision that the mirror's copy has."""
    copies = {place(row): row for row in mirror.rows}
    leaving = home.state.state in ("shredding", "shredded")
    for row in mirrored(home):
        if leaving and row.kind != "state":
            continue
        copy = copies.get(place(row))
        if copy is None or not (copy.data == row.data or _outranks(copy, row)):
            yield replace(row, revision=copy.revision if copy else None)


def ahead(home: Held, mirror: Held) -> list[Row]:
    """The mirror's rows that the key store lacks or contradicts, which only a loss of its rows explains."""
    originals = {place(row): row for row in home.rows}
    return [
        copy
        for copy in mirrored(mirror)
        if (row := originals.get(place(copy))) is None or _outranks(copy, row)
    ]


def _outranks(copy: Row, row: Row) -> bool:
    if is_tombstone(row):
        return False
    return is_tombstone(copy) or (row.kind == "subject" and copy.data.get("id") != row.data.get("id"))


def mirror_tenant(workspace: Workspace, tenant: Tenant, collections: Collection[str] = ()) -> int:
    """Bring every mirror of the tenant up to date, and return how many rows that took."""
    return sum(mirror_to(workspace, tenant, region, collections) for region in tenant.replicas)


def mirror_to(workspace: Workspace, tenant: Tenant, region: str, collections: Collection[str] = ()) -> int:
    """`collections` are copied even if they have left the file."""
    cell = workspace.blueprint.cell(tenant.cell)
    read = partial(
        read_holdings, workspace, cell, cell.operators.rotator, [tenant.id], undeclared=collections
    )
    written, attempts = 0, 1
    while True:
        # The mirror is read first. A row that changes in between then fails its conditional write, where
        # the other order would put an older copy over a newer one.
        mirror = read(region=region).of(tenant.id)
        home = read().of(tenant.id)
        try:
            for row in lagging(home, mirror):
                writers_store(workspace, cell, row, region).put(row)
                written += 1
        except ConflictError:
            if attempts == _ATTEMPTS:
                raise
            attempts += 1
        else:
            return written


def withdraw(workspace: Workspace, cell: Cell, region: str, rows: Iterable[Row]) -> None:
    """Remove copies from the mirror in a region that their tenant has left."""
    if region == cell.region:
        raise ValueError("that is the key store, and not a mirror")
    for row in rows:
        writers_store(workspace, cell, row, region).delete(row)


def writers_store(workspace: Workspace, cell: Cell, row: Row, region: str | None = None) -> KeyStore:
    """The table, as the only role that its policy lets write this kind of row."""
    operators = cell.operators
    writers = {"state": operators.administrator, "material": operators.provisioner}
    return workspace.store(cell, writers.get(row.kind, operators.rotator), region)
