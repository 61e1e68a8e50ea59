"""Conditions as Boolean formulas over one kind of question: does this key have a value of that sort?"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

from keygrove.policy.catalog import ConditionKey, condition_key, service_condition_key
from keygrove.policy.conditions import Check, Facts, Test, value_test


class Atom(NamedTuple):
    """`key` has a value: any at all, one that `test` matches, or (not `matching`) one that it does not."""

    key: str
    test: Test | None = None
    matching: bool = True


class Claim(NamedTuple):
    atom: Atom
    truth: bool = True


class All(tuple["Formula", ...]):
    __slots__ = ()


class Either(tuple["Formula", ...]):
    __slots__ = ()


Formula = bool | Claim | All | Either


def all_of(parts: Iterable[Formula]) -> Formula:
    return _join(parts, All, False)


def any_of(parts: Iterable[Formula]) -> Formula:
    return _join(parts, Either, True)


def _join(parts: Iterable[Formula], kind: type[All | Either], decisive: bool) -> Formula:
    kept: list[Formula] = []
    for part in parts:
        if part is decisive:
            return decisive
        if type(part) is kind:
            kept += part
        elif type(part) is not bool:
            kept.append(part)
    if len(kept) > 1:
        return kind(kept)
    return kept[0] if kept else not decisive


def negation(formula: Formula) -> Formula:
    if isinstance(formula, bool):
        return not formula
    if isinstance(formula, Claim):
        return Claim(formula.atom, not formula.truth)
    return (Either if isinstance(formula, All) else All)(map(negation, formula))


@lru_cache(maxsize=4096)
def key_of(key: str) -> ConditionKey:
    """A key that nobody lists is taken for one piece of text."""
    return condition_key(key) or service_condition_key(key) or ConditionKey(key, "String")


def present(key: str) -> Claim:
    return Claim(Atom(key))


def some(key: str, test: Test, matching: bool = True) -> Formula:
    if not matching:
        if key_of(key).multivalued:
            return Claim(Atom(key, test, False))
        return all_of([present(key), negation(some(key, test))])
    if test.variables and len(test.patterns) > 1:
        return any_of(some(key, value_test(test.family, test.relation, (one,))) for one in test.patterns)
    return Claim(Atom(key, test)) if test.patterns else False


def formula_of(check: Check) -> Formula:
    """The counterpart of `Check.holds`."""
    key, how, test = check.key, check.operator, check.test
    if how.family == "Null":
        wanted = {text.lower() for text in test.texts} & {"true", "false"}
        return any_of(Claim(Atom(key), text == "false") for text in sorted(wanted))
    if how.quantifier == "ForAllValues":
        return negation(some(key, test, how.negated))
    if how.quantifier == "ForAnyValue":
        holds = some(key, test, not how.negated)
    elif how.negated:
        return negation(some(key, test))
    else:
        holds = some(key, test)
    return any_of([holds, negation(present(key))]) if how.if_exists else holds


def simplified(formula: Formula, known: Facts, chosen: Mapping[Atom, bool]) -> Formula:
    """With the `known` keys' values and the `chosen` atoms' truth filled in."""
    if isinstance(formula, Claim):
        atom, truth = formula
        key, test, matching = atom
        if test is not None and test.variables:
            test = test.given(known)
            if matching and not test.patterns:
                return not truth
            atom = Atom(key, test, matching)
            formula = Claim(atom, truth)
        values = known.get(key)
        if values is not None:
            if test is None or not values:
                return bool(values) == truth
            if not test.variables:
                return (matching in map(test.matches, values)) == truth
        decided = chosen.get(atom)
        return formula if decided is None else decided == truth
    if isinstance(formula, bool):
        return formula
    parts = (simplified(part, known, chosen) for part in formula)
    return all_of(parts) if isinstance(formula, All) else any_of(parts)
