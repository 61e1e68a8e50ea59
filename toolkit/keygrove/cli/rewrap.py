"""`rewrap`."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Annotated

import typer

from keygrove.cli import options
from keygrove.cli.console import progress, say, say_json
from keygrove.cli.envelopes import Collection, Context, Tenant, context_pairs
from keygrove.errors import InputError

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from keygrove.envelope.metrics import Metrics
    from keygrove.operations.rewrapping.rewrap import RewrapReport

_SECONDS_BETWEEN_REPORTS = 2.0
_PROGRESS_METRIC = "dek_rotation_progress_pct"


def rewrap(
    tenant: Tenant,
    collection: Collection,
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="[SOURCE]",
            help="A folder, a file or s3://BUCKET/PREFIX. Without one, only subject keys move.",
        ),
    ] = None,
    new_data_key: Annotated[
        bool, typer.Option("--new-data-key", help="Re-encrypt each body too, as after a compromise.")
    ] = False,
    object_id: Annotated[
        str,
        typer.Option(
            "--object-id",
            metavar="TEMPLATE",
            help="For --new-data-key: each object's id, from {path} (below SOURCE), {name} and {stem}.",
        ),
    ] = "{path}",
    context: Context = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="Keep a list of what is done here, and resume from it.")
    ] = None,
    workers: Annotated[int, typer.Option(min=1, max=256, help="How many threads.")] = 8,
    dask: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use the workers of this Dask scheduler instead.")
    ] = None,
    metrics_file: Annotated[
        Path | None,
        typer.Option(help="Keep the progress metric here, for node_exporter's textfile collector."),
    ] = None,
    service: Annotated[str, typer.Option(help="The metric's `service` label.")] = "keygrove",
    file: options.File = options.HIERARCHY,
    env: options.Env = None,
    sandbox: options.Sandbox = False,
    output: options.Output = options.Format.text,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Accepted; this command never asks.")] = False,
) -> None:
    """Move envelopes to the active key version, acting as the tenant's application role.

    Safe to interrupt and run again. Exit 1 if any failed, or changed meanwhile.
    """
    from prometheus_client import CollectorRegistry

    from keygrove.cli.connect import open_workspace
    from keygrove.envelope.keyring import Keyring
    from keygrove.envelope.metrics import Metrics
    from keygrove.operations.rewrapping.rewrap import rewrap as run

    if sandbox and source and source.startswith("s3://"):
        raise InputError("The sandbox has no S3.", advice="Try it on a folder.")
    metrics, pairs = Metrics(CollectorRegistry()), context_pairs(context)
    with open_workspace(file, env, sandbox) as workspace, _executor(workers, dask) as executor:
        keys = Keyring.from_blueprint(workspace.blueprint, workspace.cloud).collection(tenant, collection)
        try:
            report = run(
                keys,
                () if source is None else source,
                save=(lambda _old, _new: False) if source is None else None,
                new_data_key=new_data_key,
                object_id=lambda name: _filled(object_id, name),
                context=pairs,
                executor=executor,
                checkpoint=checkpoint,
                progress=_reporter(metrics, metrics_file),
                metrics=metrics,
                service=service,
            )
        finally:
            _publish(metrics, metrics_file)
    if output is options.Format.json:
        say_json({"ok": report.ok, **asdict(report)})
    else:
        _say(report)
    if not report.ok:
        raise typer.Exit(1)


def _filled(template: str, path: str) -> str:
    """Not `str.format`, since an id may have braces of its own."""
    parts = {"path": path, "name": PurePosixPath(path).name, "stem": PurePosixPath(path).stem}
    return re.sub(r"\{(path|name|stem)\}", lambda found: parts[found[1]], template)


@contextmanager
def _executor(workers: int, dask: str | None) -> Iterator[Executor]:
    from concurrent.futures import ThreadPoolExecutor

    if dask is None:
        with ThreadPoolExecutor(workers) as threads:
            yield threads
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("Dask is not installed.", advice="Install keygrove[dask].") from error
    try:
        client = Client(dask, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the Dask scheduler at {dask}: {error}.") from error
    with client:
        # Or Dask would answer a repeated task from its cache, without doing it.
        yield client.get_executor(pure=False)  # type: ignore[no-untyped-call]


def _reporter(metrics: Metrics, metrics_file: Path | None) -> Callable[[RewrapReport], None]:
    due = 0.0

    def report_on(report: RewrapReport) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _SECONDS_BETWEEN_REPORTS
            progress(f"{report.done:,} of {report.total:,} done, moving to version {report.version}")
            _publish(metrics, metrics_file)

    return report_on


def _publish(metrics: Metrics, path: Path | None) -> None:
    """Only the one metric, since the collector rejects a series that two files both have."""
    from prometheus_client import generate_latest

    from keygrove.files import write_text

    if path:
        write_text(path, generate_latest(metrics.registry.restricted_registry([_PROGRESS_METRIC])).decode())


def _say(report: RewrapReport) -> None:
    for name, problem in report.problems.items():
        say(f"{name}: {problem}")
    say(
        f"{report.rewrapped:,} re-wrapped to version {report.version}, {report.current:,} current, "
        f"{report.skipped:,} skipped, {report.changed:,} changed meanwhile, {report.failed:,} failed; "
        f"{report.subject_keys:,} subject keys moved."
    )
    if not report.ok:
        progress("Next: mend what failed, and run this again.")
    elif report.skipped:
        progress("Those skipped are not envelopes of this tenant's collection.")
