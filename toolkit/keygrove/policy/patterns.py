"""Text with wildcards and policy variables, matched in time proportional to pattern times text."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache


class Wild(Enum):
    ONE = "?"
    ANY = "*"


@dataclass(frozen=True)
class Variable:
    """`${key}` or `${key, 'default'}`. The key is in lower case, as condition keys ignore case."""

    key: str
    default: str | None = None


@dataclass(frozen=True)
class Run:
    """One of these characters, or any number of them. Only the solver needs this, to say what an ARN is."""

    characters: str
    repeated: bool = False


Piece = str | Wild | Variable | Run

#: A string piece stands for itself, whatever it holds. No two strings are adjacent, and none is empty.
Pattern = tuple[Piece, ...]

#: An ARN has six parts, and only the last may hold a colon.
ARN_COLONS = 5

_SYNTAX = re.compile(r"\$\{(?:([*?$])|([^${},']+)(?:,\s*'([^']*)'\s*)?)\}|([*?])")


def parse_pattern(text: str, *, wildcards: bool, variables: bool) -> Pattern:
    pieces: list[Piece] = []
    done = 0
    for found in _SYNTAX.finditer(text) if variables else re.finditer(r"()()()([*?])", text):
        escaped, key, default, wild = found.groups()
        pieces.append(text[done : found.start()])
        if wild:
            pieces.append(Wild(wild) if wildcards else wild)
        else:
            pieces.append(escaped or Variable(key.strip().lower(), default))
        done = found.end()
    return joined([*pieces, text[done:]])


def joined(pieces: Iterable[Piece]) -> Pattern:
    pattern: list[Piece] = []
    for piece in pieces:
        last = pattern[-1] if pattern else None
        if isinstance(piece, str) and isinstance(last, str):
            pattern[-1] = last + piece
        elif piece != "" and not (piece is last is Wild.ANY):
            pattern.append(piece)
    return tuple(pattern)


def literal(pattern: Pattern) -> str | None:
    """The one text that the pattern spells, if it has no wildcard and no variable."""
    if not pattern:
        return ""
    return pattern[0] if len(pattern) == 1 and isinstance(pattern[0], str) else None


def spellings(character: str) -> str:
    """The characters that equal this one when case is ignored."""
    return "".join(sorted({c for c in (character, character.lower(), character.upper()) if len(c) == 1}))


@lru_cache(maxsize=4096)
def matcher(pattern: Pattern, *, fold: bool = False, arn: bool = False) -> Callable[[str], object]:
    """Tests a whole text against a pattern without variables.

    With `arn`, a wildcard in any part but the pattern's last stays inside that part.
    """
    parts = arn_parts(pattern) if arn else [list(pattern)]
    expressions = [_expression(part, "[^:]", fold) for part in parts[:-1]]
    return re.compile(":".join([*expressions, _expression(parts[-1], ".", fold)]), re.DOTALL).fullmatch


def arn_parts(pattern: Pattern) -> list[list[Piece]]:
    parts: list[list[Piece]] = [[]]
    for piece in pattern:
        if isinstance(piece, str):
            piece, *later = piece.split(":", ARN_COLONS + 1 - len(parts))
            parts[-1].append(piece)
            parts.extend([text] for text in later)
        else:
            parts[-1].append(piece)
    return parts


def _expression(part: list[Piece], anything: str, fold: bool) -> str:
    chunks = [""]
    for piece in part:
        if piece is Wild.ANY:
            chunks.append("")
        elif isinstance(piece, Run):
            chunks[-1] += f"[{re.escape(piece.characters)}]{'*' if piece.repeated else ''}"
        elif not isinstance(piece, str):
            chunks[-1] += anything
        elif fold:
            chunks[-1] += "".join(f"[{re.escape(spellings(character))}]" for character in piece)
        else:
            chunks[-1] += re.escape(piece)
    if len(chunks) == 1:
        return chunks[0]
    # The earliest place for a chunk between two stars is always as good as any, so never go back on it.
    middle = "".join(f"(?>{anything}*?{chunk})" for chunk in chunks[1:-1])
    return f"{chunks[0]}{middle}{anything}*{chunks[-1]}"


def glob_matches(glob: str, text: str) -> bool:
    """`*` and `?` only, as in an action name."""
    head = glob.removesuffix("*")
    if "*" not in head and "?" not in head:
        return text == glob if head == glob else text.startswith(head)
    return bool(matcher(parse_pattern(glob, wildcards=True, variables=False))(text))
