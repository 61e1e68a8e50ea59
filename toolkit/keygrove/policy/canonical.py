"""One spelling for each policy, so that reading it back from AWS never shows a false difference.

Principals are full ARNs, condition values are strings, lists are sorted and have no duplicates, and a list of
one is its item. Parts that say nothing (null, or an empty Condition or kind of principal) are left out.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

_ORDER = ("Sid", "Effect", "Principal", "NotPrincipal", "Action", "NotAction", "Resource", "NotResource")


def canonical_statement(statement: Mapping[str, Any], partition: str) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for name in (*_ORDER, *sorted(statement.keys() - set(_ORDER))):
        value = statement.get(name)
        if value is None:
            continue
        if name in ("Principal", "NotPrincipal") and isinstance(value, Mapping):
            result[name] = {
                kind: _values([_full_arn(item, partition) for item in one_or_many(value[kind])])
                for kind in sorted(value)
                if value[kind]
            }
        elif name != "Condition":
            result[name] = _values(value)
        elif value:
            result[name] = {
                operator: {key: _values(value[operator][key]) for key in sorted(value[operator])}
                for operator in sorted(value)
            }
    return result


def compact(document: Mapping[str, Any]) -> str:
    """The text that is sent to AWS, and that its size limits apply to."""
    return json.dumps(document, separators=(",", ":"))


def _full_arn(principal: str, partition: str) -> str:
    return f"arn:{partition}:iam::{principal}:root" if principal.isdigit() else principal


def one_or_many(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _values(value: Any) -> str | list[str]:
    if isinstance(value, str):
        return value
    texts = sorted({item if isinstance(item, str) else json.dumps(item) for item in one_or_many(value)})
    return texts[0] if len(texts) == 1 else texts
