"""The prices and the traffic that an estimate rests on, and the file that overrides them."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from keygrove.errors import Fault, InvalidFileError
from keygrove.files import decode, read_bytes
from keygrove.policy.yamltext import parse_yaml

# Through its text, since pydantic would take `true` for 1.
Amount = Annotated[float, Field(ge=0, le=1e15, allow_inf_nan=False), BeforeValidator(str)]

_FILE_LIMIT = 8 << 20


class _Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Prices(_Settings):
    """In US dollars. The defaults are AWS's list prices for us-east-1."""

    key_month: Amount = 1.0
    #: For each of a key's first two rotations.
    rotation_month: Amount = 1.0
    kms_10k_requests: Amount = 0.03
    dynamodb_million_reads: Amount = 0.125
    hsm_hour: Amount = 1.60


class Traffic(_Settings):
    #: Objects that one tenant encrypts or decrypts in a month, spread evenly over its collections.
    operations: Amount = 100_000
    #: The processes that share that work, each with a cache of its own.
    processes: Annotated[int, Field(ge=1, le=10**9), BeforeValidator(str)] = 10
    #: The busiest second, as a multiple of the mean.
    peak: Annotated[float, Field(ge=1, le=1e15), BeforeValidator(str)] = 10
    #: `operations` for the tenants that differ.
    tenants: Mapping[str, Amount] = {}


class Assumptions(_Settings):
    version: Literal["1"] = "1"
    #: When the prices were read.
    as_of: Annotated[str, Field(pattern=r"^\d{4}-\d\d(-\d\d)?$")] = "2026-12"
    prices: Prices = Prices()
    #: Where a region's prices differ from `prices`.
    regions: Mapping[Annotated[str, Field(pattern=r"^[a-z]+(-[a-z]+)+-\d$")], Prices] = {}
    traffic: Traffic = Traffic()

    def prices_in(self, region: str) -> Prices:
        if region not in self.regions:
            return self.prices
        return self.prices.model_copy(update=self.regions[region].model_dump(exclude_unset=True))

    def with_traffic(self, **changes: float | None) -> Assumptions:
        given = {name: value for name, value in changes.items() if value is not None}
        return self.model_copy(update={"traffic": self.traffic.model_copy(update=given)})


def read_assumptions(path: Path) -> Assumptions:
    """YAML or JSON. What it leaves out keeps its default."""
    name = str(path)
    parsed = parse_yaml(decode(read_bytes(path, limit=_FILE_LIMIT), name).text, name)
    faults = [
        Fault(name, twice.line, f"`{twice.pointer[-1]}` is given twice", "keep one")
        for twice in parsed.duplicates
    ]
    try:
        assumptions = Assumptions.model_validate(parsed.value)
    except ValidationError as invalid:
        faults += [Fault(name, parsed.line(error["loc"]), *_explained(error)) for error in invalid.errors()]
    if faults:
        raise InvalidFileError(faults)
    return assumptions


def _explained(error: Any) -> tuple[str, str]:
    place = ".".join(map(str, error["loc"])) or "the file"
    if error["type"] == "extra_forbidden":
        section = Assumptions if len(error["loc"]) == 1 else Traffic if "traffic" in error["loc"] else Prices
        return f"`{place}` is not a setting", f"use one of {', '.join(section.model_fields)}"
    if error["type"] in ("model_type", "dict_type"):
        return f"`{place}` must be a mapping", "write `name: value` lines"
    if "[key]" in error["loc"]:
        return f"`{error['input']}` is not a region", "write a code such as eu-west-1"
    if place == "version":
        return "this keygrove reads only `version: 1`", "upgrade keygrove"
    if place == "as_of":
        return "`as_of` is not a date", "write YYYY-MM or YYYY-MM-DD"
    problem = error["msg"].removeprefix("Input ").partition(",")[0]
    return f"`{place}` {problem}", "write a plain number such as 1.6 or 250000, with no unit or separator"
