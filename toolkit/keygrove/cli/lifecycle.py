"""`tenant move`, `suspend`, `resume` and `shred`."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from keygrove.cli import tenant_options as flag
from keygrove.cli.console import confirm, confirm_by_name, progress
from keygrove.cli.options import HIERARCHY, Env, File, Format, Output, Sandbox, Yes
from keygrove.cli.tenant_report import consent, report


def tenant_move(
    tenant: flag.TenantId,
    isolation: Annotated[
        flag.Isolations | None, typer.Option("--isolation", "--to", help="The kind of key to move to.")
    ] = None,
    material: flag.Material = None,
    key_arn: flag.KeyArn = None,
    grant: flag.Grant = None,
    multi_region: flag.MultiRegion = None,
    replicas: flag.Replicas = None,
    collections: flag.Collections = None,
    wait: flag.Wait = flag.WAIT,
    file: File = HIERARCHY,
    env: Env = None,
    sandbox: Sandbox = False,
    output: Output = Format.text,
    yes: Yes = False,
) -> None:
    """Move a tenant to another kind of key. Its data stays readable, and no object is rewritten."""
    from keygrove.cli.connect import open_workspace
    from keygrove.operations import editing
    from keygrove.operations.tenants import move
    from keygrove.operations.tenants.verify import verify

    given = {
        "isolation": isolation and isolation.value,
        "material": material and material.value,
        "key_arn": key_arn,
        "grant": grant and grant.value,
        "multi_region": multi_region,
        "replicas": replicas,
        "collections": collections,
    }
    with open_workspace(file, env, sandbox) as workspace:
        environment = workspace.blueprint.environment
        change = partial(
            move.declare_move,
            environment=environment,
            tenant_id=workspace.blueprint.tenant(tenant).id,
            given=given,
        )
        edit, proposed = editing.propose(file, environment, change)
        confirm([*edit.diff(), *move.plan_move(workspace, proposed, tenant, wait=wait)], yes=yes)
        workspace = editing.edited(workspace, change)
        outcome = move.carry_out(workspace, tenant, consent=consent(yes), wait=wait)
        waiting = [notice for notice in outcome.notices if notice.kind == "waiting"]
        verified = [verify(workspace, tenant, wait=wait)] if outcome.ok and not waiting else []
    if waiting:
        report(outcome, output, f"{waiting[0].advice} Then run this again.")
    else:
        retire = f"keygrove keys retire --tenant {tenant} -e {environment}, once nothing needs the old key"
        report(outcome, output, retire if proposed.tenant(tenant).retiring else None, verified=verified)


def tenant_suspend(
    tenant: flag.TenantId,
    pull_material: Annotated[
        bool, typer.Option("--pull-material", help="Also delete root-wrapped material from KMS.")
    ] = False,
    file: File = HIERARCHY,
    env: Env = None,
    sandbox: Sandbox = False,
    output: Output = Format.text,
    yes: Yes = False,
) -> None:
    """Cut off all access to a tenant's data, in every region. No deploy undoes it."""
    from keygrove.cli.connect import open_workspace
    from keygrove.operations.tenants import suspension
    from keygrove.operations.tenants.describe import longest_cache

    with open_workspace(file, env, sandbox) as workspace:
        blueprint = workspace.blueprint
        confirm(suspension.plan_suspension(workspace, tenant, pull_material=pull_material), yes=yes)
        outcome = suspension.suspend(workspace, tenant, pull_material=pull_material)
    seconds = longest_cache(blueprint, blueprint.tenant(tenant))
    progress(f"Applications may use keys that they have cached for {seconds} s more.")
    arguments = f"{tenant} -e {blueprint.environment}"
    report(outcome, output, f"commit {file}; later, keygrove tenant resume {arguments}, or tenant shred")


def tenant_resume(
    tenant: flag.TenantId,
    file: File = HIERARCHY,
    env: Env = None,
    sandbox: Sandbox = False,
    output: Output = Format.text,
    yes: Yes = False,
) -> None:
    """Undo a suspension. A key that was disabled for another reason stays disabled."""
    from keygrove.cli.connect import open_workspace
    from keygrove.operations.tenants import suspension

    with open_workspace(file, env, sandbox) as workspace:
        where = f"-e {workspace.blueprint.environment}"
        confirm(suspension.plan_resumption(workspace, tenant), yes=yes)
        outcome = suspension.resume(workspace, tenant)
    report(outcome, output, f"commit {file}; then keygrove tenant verify {tenant} {where}")


def tenant_shred(
    tenant: flag.TenantId,
    confirmation: Annotated[
        str | None, typer.Option("--confirm", metavar="ID", help="The id again, in place of typing it.")
    ] = None,
    cancel: Annotated[
        bool, typer.Option("--cancel", help="Stop a shred that is still in its window.")
    ] = False,
    record: Annotated[
        Path | None, typer.Option(help="Where to write the record; by default shredded/ENV/ID.json.")
    ] = None,
    file: File = HIERARCHY,
    env: Env = None,
    sandbox: Sandbox = False,
    output: Output = Format.text,
    yes: Annotated[
        bool, typer.Option("--yes", "-y", help="Cancel without asking. It confirms no shred.")
    ] = False,
) -> None:
    """Destroy a suspended tenant's keys, and so its data.

    The first run schedules the deletion. Run it again once the window has passed, to remove the rows.
    """
    from keygrove.cli.connect import open_workspace
    from keygrove.operations.tenants import shred

    with open_workspace(file, env, sandbox) as workspace:
        found, path = shred.Shred.read(workspace, tenant), record or shred.record_path(workspace, tenant)
        up, arguments = f"keygrove up -e {workspace.blueprint.environment}", found.ledger.arguments
        if cancel:
            confirm(shred.plan_cancellation(found), yes=yes)
            next_step = f"keygrove tenant resume {arguments} if it is to work again; then {up}"
            report(shred.cancel(found, path), output, next_step)
            return
        if plan := found.plan():
            confirm_by_name(plan, tenant, given=confirmation)
        outcome, after = shred.advance(found, path)
        written = after.record if after.has_record else None
        if after.phase == "done":
            next_step = f"{up} to remove its roles and deploy records; commit {file}"
        else:
            next_step = (
                f"commit {file}; after {after.ends:%Y-%m-%d %H:%M} UTC, keygrove tenant shred {arguments}"
            )
    if written:
        progress(f"The record is in {path}. Backups stop helping from {written['backups_useless_from']}.")
    report(outcome, output, next_step, more={"record": written})
