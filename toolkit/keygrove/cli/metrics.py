"""`keygrove metrics`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from keygrove.cli.console import progress, say
from keygrove.cli.options import HIERARCHY, Env, File, Sandbox
from keygrove.errors import InputError

if TYPE_CHECKING:
    from keygrove.operations.reporting.gauges import Gauges


def metrics(
    file: File = HIERARCHY,
    env: Env = None,
    sandbox: Sandbox = False,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="Write a .prom file for the node exporter.")
    ] = None,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Serve until interrupted; 0 picks a free port.")
    ] = None,
    host: Annotated[str, typer.Option(help="The address to serve on.")] = "127.0.0.1",
    interval: Annotated[int, typer.Option(min=1, max=86400, help="Seconds between readings.")] = 300,
    max_aliases: Annotated[int, typer.Option(min=0, help="Tenants' keys with a label of their own.")] = 100,
    alert_rules: Annotated[
        bool, typer.Option("--alert-rules", help="Print the Prometheus alert rules instead.")
    ] = False,
) -> None:
    """Export rotation ages, the progress of moves and the root key's last use, for Prometheus.

    Read-only, as the auditor. Exit 1 if something could not be read.
    """
    from prometheus_client import generate_latest

    from keygrove.cli.connect import open_workspace
    from keygrove.files import write_text
    from keygrove.operations.reporting.gauges import ALERT_RULES, Gauges

    if alert_rules:
        say(ALERT_RULES.read_text(encoding="utf-8").rstrip())
        return
    if out and port is not None:
        raise InputError("Give --out or --port, not both.")
    if out and out.suffix != ".prom":
        raise InputError(f"The node exporter would not read {out}.", advice="Give a name that ends in .prom.")
    with open_workspace(file, env, sandbox) as workspace:
        gauges = Gauges(workspace, max_aliases=max_aliases)
        complete = _read(gauges)
        if port is not None:
            _serve(gauges, host, port, interval)
            return
    if out:
        write_text(out, generate_latest(gauges).decode())
    else:
        say(generate_latest(gauges).decode().rstrip())
    if not complete:
        raise typer.Exit(1)


def _read(gauges: Gauges) -> bool:
    problems = gauges.read()
    for problem in problems:
        progress(f"unread: {problem}")
    return not problems


def _serve(gauges: Gauges, host: str, port: int, interval: int) -> None:
    import time
    from contextlib import suppress

    from prometheus_client import CollectorRegistry, start_http_server

    registry = CollectorRegistry()
    registry.register(gauges)
    try:
        server, _ = start_http_server(port, host, registry)
    except OSError as error:
        raise InputError(f"Cannot serve on {host} port {port}: {error.strerror}.") from error
    with server, suppress(KeyboardInterrupt):
        say(f"http://{f'[{host}]' if ':' in host else host}:{server.server_port}/metrics", flush=True)
        while True:
            time.sleep(interval)
            _read(gauges)
