"""Run `pulumi up -s prod` here, with keygrove installed in the active Python environment."""

from pathlib import Path

from keygrove.deploy import run

run(Path(__file__).resolve().parent.parent / "hierarchy.yaml")
