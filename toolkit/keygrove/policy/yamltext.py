"""YAML read as JSON values, with lines and duplicate keys, and CloudFormation's short tags spelled out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Final

import yaml

from keygrove.policy.jsontext import MAX_DEPTH, Duplicate, Pointer, UnreadableError

#: Counted with aliases expanded, since a few lines of aliases can stand for billions of values.
MAX_VALUES: Final = 1_000_000

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
# Other plain scalars stay text: YAML would make a date of 2012-10-17, and drop an account's leading zero.
_WORDS: Final = {"": None, "~": None, "null": None, "true": True, "false": False}


@dataclass(frozen=True)
class YamlText:
    value: Any
    duplicates: tuple[Duplicate, ...]
    _lines: Mapping[Pointer, int]

    def line(self, pointer: Pointer) -> int:
        while pointer and pointer not in self._lines:
            pointer = pointer[:-1]
        return self._lines.get(pointer, 1)


def parse_yaml(text: str, name: str) -> YamlText:
    builder = _Builder(yaml.parse(text, Loader=_LOADER), name)
    try:
        value = builder.document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise UnreadableError(
            name, line, f"this is not valid YAML: {_cause(text, line) or error.problem}."
        ) from error
    except yaml.YAMLError as error:
        raise UnreadableError(name, 1, "this is not valid YAML: it holds a control character.") from error
    return YamlText(value, tuple(builder.duplicates), builder.lines)


def _cause(text: str, line: int) -> str | None:
    """Names the slips that cannot be seen, or that come with pasting."""
    written = "".join(text.split("\n")[max(line - 2, 0) : line])
    slips = {
        "```": "it is inside a Markdown fence",
        "\u00a0": "it has a no-break space",
        "\t": "it has a tab",
    }
    return next((cause for mark, cause in slips.items() if mark in written), None)


def _line(event: yaml.Event) -> int:
    return event.start_mark.line + 1 if event.start_mark else 1


class _Builder:
    """Builds from events, so that the limits apply before anything large or deep exists."""

    def __init__(self, events: Iterator[yaml.Event], name: str) -> None:
        self.lines: dict[Pointer, int] = {}
        self.duplicates: list[Duplicate] = []
        self._events = events
        self._name = name
        self._anchors: dict[str | None, tuple[Any, int]] = {}
        self._values = 0

    def document(self) -> Any:
        documents: list[Any] = []
        for event in self._events:
            if isinstance(event, yaml.NodeEvent) and (value := self._value(event, ())) is not None:
                if documents:
                    raise self._refuse(event, "a second YAML document begins here; give each its own file")
                documents.append(value)
        return documents[0] if documents else None

    def _value(self, event: yaml.NodeEvent, pointer: Pointer) -> Any:
        if len(pointer) > MAX_DEPTH:
            raise self._refuse(event, f"values are nested deeper than the limit of {MAX_DEPTH}")
        self.lines.setdefault(pointer, _line(event))
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._refuse(event, f"the alias *{event.anchor} has no anchor before it")
            value, size = self._anchors[event.anchor]
            self._count(event, size)
            return value
        before = self._values
        self._count(event, 1)
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.style or event.tag else _WORDS.get(event.value.lower(), event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, (*pointer, index)) for index, item in enumerate(self._children())]
        else:
            value = self._mapping(pointer)
        tag = getattr(event, "tag", None) or ""
        if tag.startswith("!") and tag != "!":
            value = {tag[1:] if tag in ("!Ref", "!Condition") else f"Fn::{tag[1:]}": value}
        if event.anchor:
            self._anchors[event.anchor] = (value, self._values - before)
        return value

    def _mapping(self, pointer: Pointer) -> dict[str, Any]:
        members: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        children = self._children()
        for event in children:
            if not isinstance(event, yaml.ScalarEvent):
                raise self._refuse(event, "a key must be plain text")
            key = event.value
            self.lines[(*pointer, key)] = _line(event)
            if key in members:
                self.duplicates.append(Duplicate((*pointer, key), _line(event)))
            value = self._value(next(children), (*pointer, key))
            sources = value if isinstance(value, list) else [value]
            if key == "<<" and all(isinstance(source, dict) for source in sources):
                for source in sources:
                    merged = source | merged
            else:
                members[key] = value
        return merged | members

    def _children(self) -> Iterator[yaml.NodeEvent]:
        while isinstance(event := next(self._events), yaml.NodeEvent):
            yield event

    def _count(self, event: yaml.Event, values: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise self._refuse(event, f"the file holds more than the limit of {MAX_VALUES:,} values")

    def _refuse(self, event: yaml.Event, problem: str) -> UnreadableError:
        return UnreadableError(self._name, _line(event), f"{problem}.")
