"""`preview` and `up`."""

from __future__ import annotations

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import typer

from keygrove.cli.console import confirm, progress, say, say_json
from keygrove.cli.options import HIERARCHY, CellName, Env, File, Format, Output, Sandbox, Yes

if TYPE_CHECKING:
    from keygrove.blueprint.model import Blueprint
    from keygrove.operations.deployment import CellResult, Deployment


def preview(
    file: File = HIERARCHY,
    env: Env = None,
    cell: CellName = None,
    sandbox: Sandbox = False,
    output: Output = Format.text,
) -> None:
    """Lint, prove and guard an environment, and show what `up` would change."""
    from keygrove.cli.connect import open_workspace
    from keygrove.operations import deployment

    with open_workspace(file, env, sandbox) as workspace:
        blueprint = workspace.blueprint
        result = deployment.preview(workspace, [blueprint.cell(cell)] if cell else None)
    _report(blueprint, result, output, planned=True)


def up(
    file: File = HIERARCHY,
    env: Env = None,
    cell: CellName = None,
    sandbox: Sandbox = False,
    output: Output = Format.text,
    yes: Yes = False,
) -> None:
    """Deploy every cell of an environment, then run `keys sync`.

    Exit 1 if a cell was refused or failed, or a tenant is frozen. All the others are deployed even so.
    """
    from keygrove.cli.connect import open_workspace
    from keygrove.operations import deployment

    with open_workspace(file, env, sandbox) as workspace:
        blueprint = workspace.blueprint
        result = deployment.up(
            workspace,
            [blueprint.cell(cell)] if cell else None,
            consent=None if yes else lambda plan: confirm(plan, yes=False),
        )
    _report(blueprint, result, output, planned=False)


def _report(blueprint: Blueprint, deployment: Deployment, output: Format, *, planned: bool) -> None:
    if output is Format.json:
        say_json(_as_json(blueprint, deployment))
    else:
        for result in deployment.cells:
            _say_cell(result, planned=planned)
        if not planned and not all(result.error for result in deployment.cells):
            say(f"keys sync: {deployment.synced.summary()}")
            for notice in deployment.synced.notices:
                say(f"  {notice}")
    for result in deployment.cells:
        for hazard in result.frozen:
            progress(f"frozen: {hazard}")
        if result.error:
            progress(f"error: {result.error}")
    if not deployment.ok:
        raise typer.Exit(max((r.error.exit_code for r in deployment.cells if r.error), default=1))


def _say_cell(result: CellResult, *, planned: bool) -> None:
    say(f"{result.cell.stack}: {result.summary(planned=planned)}")
    for step in result.steps if planned else ():
        say(f"  {step}")
    for next_step in result.next_steps:
        say(f"  next: {next_step}")


def _as_json(blueprint: Blueprint, deployment: Deployment) -> dict[str, Any]:
    from keygrove.deploy.outputs import bucket_policies

    arns = {name: arn for result in deployment.cells for name, arn in result.outputs.get("keys", {}).items()}
    return {
        "engine": deployment.engine,
        "cells": [
            {
                "stack": result.cell.stack,
                "status": result.status,
                "error": str(result.error) if result.error else None,
                "hazards": [asdict(hazard) for hazard in result.hazards],
                "steps": [{"operation": s.operation, "type": s.type, "name": s.name} for s in result.steps],
                "next_steps": list(result.next_steps),
                "outputs": dict(result.outputs),
            }
            for result in deployment.cells
        ],
        "sync": deployment.synced.to_json(),
        "bucket_policies": {
            name: json.loads(text) for name, text in bucket_policies(blueprint, arns).items()
        },
    }
