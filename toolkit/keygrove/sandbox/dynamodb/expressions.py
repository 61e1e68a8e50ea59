"""Condition, update and projection expressions, on top-level attributes."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, TypeVar

from keygrove.sandbox.dynamodb.records import Attributes
from keygrove.sandbox.refusal import Refusal, invalid, not_simulated

Value = dict[str, Any]
Operand = Callable[[Attributes], Value | None]
Test = Callable[[Attributes], bool]
T = TypeVar("T")

_TOKEN = re.compile(r"[#:]?\w+|<>|<=|>=|\S")
_LONGEST = 4096
_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
#: Of DynamoDB's several hundred reserved words, those that a key store's attributes might be called.
_RESERVED = {"collection", "data", "format", "key", "name", "state", "status", "time", "type", "value"}


def _comparable(value: Value | None) -> tuple[str, Any]:
    kind, content = next(iter((value or {"": None}).items()))
    if kind in ("SS", "NS", "BS"):
        return kind, frozenset(content)
    return kind, Decimal(content) if kind == "N" else content


def _compare(symbol: str, left: Value | None, right: Value | None) -> bool:
    (kind, first), (other_kind, second) = _comparable(left), _comparable(right)
    if symbol in _ORDER:
        return kind == other_kind and kind in ("S", "N", "B") and bool(_ORDER[symbol](first, second))
    return (bool(kind) and (kind, first) == (other_kind, second)) == (symbol == "=")


def _begins_with(whole: Value | None, start: Value | None) -> bool:
    (kind, first), (other_kind, second) = _comparable(whole), _comparable(start)
    return kind == other_kind and kind in ("S", "B") and bool(first.startswith(second))


class Expressions:
    """The expressions of one request, which share its placeholders."""

    def __init__(self, names: Mapping[str, str] | None, values: Attributes | None) -> None:
        self._placeholders: dict[str, Any] = {**(names or {}), **(values or {})}
        self._unused = set(self._placeholders)
        self._tokens: list[str] = []
        #: Every attribute named so far.
        self.attributes: set[str] = set()
        #: The attributes tested with `=` against a value.
        self.equalities: Attributes = {}

    def condition(self, text: str | None) -> Test:
        return self._parse(text, self._either) if text is not None else lambda item: True

    def key_condition(self, text: str, key_names: list[str]) -> tuple[str, Test]:
        """The partition to read, and the test of its items. Call this first."""
        test = self.condition(text)
        partition = self.equalities.get(key_names[0], {}).get("S")
        if (
            not partition
            or self.attributes - set(key_names)
            or re.search(r"(?i)(?<![#:\w])(or|not|in)\b|<>", text)
        ):
            raise invalid(
                f"A key condition is {key_names[0]} = :value and, optionally, one test of the sort key."
            )
        return partition, test

    def projection(self, text: str | None) -> Callable[[Attributes], Attributes]:
        if text is None:
            return lambda item: item
        names = self._parse(text, lambda: self._several(self._attribute))
        return lambda item: {name: item[name] for name in names if name in item}

    def update(self, text: str | None) -> dict[str, Operand | None]:
        """The new value of each attribute that changes; None removes it."""
        return self._parse(text, self._clauses) if text is not None else {}

    def check_all_used(self) -> None:
        if self._unused:
            raise invalid(
                f"Names or values provided are unused in expressions: {', '.join(sorted(self._unused))}"
            )

    def _parse(self, text: str, rule: Callable[[], T]) -> T:
        self._tokens = _TOKEN.findall(text)[::-1]
        try:
            if len(text.encode()) > _LONGEST:
                raise invalid(f"An expression can be at most {_LONGEST} bytes.")
            result = rule()
        except RecursionError:
            raise invalid("The expression is nested too deeply.") from None
        if self._tokens:
            raise self._syntax_error()
        return result

    def _syntax_error(self) -> Refusal:
        token = self._peek()
        if token in (".", "[", "(", "+", "-") or token.upper() in ("ADD", "DELETE"):
            return not_simulated(
                f"expressions with nested paths, arithmetic, sets or this function, at {token!r}"
            )
        return invalid(f"Invalid expression: Syntax error; token: {token or '<EOF>'!r}")

    def _peek(self) -> str:
        return self._tokens[-1] if self._tokens else ""

    def _accept(self, word: str) -> bool:
        return self._peek().lower() == word and bool(self._tokens.pop())

    def _expect(self, word: str) -> None:
        if not self._accept(word):
            raise self._syntax_error()

    def _several(self, rule: Callable[[], T], separator: str = ",") -> list[T]:
        found = [rule()]
        while self._accept(separator):
            found.append(rule())
        return found

    def _bracketed(self, rule: Callable[[], T]) -> T:
        self._expect("(")
        result = rule()
        self._expect(")")
        return result

    def _placeholder(self) -> Any:
        if (token := self._tokens.pop()) not in self._placeholders:
            raise invalid(f"An expression uses {token}, which is not defined.")
        self._unused.discard(token)
        return self._placeholders[token]

    def _attribute(self) -> str:
        if not re.match(r"#\w|[A-Za-z]", self._peek()):
            raise self._syntax_error()
        if self._peek().lower() in _RESERVED:
            raise invalid(f"Invalid expression: Attribute name is a reserved keyword: {self._peek()}")
        name = str(self._placeholder()) if self._peek().startswith("#") else self._tokens.pop()
        self.attributes.add(name)
        return name

    def _operand(self) -> Operand:
        if self._peek().startswith(":"):
            value: Value = self._placeholder()
            return lambda item: value
        name = self._attribute()
        return lambda item: item.get(name)

    def _either(self) -> Test:
        alternatives = self._several(lambda: self._several(self._test, "and"), "or")
        return lambda item: any(all(test(item) for test in tests) for tests in alternatives)

    def _test(self) -> Test:
        if self._accept("not"):
            negated = self._test()
            return lambda item: not negated(item)
        if self._peek() == "(":
            return self._bracketed(self._either)
        if self._peek() in ("attribute_exists", "attribute_not_exists"):
            wanted = self._tokens.pop() == "attribute_exists"
            name = self._bracketed(self._attribute)
            return lambda item: (name in item) == wanted
        if self._accept("begins_with"):
            operands = self._bracketed(lambda: self._several(self._operand))
            if len(operands) != 2:
                raise invalid("begins_with takes two operands.")
            return lambda item: _begins_with(operands[0](item), operands[1](item))
        return self._comparison()

    def _comparison(self) -> Test:
        written, left = self._peek(), self._operand()
        if self._accept("between"):
            low = self._operand()
            self._expect("and")
            high = self._operand()
            return lambda item: (
                _compare(">=", left(item), low(item)) and _compare("<=", left(item), high(item))
            )
        if self._accept("in"):
            choices = self._bracketed(lambda: self._several(self._operand))
            return lambda item: any(_compare("=", left(item), choice(item)) for choice in choices)
        if self._peek() not in ("=", "<>", *_ORDER):
            raise self._syntax_error()
        symbol, right = self._tokens.pop(), self._operand()
        if symbol == "=" and not written.startswith(":") and (value := right({})):
            self.equalities[self._placeholders.get(written, written)] = value
        return lambda item: _compare(symbol, left(item), right(item))

    def _assignment(self) -> tuple[str, Operand | None]:
        name = self._attribute()
        self._expect("=")
        return name, self._operand()

    def _clauses(self) -> dict[str, Operand | None]:
        changes: list[tuple[str, Operand | None]] = []
        while self._tokens or not changes:
            if self._accept("remove"):
                changes += [(name, None) for name in self._several(self._attribute)]
            else:
                self._expect("set")
                changes += self._several(self._assignment)
        if len(dict(changes)) < len(changes):
            raise invalid("Invalid UpdateExpression: Two document paths overlap with each other.")
        return dict(changes)
