"""The KMS keys that one tenant alone uses, found even when the file is stale or the key store is down."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Final

from botocore.exceptions import ClientError

from keygrove.aws import Client, error_code
from keygrove.deploy.records import Deployed
from keygrove.operations.tenants.standing import Ledger

DELETING: Final = ("PendingDeletion", "PendingReplicaDeletion")


@dataclass(frozen=True)
class OwnKey:
    alias: str
    region: str
    #: None if no deploy has recorded it.
    arn: str | None

    def __str__(self) -> str:
        return f"{self.alias} in {self.region}"


@dataclass(frozen=True)
class LiveKey:
    key: OwnKey
    #: The administrator's client for its region.
    kms: Client
    metadata: Mapping[str, Any]

    @property
    def arn(self) -> str:
        return str(self.metadata["Arn"])

    @property
    def state(self) -> str:
        return str(self.metadata["KeyState"])

    @property
    def deletion(self) -> datetime | None:
        return self.metadata.get("DeletionDate")


def own_keys(ledger: Ledger, deployed: Deployed) -> list[OwnKey]:
    """Those on record and those declared, the home region's first."""
    keys = {(key.alias, key.region): OwnKey(key.alias, key.region, None) for key in ledger.tenant.keys}
    for record in deployed.keys.values():
        if record.tenant == ledger.tenant.id:
            keys[record.alias, record.region] = OwnKey(record.alias, record.region, record.arn)
    return sorted(keys.values(), key=lambda key: (key.region != ledger.cell.region, key.region, key.alias))


def describe(ledger: Ledger, key: OwnKey) -> LiveKey | None:
    """None for a key that was never created, or has been deleted."""
    kms = ledger.workspace.kms(key.region, ledger.cell.operators.administrator)
    try:
        return LiveKey(key, kms, kms.describe_key(KeyId=key.arn or key.alias)["KeyMetadata"])
    except ClientError as error:
        if error_code(error) != "NotFoundException":
            raise
        return None
