"""Findings as text, JSON, SARIF and GitHub Actions annotations."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import PurePath
from typing import Any
from urllib.parse import quote

from keygrove import __version__
from keygrove.policy.model import Finding
from keygrove.policy.rules.rule import Rule
from keygrove.policy.words import counted


def as_text(findings: Iterable[Finding]) -> Iterator[str]:
    for finding in findings:
        place = f"{finding.file}:{finding.line}" if finding.line else finding.file
        yield _one_line(f"{place}: {finding.severity} [{finding.rule}] {_sentence(finding)}")
        if finding.fix:
            yield _one_line(f"  fix: {finding.fix}")


def summary(findings: Iterable[Finding]) -> str:
    counts = Counter(finding.severity for finding in findings)
    parts = [
        counted(counts[severity], severity) for severity in ("error", "warning", "note") if counts[severity]
    ]
    return ", ".join(parts) or "No findings"


def as_json(findings: Iterable[Finding]) -> dict[str, Any]:
    return {"findings": [dict(vars(finding)) for finding in findings]}


def as_annotations(findings: Iterable[Finding]) -> Iterator[str]:
    """Workflow commands, escaped so that a policy's text cannot begin a command of its own."""
    for finding in findings:
        level = "notice" if finding.severity == "note" else finding.severity
        properties = {"file": finding.file, "line": str(max(finding.line, 1)), "title": finding.rule}
        place = ",".join(
            f"{name}={_escaped(text).replace(':', '%3A').replace(',', '%2C')}"
            for name, text in properties.items()
        )
        yield f"::{level} {place}::{_escaped(with_fix(finding))}"


def as_sarif(findings: Sequence[Finding], rules: Iterable[Rule]) -> dict[str, Any]:
    descriptors = {finding.rule: {"id": finding.rule} for finding in findings}
    descriptors |= {rule.id: _descriptor(rule) for rule in rules if rule.id in descriptors}
    positions = {rule_id: index for index, rule_id in enumerate(descriptors)}
    driver = {"name": "keygrove", "version": __version__, "rules": list(descriptors.values())}
    results = [_result(finding, positions[finding.rule]) for finding in findings]
    return {
        "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
        "version": "2.1.0",
        "runs": [{"tool": {"driver": driver}, "results": results}],
    }


def _descriptor(rule: Rule) -> dict[str, Any]:
    return {
        "id": rule.id,
        "shortDescription": {"text": rule.summary},
        "fullDescription": {"text": rule.detail},
        "help": {"text": rule.detail},
        "defaultConfiguration": {"level": rule.severity},
        "properties": {"tags": ["security"]},
        **({"helpUri": rule.source} if rule.source else {}),
    }


def _result(finding: Finding, rule_index: int) -> dict[str, Any]:
    path = PurePath(finding.file)
    physical = {
        "artifactLocation": {
            "uri": path.as_uri() if path.is_absolute() else quote(path.as_posix(), errors="replace")
        },
        "region": {"startLine": max(finding.line, 1)},
    }
    logical = {"logicalLocations": [{"name": finding.subject, "kind": "resource"}]} if finding.subject else {}
    return {
        "ruleId": finding.rule,
        "ruleIndex": rule_index,
        "level": finding.severity,
        "message": {"text": with_fix(finding)},
        "locations": [{"physicalLocation": physical, **logical}],
    }


def with_fix(finding: Finding) -> str:
    return f"{_sentence(finding)}\nFix: {finding.fix}" if finding.fix else _sentence(finding)


def _sentence(finding: Finding) -> str:
    return f"{finding.subject}: {finding.message}" if finding.subject else finding.message


def _one_line(text: str) -> str:
    return text.replace("\n", "\\n")


def _escaped(text: str) -> str:
    return text.replace("%", "%25").replace("\r", "%0D").replace("\n", "%0A")
