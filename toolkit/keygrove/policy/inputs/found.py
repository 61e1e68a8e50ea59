"""What a reader finds in a file."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from keygrove.policy.jsontext import Pointer
from keygrove.policy.model import Grant

_KEY_ARN = re.compile(r"arn:[\w-]+:kms:[\w-]+:(\d{12}):key/")


@dataclass(frozen=True)
class FoundPolicy:
    """`document` is the policy as an object or as JSON text. `account` owns the key, if the file says."""

    pointer: Pointer
    document: Any
    subject: str = ""
    account: str | None = None
    #: Where a part of `document` is written, relative to `pointer`, for a reader that has moved parts.
    written_at: Callable[[Pointer], Pointer] = tuple


@dataclass(frozen=True)
class FoundGrant:
    pointer: Pointer
    grant: Grant
    subject: str
    account: str | None


Found = FoundPolicy | FoundGrant


def as_object(value: object) -> Mapping[str, Any]:
    return value if isinstance(value, dict) else {}


def as_list(value: object) -> list[Any]:
    return value if isinstance(value, list) else []


def owner_of(*key_ids: object) -> str | None:
    """The account in the first of these that is a key's ARN."""
    arns = (_KEY_ARN.match(key_id) for key_id in key_ids if isinstance(key_id, str))
    return next((arn[1] for arn in arns if arn), None)


def grant_from(grantee: object, operations: object, subset: object, equals: object, source: object) -> Grant:
    return Grant(
        grantee=str(grantee or ""),
        operations=tuple(map(str, as_list(operations))),
        context_subset=as_object(subset) or None,
        context_equals=as_object(equals) or None,
        source_arn=str(source) if source else None,
    )
