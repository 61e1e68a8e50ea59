"""Enabling, disabling and deleting keys."""

from __future__ import annotations

from keygrove.sandbox.call import Call, Conditions, Reply
from keygrove.sandbox.kms import access
from keygrove.sandbox.kms.access import DELETING, Target, open_key
from keygrove.sandbox.kms.records import DAY, Usage
from keygrove.sandbox.refusal import Refusal, invalid


def _open_to_stop(call: Call, key_id: str, conditions: Conditions) -> Target:
    target = access.find(call, key_id)
    usage = call.state.get(Usage, target.arn)
    idle_days = int(call.now - (usage.time if usage else target.key.created)) // DAY
    access.authorise(call, target, {"kms:TrailingDaysWithoutKeyUsage": idle_days, **conditions})
    return target


def enable_key(call: Call, *, key_id: str) -> None:
    target = open_key(call, key_id)
    target.refuse_when("PendingImport", *DELETING)
    target.key.enabled = True
    if target.family.rotation_days and target.family.next_rotation is None:
        target.family.next_rotation = call.now
    call.state.put(target.key, target.family)


def disable_key(call: Call, *, key_id: str) -> None:
    target = _open_to_stop(call, key_id, {})
    target.refuse_when("PendingImport", *DELETING)
    target.key.enabled = False
    call.state.put(target.key)


def schedule_key_deletion(call: Call, *, key_id: str, pending_window_in_days: int = 30) -> Reply:
    days = pending_window_in_days
    target = _open_to_stop(call, key_id, {"kms:ScheduleKeyDeletionPendingWindowInDays": days})
    if not 7 <= days <= 30:
        raise invalid("PendingWindowInDays must be between 7 and 30")
    target.refuse_when(*DELETING)
    key = target.key
    key.deletion_days = days
    if target.is_replica or len(target.family.arns) == 1:
        key.deletion_date = call.now + days * DAY
    call.state.put(key)
    return {
        "KeyId": key.id,
        "DeletionDate": key.deletion_date,
        "KeyState": key.status(call.state, target.family),
        "PendingWindowInDays": days,
    }


def cancel_key_deletion(call: Call, *, key_id: str) -> Reply:
    target = open_key(call, key_id)
    if target.status not in DELETING:
        raise Refusal("KMSInvalidStateException", f"{target.arn} is not pending deletion.")
    key = target.key
    key.deletion_days, key.deletion_date, key.enabled = None, None, False
    call.state.put(key)
    return {"KeyId": key.id}
