"""The stack outputs that take some working out. Nothing here loads Pulumi."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping

from keygrove.blueprint.model import Blueprint

_PLACEHOLDER = re.compile(r"<(alias/[^ >]+) in ([a-z0-9-]+)>")


def bucket_policies(blueprint: Blueprint, arns: Mapping[str, str]) -> dict[str, str]:
    """By bucket, the policy of each that names one of these keys. `arns` is by `alias@region`.

    A key that is not among them keeps its placeholder, which no upload can match.
    """
    policies = {}
    for bucket in blueprint.bucket_policies:
        text = json.dumps(bucket.policy)
        filled = _PLACEHOLDER.sub(lambda found: arns.get(f"{found[1]}@{found[2]}", found[0]), text)
        if filled != text:
            policies[bucket.bucket] = filled
    return policies


def sync_step(environment: str) -> str:
    return f"Run `keygrove keys sync -e {environment}` to create and move the collection keys."
