"""`preview` and `up` under the real Pulumi engine, on the sandbox, with Pulumi's file backend.

Each tenant is dedicated and has a role of its own: five resources. The figures are Pulumi's and keygrove's
own time with the sandbox's. On AWS, add the provider's waits and KMS's quotas (docs/deploy.md).
"""

import argparse
import os
import shutil
import sys
import tempfile
from pathlib import Path

from scale import offline, run, write


def measure(tenants: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "hierarchy.yaml")
        for step, command, declared in [
            ("first preview", ["preview"], tenants),
            ("first up", ["up", "--yes"], tenants),
            ("preview, no changes", ["preview"], tenants),
            ("up, one more tenant", ["up", "--yes"], tenants + 1),
        ]:
            seconds, peak = run(*command, "--sandbox", "-f", write(file, declared, pooled=False))
            each = 1000 * seconds / tenants
            print(
                f"{tenants:>6,} {step:20} {seconds:7.1f} s {each:6.0f} ms a tenant {peak:6.0f} MiB",
                flush=True,
            )
        state = next(Path(folder).glob(".keygrove/pulumi/.pulumi/stacks/*/prod.json"))
        print(f"{tenants:>6,} {'state file':20} {state.stat().st_size / (1 << 20):7.1f} MiB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tenants", type=int, nargs="+", default=[100, 1000])
    parser.add_argument(
        "--skip-checkpoints",
        action="store_true",
        help="write the state once, and not after every step, to show what the file backend costs",
    )
    options = parser.parse_args()
    if not shutil.which("pulumi"):
        sys.exit("The Pulumi CLI is not on PATH; `make engine` builds it.")
    os.environ.update(offline.ENVIRONMENT, KEYGROVE_SANDBOX_ENGINE="pulumi")
    if options.skip_checkpoints:
        os.environ["PULUMI_SKIP_CHECKPOINTS"] = "true"
    for tenants in options.tenants:
        measure(tenants)


if __name__ == "__main__":
    main()
