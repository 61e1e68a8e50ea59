"""The files that stand at the top of the repository and are shipped inside the wheel."""

from __future__ import annotations

from pathlib import Path

_PACKAGE = Path(__file__).parent


def shipped(name: str) -> Path:
    """`policies`, `stacks` or `hierarchy.yaml`: in the installed package, or else in the checkout."""
    installed = _PACKAGE / name
    return installed if installed.exists() else _PACKAGE.parents[1] / name
