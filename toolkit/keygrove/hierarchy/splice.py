"""The least change to a YAML text that makes it mean what is wanted.

A node that an alias shares is never edited. A small mapping is put under a merge key instead, with the
changes beside it; anything else is refused.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from keygrove.errors import Fault, InvalidFileError
from keygrove.hierarchy.layout import MERGE, Entry, Layout, Node, spell

_WIDTH = 100
_GAP = r"(?:\s|#[^\r\n]*+)*+"
_COMMA = re.compile(_GAP + ",")
_COLON = re.compile(_GAP + ":")
_REST_OF_LINE = re.compile(r"[ \t]*,?[ \t]*(?:#.*)?")
_ABSENT = object()

#: A member to add, or with no name an item.
_New = tuple[str | None, Any]


def rewritten(layout: Layout, wanted: dict[str, Any], file: str) -> str:
    splicer = _Splicer(layout, file)
    splicer.reconcile(Entry(None, layout.root), layout.root, wanted)
    pieces, position = [], 0
    for start, end, text in sorted(splicer.splices, key=lambda splice: splice[:2]):
        pieces += [layout.text[position:start], text]
        position = max(position, end)
    return "".join([*pieces, layout.text[position:]])


class _Splicer:
    def __init__(self, layout: Layout, file: str) -> None:
        self.splices: list[tuple[int, int, str]] = []
        self._layout = layout
        self._text = layout.text
        self._file = file
        root = layout.root
        self._json = root.flow and self._text[root.entries[0].start] == '"'
        nested = (e.value for e in root.entries if e.value.kind == "mapping" and not e.value.flow)
        column = layout.column(root.entries[0].start)
        self._step = next((layout.column(node.entries[0].start) - column for node in nested), 2)

    def reconcile(self, entry: Entry, parent: Node, wanted: Any) -> None:
        node = entry.value
        present = node.data()
        if present == wanted:
            return
        if node.kind == "alias" and isinstance(wanted, dict) and present and set(present) <= set(wanted):
            self._inherit(entry, parent, _changes(present, wanted))
        elif node.kind == "mapping" and isinstance(wanted, dict) and node.users:
            changes = _changes(present, wanted)
            if all(user and changes.keys() <= user.own.keys() for user in node.users):
                self._mapping(entry, parent, wanted)
            elif any(isinstance(value, dict) for value in present.values()):
                self._refuse(node)
            else:
                self._inherit(entry, parent, changes)
        elif node.kind == "mapping" and isinstance(wanted, dict):
            self._mapping(entry, parent, wanted)
        elif node.kind == "sequence" and isinstance(wanted, list) and not node.users:
            self._sequence(entry, parent, wanted)
        else:
            self._replace(entry, parent, wanted)

    def _mapping(self, entry: Entry, parent: Node, wanted: dict[str, Any]) -> None:
        node = entry.value
        own, inherited = node.own, node.inherited
        dropped = [member for name, member in own.items() if name not in wanted]
        if lost := inherited.keys() - wanted.keys():
            merges = [member for member in node.entries if member.name == MERGE]
            if any(inner.users for merge in merges for inner in merge.value.within()):
                wanted = wanted | dict.fromkeys(sorted(lost))
                dropped = [member for member in dropped if member.name not in lost]
            else:
                dropped, inherited = dropped + merges, {}
        added: list[_New] = [
            (name, value)
            for name, value in wanted.items()
            if name not in own and inherited.get(name, _ABSENT) != value
        ]
        kept = [(member, wanted[name]) for name, member in own.items() if name in wanted]
        self._container(entry, parent, wanted, kept, dropped, added)

    def _sequence(self, entry: Entry, parent: Node, wanted: list[Any]) -> None:
        items = entry.value.entries
        if len(items) == len(wanted):
            self._container(entry, parent, wanted, list(zip(items, wanted, strict=True)), [], [])
            return
        dropped, matched = [], 0
        for item in items:
            if wanted[matched : matched + 1] == [item.value.data()]:
                matched += 1
            else:
                dropped.append(item)
        self._container(entry, parent, wanted, [], dropped, [(None, value) for value in wanted[matched:]])

    def _container(
        self,
        entry: Entry,
        parent: Node,
        wanted: Any,
        kept: Sequence[tuple[Entry, Any]],
        dropped: Sequence[Entry],
        added: Sequence[_New],
    ) -> None:
        node = entry.value
        emptied = len(dropped) == len(node.entries) and (node.flow or not added)
        # In `- name: value`, the first member shares its line with the dash.
        if emptied or (not node.flow and entry.key is None and node.entries[0] in dropped):
            self._replace(entry, parent, wanted)
            return
        for member, value in kept:
            self.reconcile(member, node, value)
        for member in dropped:
            self._release(member.value)
        if node.flow:
            self._flow(node, set(dropped), added)
            return
        for member in dropped:
            self._drop_lines(self._first(member), member.value.end)
        column = self._layout.column(self._first(node.entries[0]))
        styles = {e.value.flow for e in node.entries if e.value.kind == "mapping" and e.value.entries}
        lines = (line for new in added for line in self._block(*new, column, compact=styles != {False}))
        self._insert(self._below(node.end, column), list(lines))

    def _flow(self, node: Node, dropped: set[Entry], added: Sequence[_New]) -> None:
        last = node.entries[-1]
        survivor = next(member for member in reversed(node.entries) if member not in dropped)
        comma = _COMMA.match(self._text, last.value.end)
        texts = [self._inline(*new) for new in added]
        for member in node.entries:
            if member in dropped:
                self._drop_flow_entry(member, after_survivor=member.start > survivor.start)
        if not self._alone(last):
            self._put(last.value.end, last.value.end, "".join(f", {text}" for text in texts))
            return
        if texts and survivor is last and not comma:
            self._put(last.value.end, last.value.end, ",")
        elif not texts and not comma and (spare := _COMMA.match(self._text, survivor.value.end)):
            self._put(spare.end() - 1, spare.end(), "")
        indent = " " * self._layout.column(last.start)
        lines = [f"{indent}{text}{',' if comma or text is not texts[-1] else ''}" for text in texts]
        self._insert(self._layout.line(last.value.end)[1], lines)

    def _drop_flow_entry(self, member: Entry, *, after_survivor: bool) -> None:
        start, end = member.start, member.value.end
        if self._alone(member):
            self._drop_lines(start, end)
        elif after_survivor:
            self._put(self._text.rindex(",", 0, start), end, "")
        elif comma := _COMMA.match(self._text, end):
            self._put(start, comma.end() + (self._text[comma.end()] == " "), "")

    def _replace(self, entry: Entry, parent: Node, wanted: Any) -> None:
        node = entry.value
        self._release(node)
        if parent.flow or entry.key is None:
            start = entry.key.end if entry.key else node.start
            self._put(start, node.end, (": " if entry.key else "") + self._inline(None, wanted))
            return
        colon = self._after_colon(entry.key)
        first, *rest = self._block("", wanted, self._layout.column(entry.start), compact=True)
        head, line_end = first.split(":", 1)[1], self._layout.line(colon)[1]
        if node.end <= line_end:
            self._put(colon, max(node.end, colon), head)
        else:
            # A comment beside the name is about the name, and stays.
            remark = re.search(r"[ \t]+#.*", self._text[colon:line_end])
            self._put(colon, self._layout.line(node.end)[1], head + (remark[0] if remark else ""))
        self._insert(self._layout.line(node.end)[1], rest)

    def _inherit(self, entry: Entry, parent: Node, changes: dict[str, Any]) -> None:
        """Put the node, as it is, under a merge key, and the changes beside it."""
        node = entry.value
        if node.kind == "alias" or node.flow:
            self._put(node.start, node.start, f"{{{MERGE}: ")
            self._put(node.end, node.end, "".join(f", {self._inline(*new)}" for new in changes.items()) + "}")
            return
        if entry.key is None:
            self._refuse(node)
        column = self._layout.column(node.entries[0].start)
        colon = self._after_colon(entry.key)
        self._put(colon, node.start, f"{self._layout.newline}{' ' * column}{MERGE}: ")
        for step in range(self._layout.line_number(node.end) - self._layout.line_number(node.start)):
            start, end = self._layout.line(node.start, step + 1)
            self._put(start, start, " " * self._step if end > start else "")
        lines = [line for new in changes.items() for line in self._block(*new, column, compact=True)]
        self._insert(self._layout.line(node.end)[1], lines)

    def _inline(self, name: str | None, value: Any) -> str:
        text = spell(value, in_flow=True, json=self._json)
        return text if name is None else f"{spell(name, json=self._json)}: {text}"

    def _block(self, name: str | None, value: Any, column: int, *, compact: bool) -> Iterator[str]:
        """`compact` keeps a short mapping on one line."""
        indent = " " * column
        if name is None:
            yield f"{indent}- {spell(value)}"
            return
        line = f"{indent}{spell(name)}: {spell(value)}"
        fits = len(line) <= _WIDTH
        if isinstance(value, dict) and value:
            fits = fits and compact and not any(isinstance(member, dict) for member in value.values())
        if fits or not isinstance(value, dict | list):
            yield line
            return
        yield f"{indent}{spell(name)}:"
        for key, member in value.items() if isinstance(value, dict) else ((None, item) for item in value):
            yield from self._block(key, member, column + self._step, compact=compact)

    def _first(self, member: Entry) -> int:
        """Where an entry of a block begins: at its key, or at the dash before an item."""
        offset = member.start
        while member.key is None:
            start, end = self._layout.line(offset)
            if self._text[start:end].lstrip().startswith("-"):
                return self._text.index("-", start)
            offset = start - 1
        return offset

    def _after_colon(self, key: Node) -> int:
        colon = _COLON.match(self._text, key.end)
        return colon.end() if colon else key.end

    def _alone(self, member: Entry) -> bool:
        before = self._text[self._layout.line(member.start)[0] : member.start]
        after = self._text[member.value.end : self._layout.line(member.value.end)[1]]
        return not before.strip() and _REST_OF_LINE.fullmatch(after) is not None

    def _below(self, offset: int, column: int) -> int:
        """The end of the line, or of the comments under it that are indented further than `column`."""
        end = self._layout.line(offset)[1]
        while end < len(self._text):
            line = self._text[slice(*self._layout.line(end, 1))]
            if not line.lstrip().startswith("#") or line.index("#") <= column:
                break
            end = self._layout.line(end, 1)[1]
        return end

    def _drop_lines(self, start: int, end: int) -> None:
        # With the break before them and not the one after, which a file's last line may lack.
        self._put(self._layout.line(start, -1)[1], self._layout.line(end)[1], "")

    def _insert(self, line_end: int, lines: Sequence[str]) -> None:
        self._put(line_end, line_end, "".join(self._layout.newline + line for line in lines))

    def _put(self, start: int, end: int, text: str) -> None:
        self.splices.append((start, end, text))

    def _release(self, node: Node) -> None:
        for inner in node.within():
            if inner.users:
                self._refuse(inner)

    def _refuse(self, node: Node) -> NoReturn:
        fault = Fault(
            self._file,
            self._layout.line_number(node.start),
            f"this edit would change &{node.anchor}, and with it whatever uses *{node.anchor}",
            f"define &{node.anchor} under a top-level `x-shared:` key, and write *{node.anchor} here",
        )
        raise InvalidFileError([fault])


def _changes(present: dict[str, Any], wanted: dict[str, Any]) -> dict[str, Any]:
    """The members that differ. An inherited one cannot be removed, but a blank one means the default."""
    changed = {name: value for name, value in wanted.items() if present.get(name, _ABSENT) != value}
    return changed | {name: None for name in present if name not in wanted}
