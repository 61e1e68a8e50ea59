"""The encryption context. Policies, grants and the runtime all take it from here.

These names are bound into stored ciphertexts, so none of them can ever change.
"""

from __future__ import annotations

from typing import Final

TENANT: Final = "tenant_id"
ENVIRONMENT: Final = "environment"
COLLECTION: Final = "collection"
PURPOSE: Final = "purpose"
SCHEMA: Final = "schema"

SCHEMA_VERSION: Final = "1"
COLLECTION_KEY: Final = "collection-key"
KEY_MATERIAL: Final = "key-material"

#: The IAM tag that says which tenant a role or session acts for.
TENANT_TAG: Final = TENANT


def collection_key_context(environment: str, tenant: str, collection: str) -> dict[str, str]:
    """What a tenant key binds a collection key to."""
    return {
        TENANT: tenant,
        ENVIRONMENT: environment,
        COLLECTION: collection,
        PURPOSE: COLLECTION_KEY,
        SCHEMA: SCHEMA_VERSION,
    }


def key_material_context(environment: str, tenant: str) -> dict[str, str]:
    """What the root key binds a tenant key's material to."""
    return {TENANT: tenant, ENVIRONMENT: environment, PURPOSE: KEY_MATERIAL, SCHEMA: SCHEMA_VERSION}
