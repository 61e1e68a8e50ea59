"""Automatic and on-demand rotation. Here an on-demand rotation is complete when the call returns."""

from __future__ import annotations

from keygrove.sandbox.call import Call, Reply
from keygrove.sandbox.kms import access
from keygrove.sandbox.kms.access import DELETING, Target, open_key
from keygrove.sandbox.kms.keys import expiry
from keygrove.sandbox.kms.records import DAY, SYMMETRIC, Family, Key, Material
from keygrove.sandbox.refusal import Refusal

_MOST_ON_DEMAND = 25


def _unsupported(target: Target, why: str) -> Refusal:
    return Refusal(
        "UnsupportedOperationException", f"{target.arn} {why}, which is not valid for this operation."
    )


def _require_versions(target: Target, *origins: str) -> None:
    if target.family.origin not in origins:
        raise _unsupported(target, f"origin is {target.family.origin}")
    if target.family.spec != SYMMETRIC:
        raise _unsupported(target, f"key spec is {target.family.spec}")


def _rotatable(target: Target, *origins: str) -> Family:
    _require_versions(target, *origins)
    if target.is_replica:
        raise _unsupported(target, "is a multi-Region replica key")
    target.require_enabled()
    return target.family


def enable_key_rotation(call: Call, *, key_id: str, rotation_period_in_days: int | None = None) -> None:
    target = open_key(call, key_id, {"kms:RotationPeriodInDays": rotation_period_in_days})
    family = _rotatable(target, "AWS_KMS")
    days = rotation_period_in_days or family.rotation_days or 365
    if days != family.rotation_days:
        family.rotation_days, family.next_rotation = days, call.now + days * DAY
    call.state.put(family)


def disable_key_rotation(call: Call, *, key_id: str) -> None:
    family = _rotatable(open_key(call, key_id), "AWS_KMS")
    family.rotation_days = family.next_rotation = None
    call.state.put(family)


def get_key_rotation_status(call: Call, *, key_id: str) -> Reply:
    target = open_key(call, key_id)
    family = target.family
    if target.key.store_id:
        raise _unsupported(target, f"origin is {family.origin}")
    if not family.rotation_days or target.status in DELETING:
        return {"KeyId": target.arn, "KeyRotationEnabled": False}
    return {
        "KeyId": target.arn,
        "KeyRotationEnabled": True,
        "RotationPeriodInDays": family.rotation_days,
        "NextRotationDate": family.next_rotation,
    }


def _material_state(call: Call, family: Family, material: Material) -> str:
    if not material.pending:
        return "CURRENT" if material is family.used[-1] else "NON_CURRENT"
    everywhere = all(material.id in call.state.load(Key, arn).imports for arn in family.arns)
    return "PENDING_ROTATION" if everywhere else "PENDING_MULTI_REGION_IMPORT_AND_ROTATION"


def rotate_key_on_demand(call: Call, *, key_id: str) -> Reply:
    target = open_key(call, key_id)
    family = _rotatable(target, "AWS_KMS", "EXTERNAL")
    if sum(material.rotation_type == "ON_DEMAND" for material in family.materials) >= _MOST_ON_DEMAND:
        raise Refusal(
            "LimitExceededException", f"{target.arn} has had its {_MOST_ON_DEMAND} on-demand rotations."
        )
    material = family.materials[-1] if family.origin == "EXTERNAL" else Material.of(family.key_id)
    if family.origin == "EXTERNAL" and _material_state(call, family, material) != "PENDING_ROTATION":
        raise Refusal(
            "KMSInvalidStateException", f"No available key material pending rotation for {target.arn}."
        )
    family.rotate(material, call.now, "ON_DEMAND")
    call.state.put(family)
    return {"KeyId": target.arn}


def list_key_rotations(
    call: Call,
    *,
    key_id: str,
    include_key_material: str = "ROTATIONS_ONLY",
    limit: int = 100,
    marker: str | None = None,
) -> Reply:
    target = open_key(call, key_id)
    _require_versions(target, "AWS_KMS", "EXTERNAL")
    family, imports = target.family, target.key.imports

    def entry(material: Material) -> Reply:
        shown: Reply = {
            "KeyId": target.arn,
            "KeyMaterialId": material.id,
            "KeyMaterialDescription": material.description,
            "KeyMaterialState": _material_state(call, family, material),
            "RotationDate": material.rotated,
            "RotationType": material.rotation_type,
        }
        if material.id in imports:
            return {**shown, "ImportState": "IMPORTED", **expiry(imports[material.id])}
        return {**shown, "ImportState": "PENDING_IMPORT" if family.origin == "EXTERNAL" else None}

    order = {material.id: f"{number:06}" for number, material in enumerate(family.materials)}
    wanted = (m for m in family.materials if m.rotated or include_key_material == "ALL_KEY_MATERIAL")
    return access.listing(call, "Rotations", wanted, lambda m: order[m.id], entry, marker=marker, limit=limit)
