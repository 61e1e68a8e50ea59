"""Playing the owners of keys that keygrove does not create: customers, and whoever made an adopted key.

Each thing is done once, so that nothing which a test revokes or deletes comes back. A key that someone
made by hand in the sandbox is theirs, and is left alone.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from keygrove.blueprint.model import Blueprint, Grant, Tenant
from keygrove.context import TENANT
from keygrove.sandbox.iam.records import ResourcePolicy, document, find_identity, is_root, root_of
from keygrove.sandbox.kms.grants import new_grant
from keygrove.sandbox.kms.keys import KEY_POLICY, MALFORMED, default_statement
from keygrove.sandbox.kms.records import SYMMETRIC, Family, Key, Material, family_id
from keygrove.sandbox.state import State


def play_key_owners(state: State, blueprint: Blueprint) -> None:
    for cell in blueprint.cells:
        deployer = cell.operators.deployer
        for tenant in cell.tenants.values():
            if tenant.deployed:
                _play_customer(state, tenant, deployer)
        for declared in cell.keys:
            arn = declared.adopted
            if arn and arn.split(":")[3] == declared.region and (key := _add_key(state, arn)):
                _add_statements(state, key, _allow("AllowDeployer", deployer, "kms:*"))


def _play_customer(state: State, tenant: Tenant, deployer: str) -> None:
    declared = [key.key_arn for key in (tenant.key, *tenant.retiring) if key.isolation == "customer"]
    for arn in filter(None, [*declared, *(grant.key_arn for grant in tenant.grants)]):
        _add_key(state, arn)
    for grant in tenant.grants:
        key = state.get(Key, grant.key_arn) if grant.key_arn else None
        if key is None or not key.played:
            continue
        if grant.issuer == "customer":
            _issue(state, key, grant)
        elif state.first_sight(f"{key.id} lets {deployer} grant at revision {grant.revision}"):
            own_context = {"StringEquals": {f"kms:EncryptionContext:{TENANT}": tenant.id}}
            managing = ["kms:DescribeKey", "kms:ListGrants", "kms:RevokeGrant"]
            _add_statements(
                state,
                key,
                {**_allow("PlatformCreatesGrants", deployer, "kms:CreateGrant"), "Condition": own_context},
                _allow("PlatformManagesGrants", deployer, managing),
            )


def _add_key(state: State, arn: str) -> Key | None:
    if not state.first_sight(arn) or state.get(Key, arn):
        return None
    family = state.get(Family, family_id(arn)) or Family(
        id=family_id(arn),
        arns=[],
        spec=SYMMETRIC,
        usage="ENCRYPT_DECRYPT",
        origin="AWS_KMS",
        materials=[Material.of(arn.rsplit("/", 1)[1])],
    )
    family.arns.append(arn)
    policy = ResourcePolicy(name=KEY_POLICY, text=document(default_statement(arn)))
    key = Key(id=arn, created=state.now, policy=policy, description="Created by the sandbox", played=True)
    state.put(family, key)
    return key


def _allow(sid: str, principal: str, actions: str | list[str]) -> dict[str, Any]:
    return {
        "Sid": sid,
        "Effect": "Allow",
        "Principal": {"AWS": principal},
        "Action": actions,
        "Resource": "*",
    }


def _add_statements(state: State, key: Key, *statements: Mapping[str, Any]) -> None:
    """Adds them to the key's policy, in place of any with the same Sid."""
    replaced = {statement["Sid"] for statement in statements}
    present = json.loads(key.policy.text)["Statement"]
    kept = [s for s in (present if isinstance(present, list) else [present]) if s.get("Sid") not in replaced]
    added = ResourcePolicy.of(state, KEY_POLICY, document(*statements), MALFORMED)
    key.policy.text = document(*kept, *statements)
    key.policy.principal_ids |= added.principal_ids
    state.put(key)


def _issue(state: State, key: Key, grant: Grant) -> None:
    grantee_exists = is_root(grant.grantee) or find_identity(state, grant.grantee)
    if grantee_exists and state.first_sight(f"{key.id} grant {grant.name}"):
        state.put(
            new_grant(
                state,
                key.id,
                name=grant.name,
                grantee=grant.grantee,
                operations=grant.operations,
                constraints={"EncryptionContextSubset": dict(grant.context)},
                issuer=root_of(key.id),
            )
        )
