"""Finds the key, table or role that a command's flags mean."""

from __future__ import annotations

from keygrove.blueprint.model import Cell, Tenant
from keygrove.blueprint.proving.access import Estate, Target, customer_keys
from keygrove.errors import InputError
from keygrove.policy.words import listed


def choose_key(
    estate: Estate, tenant: Tenant | None, cell: Cell, name: str | None, region: str | None
) -> Target:
    """`name` is `root`, `pool`, an S3 collection, an alias or a customer's key; else the tenant's own."""
    blueprint = estate.blueprint
    if name is None:
        if tenant is None:
            raise InputError(
                "Say what the request is for.", advice="Give --tenant, --key, --table or --role."
            )
        name = tenant.key.alias or tenant.key.key_arn
    owners = [tenant] if tenant else blueprint.tenants.values()
    for owner in owners:
        if name in customer_keys(owner):
            return estate.customer_key(owner, name)
    current = [key for key in (*cell.shared_keys, *(tenant.keys if tenant else ())) if not key.retiring]
    keys = [key for key in current if name == (key.collection or key.tier)]
    keys = keys or [key for other in blueprint.cells for key in other.keys if key.alias == name]
    if not keys:
        known = dict.fromkeys(key.collection or key.tier for key in current)
        raise InputError(
            f"Environment {blueprint.environment} has no key {name!r}.",
            advice=f"Give an alias, or one of: {', '.join(known)}.",
        )
    for key in keys:
        if region in (None, key.region):
            return estate.key(key)
    raise InputError(f"{keys[0].alias} is in {listed(key.region for key in keys)}, not in {region}.")


def choose_table(estate: Estate, cell: Cell, region: str | None) -> Target:
    for table in cell.tables:
        if region in (None, table.region):
            return estate.table(cell, table)
    raise InputError(
        f"{cell.table.name} is in {listed(table.region for table in cell.tables)}, not in {region}."
    )


def choose_role(estate: Estate, name: str, cell: Cell) -> Target:
    role = estate.role_of(estate.principal(name, cell.account))
    if role is None or role.trust_policy is None:
        raise InputError(f"The stack does not create a role {name!r}, so its trust policy is not known here.")
    return estate.trust(role)
