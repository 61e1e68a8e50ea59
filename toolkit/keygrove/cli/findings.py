"""Printing findings, for every command that has them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from keygrove.cli.console import progress, say, say_json

if TYPE_CHECKING:
    from keygrove.policy.model import Finding
    from keygrove.policy.rules.rule import Rule


class FindingsFormat(StrEnum):
    text = "text"
    json = "json"
    sarif = "sarif"
    github = "github"


FindingsOutput = Annotated[
    FindingsFormat, typer.Option("--format", help="How to print findings; github gives Actions annotations.")
]


def print_findings(
    findings: Sequence[Finding],
    output: str = FindingsFormat.text,
    *,
    rules: Iterable[Rule] = (),
    scope: str = "",
) -> None:
    """`rules` describes them to SARIF. `scope` ends the summary line, as in "in 3 policies"."""
    from keygrove.policy import formats

    if output == FindingsFormat.json:
        say_json(formats.as_json(findings))
    elif output == FindingsFormat.sarif:
        say_json(formats.as_sarif(findings, rules))
    else:
        lines = (
            formats.as_annotations(findings) if output == FindingsFormat.github else formats.as_text(findings)
        )
        for line in lines:
            say(line)
    progress(f"{formats.summary(findings)} {scope}".rstrip() + ".")


def exit_on_errors(findings: Iterable[Finding]) -> None:
    """Warnings and notes do not fail a command."""
    if any(finding.severity == "error" for finding in findings):
        raise typer.Exit(1)
