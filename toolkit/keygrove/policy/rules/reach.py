"""Whether some request of an actor gets through a policy. The answer is exact, or raises `Undecided`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

from keygrove.policy.conditions import Facts, check_of
from keygrove.policy.facts import CONTEXT, CONTEXT_KEYS
from keygrove.policy.model import Condition
from keygrove.policy.rules.actors import Actor, Conjunction
from keygrove.policy.rules.target import Entry, Target


def telling_actions(target: Target, actions: frozenset[str]) -> Iterator[str]:
    """One action from each group that the policy treats alike, so that asking about it answers for all."""
    groups = [actions] if actions else []
    for divider in target.dividers:
        groups = [part for group in groups for part in (group & divider, group - divider) if part]
    # Decrypt makes the plainest example.
    return iter(sorted((min(group, key=_example_order) for group in groups), key=_example_order))


def _example_order(action: str) -> tuple[bool, str]:
    return action != "kms:decrypt", action


def remaining(target: Target, entry: Entry, actor: Actor, action: str) -> Conjunction | None:
    """What a request must still meet for the statement to apply; None if nothing can make it apply."""
    admission = actor.admission(entry.statement) if action in entry.actions else None
    if admission is None:
        return None
    rest = list(admission)
    for condition in entry.statement.conditions:
        check = check_of(condition, target.has_variables)
        if not target.carries(action, condition.key):
            holds = check.holds({})
        elif check.key in actor.facts and actor.facts.keys() >= check.test.variables:
            holds = check.holds(actor.facts)
        else:
            rest.append(condition if target.has_variables else _without_variables(condition))
            continue
        if not holds:
            return None
    return tuple(rest)


def _without_variables(condition: Condition) -> Condition:
    return Condition(
        condition.operator, condition.key, tuple(v.replace("${", "${$}{") for v in condition.values)
    )


def applying(target: Target, entries: Iterable[Entry], actor: Actor, action: str) -> list[Conjunction]:
    rests = (remaining(target, entry, actor, action) for entry in entries)
    return [rest for rest in rests if rest is not None]


def is_allowed(
    target: Target,
    allow: Entry,
    actor: Actor,
    action: str,
    *,
    denies: Iterable[Entry] | None = None,
    where: Conjunction = (),
    unless: Sequence[Conjunction] = (),
) -> bool:
    """Whether the statement applies to some request that no Deny stops and that meets the further terms."""
    rest = remaining(target, allow, actor, action)
    if rest is None:
        return False
    stopped = applying(target, target.denies if denies is None else denies, actor, action)
    return is_possible(actor, (*rest, *where), (*stopped, *unless))


def is_possible(actor: Actor, where: Conjunction, unless: tuple[Conjunction, ...]) -> bool:
    if () in unless:
        return False
    if not where and not unless:
        return True
    checks = [check_of(condition) for group in (where, *unless) for condition in group]
    keys = {check.key for check in checks}.union(*(check.test.variables for check in checks))
    known = [_stated(key, values) for key, values in actor.facts.items() if key in keys]
    known += [condition for condition in actor.where if condition.key.lower() in keys]
    barred = [group for group in actor.unless if group[0].key.lower() in keys]
    return _is_satisfiable((*where, *known), (*unless, *barred))


def _stated(key: str, values: tuple[str, ...]) -> Condition:
    return Condition("StringEquals", key, values) if values else Condition("Null", key, ("true",))


@lru_cache(maxsize=4096)
def _is_satisfiable(where: Conjunction, unless: tuple[Conjunction, ...]) -> bool:
    guess = _guess(where, unless)
    if all(check_of(c).holds(guess) for c in where) and not any(
        all(check_of(c).holds(guess) for c in group) for group in unless
    ):
        return True
    # Most policies never get here, and so never pay for importing the solver.
    from keygrove.policy.solving.solver import find_values

    return find_values(where, unless) is not None


def _guess(where: Conjunction, unless: tuple[Conjunction, ...]) -> Facts:
    """The obvious request: the first value that each condition asks for. A pattern matches its own text."""
    wanted = [(condition, True) for condition in where] + [(c, False) for group in unless for c in group]
    facts: dict[str, tuple[str, ...]] = {}
    for condition, must_hold in wanted:
        check = check_of(condition)
        if check.operator.family != "Null" and check.operator.negated != must_hold and condition.values:
            if check.key not in facts or "*" in facts[check.key][0]:
                facts[check.key] = condition.values[:1]
            for variable in check.test.variables:
                facts.setdefault(variable, condition.values[:1])
    for condition in where:
        if condition.operator == "Null" and condition.values == ("false",):
            facts.setdefault(condition.key.lower(), ("?",))
    names = {c.key.lower(): c.key[len(CONTEXT) :] for c, _ in wanted if c.key.lower().startswith(CONTEXT)}
    return {
        "aws:securetransport": ("true",),
        **dict.fromkeys(("aws:currenttime", "aws:epochtime"), ("0",)),
        **facts,
        "aws:viaawsservice": ("true" if "kms:viaservice" in facts else "false",),
        CONTEXT_KEYS: tuple(name for key, name in names.items() if key in facts),
    }
