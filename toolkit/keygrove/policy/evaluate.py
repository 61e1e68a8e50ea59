"""Whether AWS would allow one request, and which statement or grant decides it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from keygrove.policy.actions import BINDS_CONTEXT, CROSS_ACCOUNT, GRANTABLE, IAM_ONLY
from keygrove.policy.conditions import Check, Facts, check_of
from keygrove.policy.facts import readings, resource_of
from keygrove.policy.model import Condition, Decision, Grant, Policy, Principal, Request, Statement
from keygrove.policy.patterns import glob_matches
from keygrove.policy.principals import Caller, Reach, caller_of, reach

#: The key under which a statement's Resource element is tested, as one more condition.
RESOURCE = "resource"


@dataclass(frozen=True)
class Access:
    """All that bears on one resource for one caller. `iam_allows` adds an IAM policy allowing everything."""

    resource_policy: Policy | None = None
    iam_policies: Sequence[Policy] = ()
    iam_allows: bool = False
    grants: Sequence[Grant] = ()
    #: Condition keys that no request can choose, such as the tags of the role and of the resource.
    fixed: Facts = field(default_factory=dict)

    def decide(self, request: Request) -> Decision:
        caller = caller_of(request.principal)
        terms = terms_of(request.action, request.resource)
        rules = self.rules(request.action, terms)
        for facts in readings(request, caller):
            facts = {**facts, **self.fixed, RESOURCE: (request.resource,)}
            decision = _decide(self, request, caller, terms, rules, facts)
            if not decision.allowed:
                break
        return decision

    def rules(self, action: str, terms: Terms) -> list[Rule]:
        """The statements and grants that speak of this action."""
        action = action.lower()
        rules = [rule for policy in self.iam_policies for rule in _rules(policy, action, None)]
        if self.resource_policy is not None and terms.resource_policy:
            rules[:0] = _rules(self.resource_policy, action, terms)
        if terms.grants:
            rules += [rule for grant in self.grants for rule in _grant_rules(grant, action)]
        return rules


class Rule(NamedTuple):
    """A statement or a grant, for one action. An `identity` rule is in the caller's own IAM policy."""

    statement: Statement
    checks: tuple[Check, ...]
    identity: bool
    title: str


class Terms(NamedTuple):
    """How AWS weighs policies for one action on one resource."""

    account: str
    #: Whether the resource's own policy has a say.
    resource_policy: bool
    #: Keys and roles: the owning account has no rights but those that this policy gives.
    resource_policy_required: bool
    grants: bool
    cross_account: bool
    #: A trust policy has no Resource element.
    names_resources: bool


@lru_cache(maxsize=4096)
def terms_of(action: str, arn: str) -> Terms:
    action, resource = action.lower(), resource_of(arn)
    if action.startswith("kms:"):
        on_key = resource.kind == "key" and action not in IAM_ONLY
        # Who may retire a grant is written in the grant; the key policy is not consulted.
        by_policy = on_key and action != "kms:retiregrant"
        by_grant = on_key and action in GRANTABLE
        return Terms(
            resource.account, by_policy, by_policy, by_grant, on_key and action in CROSS_ACCOUNT, True
        )
    trust = action.startswith("sts:") and resource.kind == "role"
    return Terms(resource.account, True, trust, False, True, not trust)


def evaluate(
    request: Request,
    *,
    resource_policy: Policy | None,
    iam_policies: Sequence[Policy] = (),
    iam_allows: bool = False,
    grants: Sequence[Grant] = (),
) -> Decision:
    """`resource_policy` is the key policy, table policy or trust policy, as the request's resource has it."""
    return Access(resource_policy, iam_policies, iam_allows, grants).decide(request)


def covers(statement: Statement, action: str) -> bool:
    """Whether the statement's Action or NotAction element takes in this action."""
    return statement.actions is not None and _lists(statement.actions, action.lower()) != statement.not_action


@lru_cache(maxsize=16384)
def _lists(globs: tuple[str, ...], action: str) -> bool:
    return any(glob_matches(glob.lower(), action) for glob in globs)


def _rules(policy: Policy, action: str, terms: Terms | None) -> list[Rule]:
    """`terms` is None for an identity policy."""
    needs_resource = terms is None or terms.names_resources
    slot = (terms is None, needs_resource)
    if slot not in policy.memo:
        variables = policy.version == "2012-10-17"
        policy.memo[slot] = [
            Rule(
                s, _checks(s, variables), terms is None, f"statement {s.sid or s.index + 1} of {policy.name}"
            )
            for s in policy.statements
            if s.effect in ("Allow", "Deny") and (s.resources or not needs_resource)
        ]
    if (slot, action) not in policy.memo:
        policy.memo[slot, action] = [rule for rule in policy.memo[slot] if covers(rule.statement, action)]
    rules: list[Rule] = policy.memo[slot, action]
    return rules


def _checks(statement: Statement, variables: bool) -> tuple[Check, ...]:
    conditions = statement.conditions
    if statement.resources and (statement.not_resource or "*" not in statement.resources):
        operator = "StringNotLike" if statement.not_resource else "StringLike"
        conditions = (Condition(operator, RESOURCE, statement.resources), *conditions)
    return tuple(check_of(condition, variables) for condition in conditions)


def _grant_rules(grant: Grant, action: str) -> list[Rule]:
    """A grant, as the Allow statement that means the same."""
    listed = action in (f"kms:{operation.lower()}" for operation in grant.operations)
    names = [grant.grantee] if listed else []
    if action == "kms:retiregrant" and grant.retiring_principal:
        names.append(grant.retiring_principal)
    if not names:
        return []
    conditions = []
    # A grant made under a grant must be at least as strict as its parent.
    if action in BINDS_CONTEXT or action == "kms:creategrant":
        pairs = {**(grant.context_subset or {}), **(grant.context_equals or {})}
        conditions += [
            Condition("StringEquals", f"kms:EncryptionContext:{n}", (v,)) for n, v in pairs.items()
        ]
        if grant.context_equals is not None:
            only = "ForAllValues:StringEqualsIgnoreCase"
            conditions.append(Condition(only, "kms:EncryptionContextKeys", tuple(pairs)))
    if action == "kms:creategrant":
        conditions.append(Condition("ForAllValues:StringEquals", "kms:GrantOperations", grant.operations))
    if grant.source_arn and action != "kms:retiregrant":
        conditions.append(Condition("StringEquals", "aws:SourceArn", (grant.source_arn,)))
    label = f"grant {grant.name}" if grant.name else f"the grant to {grant.grantee}"
    principals = tuple(Principal("AWS" if name.startswith("arn:") else "Service", name) for name in names)
    statement = Statement("Allow", (action,), ("*",), principals, tuple(conditions), sid=label)
    return [Rule(statement, _checks(statement, variables=False), False, label)]


def _decide(
    access: Access, request: Request, caller: Caller, terms: Terms, rules: list[Rule], facts: Facts
) -> Decision:
    in_iam = caller.account is not None
    own: Rule | None = None
    shared: dict[Reach, Rule] = {}
    for rule in rules:
        reached = (Reach.DIRECT if in_iam else Reach.NONE) if rule.identity else reach(rule.statement, caller)
        if not reached or not all(check.holds(facts) for check in rule.checks):
            continue
        if rule.statement.effect == "Deny":
            return Decision(False, f"Denied by {rule.title}.", rule.statement.label, explicit_deny=True)
        if rule.identity:
            own = own or rule
        else:
            shared.setdefault(reached, rule)

    foreign = in_iam and terms.account not in ("", caller.account)
    if foreign and not terms.cross_account:
        return Decision(False, f"Denied: {request.action} cannot be called from another account.")
    if not foreign and Reach.DIRECT in shared:
        return _allowed(shared[Reach.DIRECT])
    # The root user answers to no IAM policy.
    iam_allows = own is not None or (in_iam and access.iam_allows) or caller.kind == "root"
    if shared:
        rule = shared[max(shared)]
        if iam_allows:
            return _allowed(rule, f" and by {own.title}" if own else " together with the caller's IAM policy")
        return Decision(
            False,
            f"Denied: {rule.title} admits the caller only if an IAM policy in its own account allows "
            f"{request.action} too, and none does.",
            rule.statement.label,
        )
    if foreign or terms.resource_policy_required:
        name = access.resource_policy.name if access.resource_policy else "a policy on the resource"
        grants = ", and no grant," if terms.grants and access.grants else ""
        return Decision(
            False, f"Denied: no statement of {name}{grants} allows {request.action} for this request."
        )
    if iam_allows:
        return _allowed(own) if own else Decision(True, "Allowed by the caller's IAM policy.")
    return Decision(False, f"Denied: no policy allows {request.action} for this request.")


def _allowed(rule: Rule, also: str = "") -> Decision:
    return Decision(True, f"Allowed by {rule.title}{also}.", rule.statement.label)
