"""The sandbox's CloudTrail: who called what, and how it ended. It holds no secret."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from keygrove.sandbox.state import State

KEPT_EVENTS = 200_000


@dataclass(frozen=True)
class Event:
    number: int
    time: datetime
    principal: str
    #: The caller's `tenant_id` tag.
    tenant: str | None
    service: str
    operation: str
    region: str
    #: The ARNs on which the call was authorised, in order.
    resources: list[str]
    #: The encryption context; for ReEncrypt, the source's.
    context: Mapping[str, str]
    #: `ok`, or the error code.
    outcome: str


def record(state: State, **event: Any) -> None:
    text = json.dumps({"time": state.now, **event})
    number = state.database.execute("INSERT INTO trail (event) VALUES (?)", (text,)).lastrowid
    if number and number % 1000 == 0:
        state.database.execute("DELETE FROM trail WHERE number <= ?", (number - KEPT_EVENTS,))


def read(state: State, since: int) -> list[Event]:
    events = []
    for number, text in state.database.execute("SELECT * FROM trail WHERE number > ? ORDER BY 1", (since,)):
        event = json.loads(text)
        events.append(Event(number, datetime.fromtimestamp(event.pop("time"), UTC), **event))
    return events
