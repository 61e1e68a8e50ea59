"""YAML as plain data that remembers its lines, with every scalar kept as the text that was typed.

YAML's own typing would read the account 012345678901 as a number and a tenant called `no` as false. The
schema decides what is a number instead.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Final, NoReturn

import yaml

from keygrove.errors import Fault, InvalidFileError

MAX_BYTES: Final = 32 << 20
MAX_DEPTH: Final = 32
#: Counted with aliases expanded, which is what stops an alias bomb.
MAX_VALUES: Final = 3_000_000
#: An alias stands for shared settings. A bomb is aliases of aliases, and passes this long before MAX_VALUES.
MAX_ALIASED_VALUES: Final = 50_000

Location = tuple[str | int, ...]

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "bool", "map", "seq", "merge"))}


class Map(dict[str, Any]):
    __slots__ = ("lines",)
    lines: dict[str, int]


class Items(list[Any]):
    __slots__ = ("lines",)
    lines: dict[int, int]


@dataclass
class Document:
    file: str
    data: Any = None
    #: Mistakes that did not stop the reading, such as duplicate keys.
    faults: list[Fault] = field(default_factory=list)

    def line(self, location: Location) -> int:
        """The line of the deepest part of `location` that is in the file."""
        node, line = self.data, 1
        for step in location:
            if step in getattr(node, "lines", ()):
                node, line = node[step], node.lines[step]
            elif step != 0:  # the schema reads one item written alone as a list of one
                break
        return line

    def fault(self, location: Location, message: str, fix: str) -> Fault:
        return Fault(self.file, self.line(location), message, fix)


def read_document(text: str, file: str) -> Document:
    document = Document(file)
    try:
        document.data = _Reader(yaml.parse(text, Loader=_LOADER), document).read()
    except yaml.YAMLError as error:
        raise InvalidFileError([*document.faults, _syntax_fault(error, text, file)]) from error
    return document


def _syntax_fault(error: yaml.YAMLError, text: str, file: str) -> Fault:
    if isinstance(error, yaml.reader.ReaderError):
        found = yaml.reader.Reader.NON_PRINTABLE.search(text)
        line = text.count("\n", 0, found.start() if found else 0) + 1
        return Fault(file, line, "this line holds a control character", "remove it")
    mark = getattr(error, "problem_mark", None)
    line = mark.line + 1 if mark else 1
    source = "".join(text.split("\n")[line - 1 : line])
    indent = source[: len(source) - len(source.lstrip())]
    if indent.strip(" \r"):
        return Fault(file, line, f"this line is indented with {indent.strip(' ')[0]!a}", "indent with spaces")
    # The parser may notice a line too late.
    for number, nearby in enumerate(text.split("\n")[max(line - 2, 0) : line], max(line - 1, 1)):
        if "\xa0" in nearby.partition("#")[0]:
            return Fault(file, number, "this line holds a no-break space", "retype it as a plain space")
    if source.startswith("```"):
        return Fault(file, line, "this is a Markdown fence", "remove it, and the closing one")
    if source.startswith(("<<<<<<<", "=======", ">>>>>>>")):
        return Fault(file, line, "this is a merge conflict marker", "finish the merge")
    return Fault(
        file,
        line,
        f"this is not valid YAML: {getattr(error, 'problem', error)}",
        "check the indentation and brackets here and just above, and quote values that hold `{`, `:` or `#`",
    )


class _Reader:
    def __init__(self, events: Iterator[Any], document: Document) -> None:
        self._events = events
        self._document = document
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0

    def read(self) -> Any:
        data = None
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self._node(next(self._events), 0)
                if value and data:
                    self._refuse(event, "a second YAML document starts here", "remove the `---`")
                data = data or value
        return data

    def _node(self, event: Any, depth: int) -> Any:
        before = self._values
        if isinstance(event, yaml.AliasEvent):
            value = self._alias(event)
        else:
            self._values += 1
            if event.tag not in _TAGS:
                self._report(event, f"the YAML tag {event.tag!r} means nothing here", "remove it")
            if depth > MAX_DEPTH:
                self._refuse(event, f"values are nested more than {MAX_DEPTH} deep", "check the brackets")
            if isinstance(event, yaml.ScalarEvent):
                value = event.value
            elif isinstance(event, yaml.MappingStartEvent):
                value = self._mapping(depth + 1)
            else:
                value = self._sequence(depth + 1)
            if event.anchor:
                self._anchors[event.anchor] = value, self._values - before
        if self._values > MAX_VALUES:
            self._refuse(
                event,
                f"with its aliases expanded, the file passes the limit of {MAX_VALUES:,} values",
                "use fewer aliases, or give each environment a file of its own",
            )
        return value

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            self._refuse(
                event,
                f"the alias *{event.anchor} refers to no finished anchor above it",
                f"define &{event.anchor} first, or quote the value",
            )
        value, size = self._anchors[event.anchor]
        if size > MAX_ALIASED_VALUES:
            self._refuse(
                event,
                f"the alias *{event.anchor} expands past the limit of {MAX_ALIASED_VALUES:,} values",
                "use aliases for shared settings, not for aliases of aliases",
            )
        self._values += size
        return value

    def _sequence(self, depth: int) -> Items:
        items = Items()
        items.lines = {}
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            items.lines[len(items)] = event.start_mark.line + 1
            items.append(self._node(event, depth))
        return items

    def _mapping(self, depth: int) -> Map:
        mapping = Map()
        mapping.lines = {}
        merged: list[Map] = []
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            key = self._node(event, depth)
            value_event = next(self._events)
            value = self._node(value_event, depth)
            if not isinstance(key, str):
                self._report(event, "a key here is a list or a mapping", "quote values that begin with `{`")
            elif key == "<<" and _is_plain(event):
                merged += self._merged(event, value)
            elif key in mapping:
                self._report(
                    event,
                    f"duplicate key {key!r}: it is already set on line {mapping.lines[key]}",
                    "keep one of the two, or merge them",
                )
            else:
                mapping[key] = None if _is_plain(value_event) and value in _NULLS else value
                mapping.lines[key] = event.start_mark.line + 1
        for source in merged:
            for key in source.keys() - mapping.keys():
                mapping.lines[key] = source.lines[key]
            mapping.update({key: value for key, value in source.items() if key not in mapping})
        return mapping

    def _merged(self, event: Any, value: Any) -> list[Map]:
        sources = value if isinstance(value, Items) else [value]
        if all(isinstance(source, Map) for source in sources):
            return sources
        self._report(event, "`<<` merges only mappings", "point it at an anchor on a mapping")
        return []

    def _report(self, event: Any, message: str, fix: str) -> None:
        self._document.faults.append(Fault(self._document.file, event.start_mark.line + 1, message, fix))

    def _refuse(self, event: Any, message: str, fix: str) -> NoReturn:
        self._report(event, message, fix)
        raise InvalidFileError(self._document.faults)


def _is_plain(event: Any) -> bool:
    return isinstance(event, yaml.ScalarEvent) and not event.style and event.tag is None
