"""Values that are not known until deploy. They stand in a policy as marked text, which no rule judges.

The marks lie outside Latin-1, so KMS would refuse any real policy that held them.
"""

from __future__ import annotations

import re
from typing import Final

#: Stands for `AWS::AccountId` where no account was given: the key's owner, whichever account that is.
OWN_ACCOUNT: Final = "000000000001"

_OPEN, _CLOSE = "\ue000", "\ue001"
_MARKED = re.compile(f"{_OPEN}[^{_CLOSE}]*{_CLOSE}")
_NOT_PLAIN = re.compile(r"[^A-Za-z0-9 ._-]+")


def unknown(description: str) -> str:
    return f"{_OPEN}{_NOT_PLAIN.sub('.', description)}{_CLOSE}"


def is_unknown(text: str) -> bool:
    """Whether any part of the text is unknown."""
    return _OPEN in text


def unknowns_in(value: object) -> list[str]:
    """The unknown parts of a JSON value, each once."""
    if isinstance(value, str):
        return _MARKED.findall(value)
    parts = [*value, *value.values()] if isinstance(value, dict) else value if isinstance(value, list) else []
    return list(dict.fromkeys(found for part in parts for found in unknowns_in(part)))


def readable(text: str) -> str:
    return text.replace(_OPEN, "<").replace(_CLOSE, ">").replace(OWN_ACCOUNT, "<AWS::AccountId>")


def without_unknowns(text: str) -> str:
    return _MARKED.sub("", text)
