"""What the builders of one cell's keys, tenants and tables all need to know."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from keygrove import names
from keygrove.blueprint.model import Application, Document, Mfa, Operators
from keygrove.blueprint.templates import STENCIL_TENANT, Templates
from keygrove.hierarchy.cells import ResolvedCell
from keygrove.hierarchy.load import Hierarchy
from keygrove.hierarchy.model import RoleSpec


@dataclass(frozen=True)
class Site:
    hierarchy: Hierarchy
    cell: ResolvedCell
    templates: Templates
    _stencils: dict[str, Callable[[str], Document]] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.hierarchy.spec.name

    @property
    def account_arn(self) -> str:
        return f"arn:{self.cell.partition}:iam::{self.cell.account}:root"

    @cached_property
    def tags(self) -> dict[str, str]:
        return {
            names.TAG_HIERARCHY: self.name,
            names.TAG_ENVIRONMENT: self.cell.environment,
            names.TAG_STACK: self.cell.stack,
        }

    @cached_property
    def operators(self) -> Operators:
        roles = self.cell.roles
        applications = {
            Application(
                arn=self.cell.role_arn(role.name),
                shared="{tenant}" not in role.name,
                collections=role.collections and tuple(sorted(role.collections)),
                trust=role.trust,
            )
            for role in roles.application
        }
        return Operators(
            deployer=self._arn(roles.deployer, "deployer"),
            administrators=tuple(
                self._arn(r, "administrator") for r in roles.administrators or [roles.deployer]
            ),
            auditors=tuple(self._arn(role, "auditor") for role in roles.auditors),
            provisioner=self._arn(roles.provisioner, "provisioner"),
            rotator=self._arn(roles.rotator, "rotator"),
            applications=tuple(sorted(applications, key=lambda application: application.arn)),
        )

    @cached_property
    def mfa(self) -> Mfa:
        root = self.cell.root or self.hierarchy.spec.environments[self.cell.environment].root
        return root.mfa if root else "trust-policy"

    def alias(self, tier: str, *owners: str | None, generation: int) -> str:
        return names.alias(self.name, self.cell.environment, tier, *owners, generation=generation)

    def policy(self, template: str, **values: Any) -> Document:
        return self.templates.render(
            template, roles=self.operators, account=self.cell.account, account_arn=self.account_arn, **values
        )

    def tenant_policy(self, tenant: str, extra: Sequence[Document], **values: Any) -> Document:
        """Our template treats all tenants alike, so it runs once for each `values`. A user's may not."""

        def render(name: str) -> Document:
            applications = self.applications(name)
            return self.policy("tenant", extra=extra, tenant=name, applications=applications, **values)

        if extra or self.templates.overridden:
            return render(tenant)
        if (shape := repr(values)) not in self._stencils:
            self._stencils[shape] = self.templates.stencil(render(STENCIL_TENANT))
        return self._stencils[shape](tenant)

    def applications(self, tenant: str) -> tuple[Application, ...]:
        """The application roles that act for one tenant."""
        return tuple(
            application if application.shared else _for_tenant(application, tenant)
            for application in self.operators.applications
        )

    def _arn(self, role: RoleSpec | None, duty: str) -> str:
        return self.cell.role_arn(
            role.name if role else names.iam_name(self.name, self.cell.environment, duty)
        )


def _for_tenant(application: Application, tenant: str) -> Application:
    trust = application.trust and tuple(trusted.replace("{tenant}", tenant) for trusted in application.trust)
    return replace(application, arn=application.arn.replace("{tenant}", tenant), trust=trust)
