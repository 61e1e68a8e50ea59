"""Lists, counts and suggested spellings, as they read in a sentence."""

from __future__ import annotations

from collections.abc import Iterable


def listed(items: Iterable[str], most: int = 4) -> str:
    words = list(items)
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or f'{noun}s'}"


def closest(word: str, known: Iterable[str]) -> str | None:
    """What `word` is most likely a slip for."""
    from difflib import get_close_matches

    names = {name.lower(): name for name in sorted(known)}
    matches = get_close_matches(word.lower(), names, n=1, cutoff=0.7)
    return names[matches[0]] if matches else None
