"""`demo`."""

from __future__ import annotations

from keygrove.cli.console import say


def demo() -> None:
    """Tell the whole story in a throwaway sandbox."""
    from keygrove.sandbox.demo import story

    for line in story():
        say(line, flush=True)
