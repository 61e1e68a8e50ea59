"""What a rule is, and what it reports."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Final, NamedTuple

from keygrove.policy.jsontext import Pointer
from keygrove.policy.model import Finding, Severity, Statement

if TYPE_CHECKING:
    from keygrove.policy.rules.target import Target

KMS_GUIDE: Final = "https://docs.aws.amazon.com/kms/latest/developerguide/"
IAM_GUIDE: Final = "https://docs.aws.amazon.com/IAM/latest/UserGuide/"


class Hit(NamedTuple):
    """A fault in a policy. `at` leads to it from its statement, or from the top if it is in none."""

    statement: Statement | None
    at: Pointer
    message: str
    fix: str
    #: Set where this case is milder than its rule.
    severity: Severity | None = None
    #: Left out if another error in the statement already explains it.
    symptom: bool = False


Check = Callable[["Target"], Iterable[Hit]]


@dataclass(frozen=True)
class Rule:
    """`id` never changes. `severity` is the highest that the rule gives."""

    id: str
    severity: Severity
    summary: str
    detail: str
    source: str = ""
    #: None for a rule that is reported while reading, before there is a policy to check.
    check: Check | None = None
    #: Whether it also holds for IAM, trust, table and bucket policies.
    any_policy: bool = False

    def finding(self, file: str, line: int, message: str, fix: str, subject: str = "") -> Finding:
        return Finding(self.id, self.severity, file, line, message, fix, subject)


def rule(
    rule_id: str, severity: Severity, summary: str, source: str, *, any_policy: bool = False
) -> Callable[[Check], Rule]:
    """Makes a rule of a function, whose docstring is the rule's entry in the reference."""

    def describe(check: Check) -> Rule:
        detail = " ".join((check.__doc__ or summary).split())
        return Rule(rule_id, severity, summary, detail, source, check, any_policy)

    return describe
