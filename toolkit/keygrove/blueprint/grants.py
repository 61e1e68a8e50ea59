"""Grants: to shares on our keys, and to our roles on customers' keys."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from dataclasses import replace

from keygrove import context
from keygrove.blueprint.model import Grant, Share, Tenant
from keygrove.blueprint.site import Site
from keygrove.hierarchy.model import KeySpec

_OPEN = ("Decrypt", "DescribeKey")
_SHARED_USE = (*_OPEN, "Encrypt", "GenerateDataKey")
_DIRECT_USE = (*_SHARED_USE, "GenerateDataKeyWithoutPlaintext", "ReEncryptFrom", "ReEncryptTo")
_ROTATE = ("DescribeKey", "GenerateDataKeyWithoutPlaintext", "ReEncryptFrom", "ReEncryptTo")


def share_operations(share: Share, tenant: Tenant) -> tuple[str, ...]:
    return _SHARED_USE if share.access == "encrypt-decrypt" and tenant.direct_use else _OPEN


def share_grants(site: Site, tenant: Tenant) -> Iterator[Grant]:
    """A constraint holds one value for a name, so there is a grant for each collection, on every key."""
    for key in (key for key in tenant.keys if key.tier == "tenant"):
        for share in tenant.shares:
            for collection in share.collections:
                grant = Grant(
                    name="share",
                    tenant=tenant.id,
                    alias=key.alias,
                    key_arn=None,
                    region=key.region,
                    grantee=share.principal,
                    operations=share_operations(share, tenant),
                    context={context.TENANT: tenant.id, context.COLLECTION: collection},
                    issuer="platform",
                    revision=share.revision,
                )
                yield _named(site, grant)


def customer_grants(site: Site, tenant: Tenant, spec: KeySpec) -> Iterator[Grant]:
    """The least that our roles need on the customer's key `spec`."""
    own = {context.TENANT: tenant.id}
    collection_keys = {
        **own,
        context.ENVIRONMENT: site.cell.environment,
        context.PURPOSE: context.COLLECTION_KEY,
    }
    rotator = Grant(
        name="rotator",
        tenant=tenant.id,
        alias=None,
        key_arn=spec.key_arn,
        region=site.cell.region,
        grantee=site.operators.rotator,
        operations=_ROTATE,
        context=collection_keys,
        issuer=spec.grant,
        revision=spec.grant_revision,
    )
    for application in tenant.applications:
        grant = replace(rotator, name="application", grantee=application.arn, operations=_OPEN)
        if tenant.direct_use:
            grant = replace(grant, operations=_DIRECT_USE, context=own)
        if application.collections is None:
            yield _named(site, grant)
            continue
        for collection in filter(application.serves, tenant.collections):
            yield _named(site, replace(grant, context={**grant.context, context.COLLECTION: collection}))
    yield _named(site, rotator)


def _named(site: Site, grant: Grant) -> Grant:
    """A grant cannot be edited, so its name follows from its terms: other terms make another grant."""
    terms = [grant.alias or grant.key_arn, grant.region, grant.grantee, grant.operations, grant.context]
    digest = hashlib.sha256(json.dumps([*terms, grant.revision], sort_keys=True).encode()).hexdigest()[:16]
    return replace(grant, name="/".join((site.name, site.cell.environment, grant.tenant, grant.name, digest)))
