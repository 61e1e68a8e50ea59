"""What can be told about an envelope without its key."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import BinaryIO

from keygrove.blueprint.model import Blueprint
from keygrove.envelope.format import FORMAT, HEADER_SIZE, Scope, plaintext_size, read_header
from keygrove.envelope.streams import open_envelope, pieces_of


def describe(source: BinaryIO, blueprints: Iterable[Blueprint]) -> dict[str, str | int | None]:
    """The owner is None unless exactly one declared collection has the envelope's scope tag."""
    start, chunks, was_json = open_envelope(source)
    header = read_header(start)
    if source.seekable() and not was_json:
        size = source.seek(0, os.SEEK_END)
    else:
        size = len(start) + sum(map(len, pieces_of(chunks)))
    declared = (
        Scope(blueprint.environment, tenant.id, collection)
        for blueprint in blueprints
        for tenant in blueprint.tenants.values()
        for collection in tenant.collections
    )
    owners = [scope for scope in declared if scope.tag == header.scope]
    owner = owners[0] if len(owners) == 1 else None
    return {
        "format": FORMAT,
        "form": "json" if was_json else "binary",
        "key": "subject" if header.subject else "collection",
        "key_id": header.version,
        "scope": header.scope.hex(),
        "environment": owner.environment if owner else None,
        "tenant": owner.tenant if owner else None,
        "collection": owner.collection if owner else None,
        # A header that is stored apart from its body has no size to tell.
        "plaintext_bytes": None if size == HEADER_SIZE else plaintext_size(size),
    }
