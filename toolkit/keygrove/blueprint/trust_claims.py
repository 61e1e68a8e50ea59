"""What must hold of the roles that the stack creates."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Final

from keygrove import context
from keygrove.blueprint.access import Estate
from keygrove.blueprint.claims import About, Obligation, absent, calls, one_of, other_than
from keygrove.blueprint.model import Application, Role, Tenant
from keygrove.policy.principals import find_caller, named_callers

ASSUME: Final = calls("sts", "AssumeRole AssumeRoleWithSAML AssumeRoleWithWebIdentity")
TAG_SESSION: Final = calls("sts", "TagSession")

_REQUESTED_TAG = f"aws:RequestTag/{context.TENANT_TAG}"
_MFA = "aws:MultiFactorAuthPresent"


def trusted_by(estate: Estate, role: Role) -> list[str]:
    """Those whom its trust policy names."""
    allows = [statement for statement in estate.trust(role).policy.statements if statement.effect == "Allow"]
    return [caller.name for caller in named_callers(allows, role.arn)]


def common_trust_claims(estate: Estate, elsewhere: Collection[str]) -> Iterator[Obligation]:
    cells = estate.blueprint.cells
    shared = {app.arn: app for cell in cells for app in cell.operators.applications if app.shared}
    for role in estate.common_roles:
        if role.trust_policy is None:
            continue
        about = About(estate.trust(role))
        if role.arn in shared:
            yield from _application(about, shared[role.arn], elsewhere)
            yield about.never("trust", "without choosing a tenant", ASSUME, absent(_REQUESTED_TAG))
            continue
        trusted = trusted_by(estate, role)
        yield from _only(about, trusted, elsewhere)
        yield from about.jobs(trusted, ASSUME[:1], outsider=True)
        if any(cell.operators.provisioner == role.arn and cell.mfa != "identity-provider" for cell in cells):
            yield about.never("root", "without MFA", ASSUME, other_than(_MFA, "true"))


def tenant_trust_claims(estate: Estate, tenant: Tenant, elsewhere: Collection[str]) -> Iterator[Obligation]:
    for application in tenant.applications:
        role = estate.blueprint.roles.get(application.arn)
        if role and role.tenant and role.trust_policy:
            about = About(estate.trust(role))
            yield from _application(about, application, elsewhere)
            yield about.never("trust", "and so pose as another tenant", TAG_SESSION)


def _application(about: About, application: Application, elsewhere: Collection[str]) -> Iterator[Obligation]:
    trusted = [name for name in application.trust or () if find_caller(name)]
    yield from _only(about, trusted, elsewhere)
    if application.shared:
        yield from about.jobs(
            trusted, ASSUME[:1] + TAG_SESSION, None, {_REQUESTED_TAG: ("tenant",)}, outsider=True
        )
    else:
        yield from about.jobs(trusted, ASSUME[:1], outsider=True)


def _only(about: About, trusted: Sequence[str], elsewhere: Collection[str]) -> Iterator[Obligation]:
    accounts = [name.split(":")[4] for name in trusted if name.endswith(":root")]
    in_trusted_account = [one_of("aws:PrincipalAccount", *accounts)]
    yield about.never("trust", "though it is not trusted", ASSUME, but=trusted, unless=[in_trusted_account])
    yield about.from_elsewhere(ASSUME, elsewhere)
