"""Policies, grants, requests and findings as values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

Severity = Literal["error", "warning", "note"]


@dataclass(frozen=True)
class Condition:
    """One key under one operator, spelled as written. JSON booleans and numbers become their text."""

    operator: str
    key: str
    values: tuple[str, ...]
    line: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Principal:
    """`kind` is `AWS`, `Service`, `Federated` or `CanonicalUser`; a bare `"*"` is `("AWS", "*")`."""

    kind: str
    value: str
    line: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Statement:
    """An element that is absent is None, and a `not_` flag marks its `Not` form."""

    effect: str
    actions: tuple[str, ...] | None
    resources: tuple[str, ...] | None
    principals: tuple[Principal, ...] | None = None
    conditions: tuple[Condition, ...] = ()
    not_action: bool = False
    not_resource: bool = False
    not_principal: bool = False
    sid: str | None = field(default=None, compare=False)
    index: int = field(default=0, compare=False)
    line: int = field(default=0, compare=False)

    @property
    def label(self) -> str:
        return self.sid or f"statement {self.index + 1}"


@dataclass(frozen=True)
class Policy:
    statements: tuple[Statement, ...]
    version: str | None = "2012-10-17"
    name: str = field(default="policy", compare=False)
    #: The evaluator's notes on this policy, so that it reads each statement once.
    memo: dict[object, Any] = field(default_factory=dict, init=False, repr=False, compare=False)


@dataclass(frozen=True)
class Grant:
    """A KMS grant. `operations` have no `kms:` prefix; a constraint that is absent is None."""

    grantee: str
    operations: tuple[str, ...]
    context_subset: Mapping[str, str] | None = None
    context_equals: Mapping[str, str] | None = None
    source_arn: str | None = None
    retiring_principal: str | None = None
    name: str = ""


@dataclass(frozen=True)
class Request:
    """One call to AWS.

    `principal` is a role, user, root or session ARN, or a service such as `logs.amazonaws.com`. The
    evaluator derives the condition keys that follow from the principal, the resource and `context` (the
    encryption context); `conditions` supplies the others and overrides those.
    """

    principal: str
    action: str
    resource: str
    context: Mapping[str, str] = field(default_factory=dict)
    conditions: Mapping[str, tuple[str, ...]] = field(default_factory=dict)


@dataclass(frozen=True)
class Decision:
    """`reason` is a sentence that names the deciding statement or grant, and `by` is its label."""

    allowed: bool
    reason: str
    by: str | None = None
    explicit_deny: bool = False


@dataclass(frozen=True)
class Finding:
    """`message` gives the consequence. `subject` is the key or resource, where a file holds several."""

    rule: str
    severity: Severity
    file: str
    line: int
    message: str
    fix: str = ""
    subject: str = ""
