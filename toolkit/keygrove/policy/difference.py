"""The access that one set of policies gives and another does not: by meaning, and in words."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from keygrove.policy.catalog import key_actions, spelled
from keygrove.policy.evaluate import RESOURCE, Access, terms_of
from keygrove.policy.model import Condition, Grant, Policy, Request, Statement
from keygrove.policy.principals import find_caller, named_callers
from keygrove.policy.solver import Requests, Undecided, find_request, find_values
from keygrove.policy.words import listed

Direction = Literal["added", "removed", "unknown"]

_ACTION = "action"
_SIGNS = {"added": "+", "removed": "-", "unknown": "?"}


@dataclass(frozen=True)
class Change:
    """`principal` is None for callers that no policy names, and for a change to an IAM policy as a whole."""

    direction: Direction
    sentence: str
    principal: str | None = None
    actions: tuple[str, ...] = ()
    example: Request | None = None

    def __str__(self) -> str:
        return f"{_SIGNS[self.direction]} {self.sentence}"


def key_policy_changes(
    old: Policy,
    new: Policy,
    key_arn: str,
    *,
    old_grants: Sequence[Grant] = (),
    new_grants: Sequence[Grant] = (),
) -> list[Change]:
    """What a key's new policy and grants add and remove, if every IAM policy allows everything."""
    before, after = Access(old, (), True, old_grants), Access(new, (), True, new_grants)
    return list(changes(Requests(sorted(map(spelled, key_actions())), key_arn), lambda _: (before, after)))


def changes(
    requests: Requests, sides: Callable[[str | None], tuple[Access, Access]], known: Sequence[str] = ()
) -> Iterator[Change]:
    """`sides` gives the old and the new access of a principal, or with None of anyone else.

    Each principal that is `known` or that a policy names is reported apart, and then all others together.
    """
    callers: list[str | None] = list(requests.principals or ())
    if requests.principals is None:
        names = [*known, *(name for access in sides(None) for name in named_in(access, requests.resource))]
        names = [name for name in dict.fromkeys(names) if name not in requests.excluding]
        # An account's root user goes with the rest of the account, which is what naming it means.
        names = [name for name in names if not name.endswith(":root")]
        callers, requests = [*names, None], replace(requests, excluding=[*requests.excluding, *names])
    for principal in callers:
        own = requests if principal is None else replace(requests, principals=[principal], excluding=())
        old, new = sides(principal)
        groups = _differing(own, old, new)
        yield from _one_way("added", own, groups, new, old)
        yield from _one_way("removed", own, groups, old, new)


def named_in(access: Access, resource: str) -> list[str]:
    statements = access.resource_policy.statements if access.resource_policy else ()
    names = [caller.name for caller in named_callers(statements, resource)]
    return names + [grant.grantee for grant in access.grants if find_caller(grant.grantee)]


def _differing(requests: Requests, old: Access, new: Access) -> list[list[str]]:
    """The actions whose rules differ, with those that have the same rules together."""
    groups: dict[object, list[str]] = {}
    for action in requests.actions if old != new else ():
        terms = terms_of(action, requests.resource)
        before, after = (frozenset(rule[:3] for rule in side.rules(action, terms)) for side in (old, new))
        if before != after or old.fixed != new.fixed:
            groups.setdefault(before ^ after, []).append(action)
    return list(groups.values())


def _one_way(
    direction: Direction, requests: Requests, groups: list[list[str]], having: Access, lacking: Access
) -> Iterator[Change]:
    principal = requests.principals[0] if requests.principals else None
    for group in groups:
        found: dict[bool, list[Request]] = {}
        doubts: dict[str, list[str]] = {}
        for action in group:
            one = replace(requests, actions=[action])
            try:
                if example := find_request(one, allowed_by=[having], denied_by=[lacking]):
                    same_caller = replace(one, principals=[example.principal])
                    found.setdefault(find_request(same_caller, allowed_by=[lacking]) is None, []).append(
                        example
                    )
            except Undecided as doubt:
                doubts.setdefault(doubt.message, []).append(action)
        for wholly, examples in found.items():
            actions = tuple(example.action for example in examples)
            sentence = _sentence(direction, principal, actions, examples[0], wholly)
            yield Change(direction, sentence, principal, actions, examples[0])
        for cause, undecided in doubts.items():
            who = principal or "other callers"
            sentence = f"Cannot tell whether {listed(undecided)} is {direction} for {who}. {cause}"
            yield Change("unknown", sentence, principal, tuple(undecided))


def _sentence(
    direction: Direction, who: str | None, actions: Sequence[str], example: Request, wholly: bool
) -> str:
    verb, extent = ("can now", "more") if direction == "added" else ("can no longer", "some")
    who = who or f"Callers that no policy names, such as {example.principal},"
    sentence = f"{who} {verb} call {listed(actions, 8)}{'' if wholly else f' in {extent} cases'}"
    details = circumstances(example)
    if wholly and (direction == "removed" or not details):
        return f"{sentence}."
    return f"{sentence}, for example with {details or 'no encryption context or other condition key'}."


def circumstances(request: Request) -> str:
    context = ", ".join(f"{name}={value}" for name, value in sorted(request.context.items()))
    conditions = [f"{key}={value}" for key, values in sorted(request.conditions.items()) for value in values]
    return listed([f"the context {{{context}}}", *conditions] if context else conditions, 8)


def identity_policy_changes(old: Policy, new: Policy) -> Iterator[Change]:
    """What an IAM policy allows or denies that it did not, and the reverse, for any service."""
    cases: list[tuple[Direction, str, str, Policy, Policy]] = [
        ("added", "now allows", "Allow", new, old),
        ("added", "no longer denies", "Deny", old, new),
        ("removed", "no longer allows", "Allow", old, new),
        ("removed", "now denies", "Deny", new, old),
    ]
    for direction, verb, effect, having, lacking in cases:
        others = [_as_conditions(s) for s in lacking.statements if s.effect == effect]
        for statement in having.statements:
            if statement.effect != effect or statement in lacking.statements:
                continue
            parts = [replace(statement, actions=(action,)) for action in statement.actions or ()]
            try:
                parts = [statement] if statement.not_action else parts
                parts = [part for part in parts if find_values(_as_conditions(part), others) is not None]
            except Undecided as doubt:
                yield Change("unknown", f"Cannot tell what {statement.label} of {new.name} changes. {doubt}")
                continue
            if actions := tuple(action for part in parts for action in part.actions or ()):
                what = f"{'all but ' * statement.not_action}{listed(actions, 8)}"
                sentence = f"{new.name} {verb} some calls of {what} ({statement.label})."
                yield Change(direction, sentence, actions=actions)


def _as_conditions(statement: Statement) -> list[Condition]:
    def element(key: str, globs: Iterable[str], negated: bool) -> Condition:
        return Condition("StringNotLike" if negated else "StringLike", key, tuple(globs))

    return [
        element(_ACTION, map(str.lower, statement.actions or ()), statement.not_action),
        element(RESOURCE, statement.resources or (), statement.not_resource),
        *statement.conditions,
    ]
