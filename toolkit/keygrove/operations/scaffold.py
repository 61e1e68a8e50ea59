"""A new workspace: a hierarchy, its schema for editors, and the Pulumi project."""

from __future__ import annotations

import json
from importlib.resources import files as package_files
from pathlib import Path

from keygrove import files
from keygrove.errors import RefusedError
from keygrove.hierarchy.schema import json_schema
from keygrove.resources import shipped


def create_workspace(directory: Path) -> list[Path]:
    """Returns the files written. A file that is there already is never changed."""
    contents = {
        "hierarchy.schema.json": json.dumps(json_schema(), indent=2) + "\n",
        **{
            f"stacks/{name}": (shipped("stacks") / name).read_text("utf-8")
            for name in ("Pulumi.yaml", "__main__.py")
        },
        # Last, so that an interrupted run can be repeated.
        "hierarchy.yaml": (package_files("keygrove.hierarchy") / "starter.yaml").read_text("utf-8"),
    }
    for name, text in contents.items():
        path = directory / name
        if path.exists() and (name == "hierarchy.yaml" or path.read_bytes() != text.encode()):
            raise RefusedError(
                f"{path} exists already, so nothing was written.", advice="Choose another folder."
            )
    (directory / "stacks").mkdir(parents=True, exist_ok=True)
    for name, text in contents.items():
        files.write_text(directory / name, text)
    return [directory / name for name in contents]
