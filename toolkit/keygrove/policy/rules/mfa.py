"""Rules about tests for multi-factor authentication."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Final

from keygrove.policy.conditions import Facts, check_of
from keygrove.policy.model import Condition
from keygrove.policy.rules.actors import ANYONE, actors_of, distinct
from keygrove.policy.rules.reach import is_allowed, remaining, telling_actions
from keygrove.policy.rules.rule import IAM_GUIDE, Hit, rule
from keygrove.policy.rules.target import Entry, Target, condition_at

_PRESENT: Final = "aws:multifactorauthpresent"
_AGE: Final = "aws:multifactorauthage"
_WITH_MFA: Final[Facts] = {_PRESENT: ("true",), _AGE: ("1",)}
_WITHOUT_MFA: Final[dict[str, Facts]] = {
    "long-term access keys, whose requests carry no MFA key at all": {_PRESENT: (), _AGE: ()},
    "sessions made from access keys without MFA": {_PRESENT: ("false",), _AGE: ()},
}


def _tests(entry: Entry) -> list[Condition]:
    return [condition for condition in entry.statement.conditions if condition.key.lower() in _WITH_MFA]


def _favours(entry: Entry, facts: Facts) -> bool:
    """Whether the MFA tests let such a request pass: an Allow's by holding, a Deny's by failing."""
    return all(check_of(test).holds(facts) for test in _tests(entry)) == (entry.statement.effect == "Allow")


@rule(
    "mfa-bool",
    "error",
    "An MFA test lets access keys through",
    f"{IAM_GUIDE}reference_policies_condition-keys.html",
)
def mfa_bool(target: Target) -> Iterator[Hit]:
    """Requests signed with long-term access keys have no MFA keys. So an Allow with `IfExists` admits them,
    and a Deny without it misses them. It is sound if another statement closes the gap."""
    for entry in target.entries:
        if not (tests := _tests(entry)) or not _favours(entry, _WITH_MFA):
            continue
        for callers, facts in _WITHOUT_MFA.items():
            if _favours(entry, facts) and _gets_through(target, entry, facts):
                fix = 'In an Allow write "Bool": "true"; in a Deny, "BoolIfExists": "false".'
                if all(test.key.lower() == _AGE for test in tests):
                    fix = "In an Allow write NumericLessThan; in a Deny, NumericGreaterThanIfExists."
                yield Hit(
                    entry.statement, condition_at(tests[0]), f"This MFA test lets through {callers}.", fix
                )
                break


def _gets_through(target: Target, entry: Entry, facts: Facts) -> bool:
    """Whether a request that the statement is about, but for its MFA tests, is allowed."""
    others = tuple(c for c in entry.statement.conditions if c not in _tests(entry))
    scope = Entry(replace(entry.statement, conditions=others), entry.actions)
    for allow in [entry] if entry.statement.effect == "Allow" else target.allows:
        # A principal that is not known until deploy is somebody all the same.
        actors = distinct([*actors_of(allow.statement), *actors_of(entry.statement)]) or [ANYONE]
        for actor in (actor.knowing(facts) for actor in actors if actor.account or actor is ANYONE):
            for action in telling_actions(target, allow.actions & entry.actions):
                where = remaining(target, scope, actor, action)
                if where is not None and is_allowed(target, allow, actor, action, where=where):
                    return True
    return False


@rule(
    "mfa-on-role",
    "warning",
    "A role is required to have MFA",
    f"{IAM_GUIDE}id_credentials_mfa_configure-api-require.html",
)
def mfa_on_role(target: Target) -> Iterator[Hit]:
    """AWS says that a role's credentials carry no MFA data for later calls, and federation never supplies
    any."""
    for allow in target.allows:
        if not (tests := _tests(allow)) or any(_favours(allow, facts) for facts in _WITHOUT_MFA.values()):
            continue
        if any(":role/" in principal.value for principal in allow.statement.principals or ()):
            yield Hit(
                allow.statement,
                condition_at(tests[0]),
                "A role's session may carry no MFA data, in which case this never applies to it.",
                "Require MFA in the role's trust policy, or at the identity provider.",
            )
