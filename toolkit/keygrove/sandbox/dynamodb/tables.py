"""Tables with string keys and no indexes; their tags, recovery setting and resource policy."""

from __future__ import annotations

import re
import uuid
from collections.abc import Mapping
from typing import Any

from keygrove.sandbox import tags as tagging
from keygrove.sandbox.call import Call, Conditions, Reply, position
from keygrove.sandbox.dynamodb.records import Item, Table, authorise, look_up, table_arn
from keygrove.sandbox.iam.records import ResourcePolicy
from keygrove.sandbox.refusal import Refusal, invalid, not_simulated
from keygrove.sandbox.tags import TagList

Settings = Mapping[str, Any] | None

_INVALID = "ValidationException"
_POLICY_BYTES = 20_480


def _open(call: Call, name: str, conditions: Conditions | None = None) -> Table:
    table = look_up(call, name)
    authorise(call, table, call.operation, conditions)
    return table


def _open_for_backups(call: Call, name: str) -> Table:
    if call.state.get(Table, table_arn(call, name)) is None:
        raise Refusal("TableNotFoundException", f"Table not found: {name}")
    return _open(call, name)


def _configure(table: Table, billing_mode: str | None, throughput: Settings, encryption: Settings) -> None:
    if encryption and encryption.get("KMSMasterKeyId"):
        raise not_simulated("tables encrypted with a customer managed key")
    if billing_mode == "PAY_PER_REQUEST":
        table.settings.pop("throughput", None)
    given = {"billing": billing_mode, "throughput": throughput, "encryption": encryption}
    table.settings |= {name: value for name, value in given.items() if value is not None}
    if (table.settings["billing"] == "PROVISIONED") != ("throughput" in table.settings):
        raise invalid(
            "ProvisionedThroughput is required with BillingMode PROVISIONED, and not allowed otherwise."
        )


def _described(call: Call, table: Table, status: str) -> Reply:
    idle = {"ReadCapacityUnits": 0, "WriteCapacityUnits": 0}
    encrypted = table.settings.get("encryption", {}).get("Enabled")
    return {
        "TableName": table.name,
        "TableArn": table.id,
        "TableId": table.unique_id,
        "TableStatus": status,
        "CreationDateTime": table.created,
        "AttributeDefinitions": [{"AttributeName": name, "AttributeType": "S"} for name in table.key_names],
        "KeySchema": [
            {"AttributeName": name, "KeyType": kind}
            for name, kind in zip(table.key_names, ("HASH", "RANGE"), strict=False)
        ],
        "BillingModeSummary": {"BillingMode": table.settings["billing"]},
        "ProvisionedThroughput": table.settings.get("throughput", idle),
        "SSEDescription": {"Status": "ENABLED", "SSEType": "KMS"} if encrypted else None,
        "ItemCount": call.state.count(Item, table.prefix),
        "DeletionProtectionEnabled": table.protected,
    }


def _set_policy(call: Call, table: Table, text: str) -> None:
    if len(text.encode()) > _POLICY_BYTES:
        raise invalid(f"A resource-based policy can be at most {_POLICY_BYTES} bytes.")
    if table.policy is None or table.policy.text != text:
        table.policy_revision += 1
    table.policy = ResourcePolicy.of(call.state, "the table policy", text, _INVALID)


def create_table(
    call: Call,
    *,
    table_name: str,
    attribute_definitions: tuple[dict[str, str], ...] = (),
    key_schema: tuple[dict[str, str], ...] = (),
    billing_mode: str = "PROVISIONED",
    provisioned_throughput: Settings = None,
    sse_specification: Settings = None,
    tags: TagList = (),
    deletion_protection_enabled: bool = False,
    resource_policy: str | None = None,
) -> Reply:
    arn, wanted = call.arn("dynamodb", f"table/{table_name}"), tagging.from_list(tags)
    for action, needed in (
        ("CreateTable", True),
        ("TagResource", wanted),
        ("PutResourcePolicy", resource_policy),
    ):
        if needed:
            call.authorise(f"dynamodb:{action}", arn, tagging.of_request(wanted))
    if not re.fullmatch(r"[a-zA-Z0-9_.-]{3,255}", table_name):
        raise invalid("A table name is 3 to 255 letters, digits, dots, hyphens and underscores.")
    names = [element["AttributeName"] for element in key_schema]
    if [element["KeyType"] for element in key_schema] not in (["HASH"], ["HASH", "RANGE"]):
        raise invalid("KeySchema is a HASH key and, optionally, then a RANGE key.")
    if sorted(names) != sorted(definition["AttributeName"] for definition in attribute_definitions):
        raise invalid("AttributeDefinitions must define exactly the attributes of KeySchema.")
    if any(definition["AttributeType"] != "S" for definition in attribute_definitions):
        raise not_simulated("keys that are not strings")
    if call.state.get(Table, arn):
        raise Refusal("ResourceInUseException", f"Table already exists: {table_name}")
    table = Table(
        id=arn,
        unique_id=str(uuid.uuid4()),
        created=call.now,
        key_names=names,
        settings={},
        protected=deletion_protection_enabled,
        tags=tagging.merged({}, wanted, _INVALID),
    )
    _configure(table, billing_mode, provisioned_throughput, sse_specification)
    if resource_policy:
        _set_policy(call, table, resource_policy)
    call.state.put(table)
    return {"TableDescription": _described(call, table, "CREATING")}


def describe_table(call: Call, *, table_name: str) -> Reply:
    return {"Table": _described(call, _open(call, table_name), "ACTIVE")}


def list_tables(call: Call, *, exclusive_start_table_name: str = "", limit: int = 100) -> Reply:
    call.authorise("dynamodb:ListTables")
    names = (table.name for table in call.state.each(Table, call.arn("dynamodb")))
    found, following = call.page(names, str, limit, exclusive_start_table_name)
    return {"TableNames": found, "LastEvaluatedTableName": following and found[-1]}


def update_table(
    call: Call,
    *,
    table_name: str,
    billing_mode: str | None = None,
    provisioned_throughput: Settings = None,
    sse_specification: Settings = None,
    deletion_protection_enabled: bool | None = None,
) -> Reply:
    table = _open(call, table_name)
    _configure(table, billing_mode, provisioned_throughput, sse_specification)
    if deletion_protection_enabled is not None:
        table.protected = deletion_protection_enabled
    call.state.put(table)
    return {"TableDescription": _described(call, table, "ACTIVE")}


def delete_table(call: Call, *, table_name: str) -> Reply:
    table = _open(call, table_name)
    if table.protected:
        raise invalid("Resource cannot be deleted as it is currently protected against deletion.")
    call.state.delete(table)
    call.state.delete_each(Item, table.prefix)
    return {"TableDescription": _described(call, table, "DELETING")}


def describe_time_to_live(call: Call, *, table_name: str) -> Reply:
    _open(call, table_name)
    return {"TimeToLiveDescription": {"TimeToLiveStatus": "DISABLED"}}


def _backups(call: Call, table: Table) -> Reply:
    recovery: Reply = {"PointInTimeRecoveryStatus": "DISABLED"}
    if table.recovery_since:
        recovery = {
            "PointInTimeRecoveryStatus": "ENABLED",
            "RecoveryPeriodInDays": table.recovery_days,
            "EarliestRestorableDateTime": max(table.recovery_since, call.now - table.recovery_days * 86_400),
            "LatestRestorableDateTime": call.now,
        }
    backups = {"ContinuousBackupsStatus": "ENABLED", "PointInTimeRecoveryDescription": recovery}
    return {"ContinuousBackupsDescription": backups}


def describe_continuous_backups(call: Call, *, table_name: str) -> Reply:
    return _backups(call, _open_for_backups(call, table_name))


def update_continuous_backups(
    call: Call, *, table_name: str, point_in_time_recovery_specification: Mapping[str, Any]
) -> Reply:
    table, wanted = _open_for_backups(call, table_name), point_in_time_recovery_specification
    table.recovery_since = (
        (table.recovery_since or call.now) if wanted["PointInTimeRecoveryEnabled"] else None
    )
    table.recovery_days = wanted.get("RecoveryPeriodInDays", table.recovery_days)
    call.state.put(table)
    return _backups(call, table)


def _no_policy() -> Refusal:
    return Refusal("PolicyNotFoundException", "Resource-based policy not found for the provided ResourceArn.")


def _revision(table: Table) -> str:
    return str(table.policy_revision) if table.policy else "NO_POLICY"


def _open_at_revision(call: Call, arn: str, expected: str | None) -> Table:
    table = _open(call, arn)
    if expected not in (None, _revision(table)):
        raise _no_policy()
    return table


def put_resource_policy(
    call: Call,
    *,
    resource_arn: str,
    policy: str,
    expected_revision_id: str | None = None,
    confirm_remove_self_resource_access: bool = False,
) -> Reply:
    table = _open_at_revision(call, resource_arn, expected_revision_id)
    _set_policy(call, table, policy)
    if not confirm_remove_self_resource_access:
        # The new policy must leave the caller able to change it.
        authorise(call, table, "PutResourcePolicy")
    call.state.put(table)
    return {"RevisionId": _revision(table)}


def get_resource_policy(call: Call, *, resource_arn: str) -> Reply:
    table = _open(call, resource_arn)
    if table.policy is None:
        raise _no_policy()
    return {"Policy": table.policy.shown(call.state), "RevisionId": _revision(table)}


def delete_resource_policy(
    call: Call, *, resource_arn: str, expected_revision_id: str | None = None
) -> Reply:
    table = _open_at_revision(call, resource_arn, expected_revision_id)
    deleted, table.policy = table.policy and _revision(table), None
    call.state.put(table)
    return {"RevisionId": deleted}


def tag_resource(call: Call, *, resource_arn: str, tags: TagList) -> None:
    tagging.add(call, _open, resource_arn, tags, _INVALID)


def untag_resource(call: Call, *, resource_arn: str, tag_keys: list[str]) -> None:
    tagging.remove(call, _open, resource_arn, tag_keys)


def list_tags_of_resource(call: Call, *, resource_arn: str, next_token: str | None = None) -> Reply:
    tags = tagging.to_list(_open(call, resource_arn).tags)
    found, following = call.page(tags, lambda tag: tag["Key"], 10, position(next_token, _INVALID))
    return {"Tags": found, "NextToken": following}
