"""Plain `pulumi up` on the shipped stacks/ folder, with none of `keygrove up`'s checks.

The Python language host is a separate program that the tests do not have, so the Automation API stands in
for it and runs `__main__.py` in this process.
"""

import os
import runpy
import shutil
from contextlib import contextmanager
from unittest import mock

from pulumi import automation

from keygrove.sandbox.engine import PASSPHRASE
from keygrove.sandbox.stand_in.engine_real import serve_provider
from support.cli import REPOSITORY


@contextmanager
def plain_stack(platform, name="prod", *, refresh=True, provider_acts_as=None, program=None):
    """The stack on the sandbox's own state, as someone who holds the deployer's credentials has it."""
    project, state = platform.file.parent / "stacks", platform.sandbox.directory / "pulumi"
    shutil.copytree(REPOSITORY / "stacks", project, dirs_exist_ok=True)
    state.mkdir(exist_ok=True)
    for settings in state.glob("Pulumi.*.yaml"):
        shutil.copy(settings, project)
    if not refresh:
        # The Automation API cannot pass --refresh=false.
        shipped = (project / "Pulumi.yaml").read_text()
        (project / "Pulumi.yaml").write_text(shipped[: shipped.index("options:")])
    platform.sandbox.prepare(platform.blueprint)
    deployer = platform.operators.deployer
    with (
        serve_provider(platform.sandbox.cloud, provider_acts_as or deployer) as port,
        mock.patch.dict(os.environ, platform.sandbox.environment(deployer)),
    ):
        workspace = automation.LocalWorkspace(
            work_dir=str(project),
            program=program or (lambda: runpy.run_path(str(project / "__main__.py")) and None),
            env_vars={
                "PULUMI_HOME": str(state / "home"),
                "PULUMI_BACKEND_URL": state.as_uri(),
                "PULUMI_CONFIG_PASSPHRASE": PASSPHRASE,
                "PULUMI_DEBUG_PROVIDERS": f"aws:{port}",
            },
        )
        yield automation.Stack.create_or_select(name, workspace)


def plain_up(platform, name="prod", **options):
    with plain_stack(platform, name, **options) as stack:
        return stack.up(color="never")
