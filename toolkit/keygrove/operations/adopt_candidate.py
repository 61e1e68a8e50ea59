"""A key that is offered for adoption: what it is now, and whether a stack can take it over."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from botocore.exceptions import ClientError

from keygrove.aws import error_code
from keygrove.blueprint.model import Cell
from keygrove.deploy.ceremony import read_ceremony
from keygrove.errors import InputError, RefusedError
from keygrove.operations.audit.checking import listing
from keygrove.operations.audit.keys import tags_of
from keygrove.operations.tenants.own_keys import DELETING
from keygrove.operations.workspace import Workspace
from keygrove.policy.asking import timed
from keygrove.policy.evaluate import evaluate
from keygrove.policy.inputs.aws_cli import grant_of
from keygrove.policy.model import Grant, Policy, Request
from keygrove.policy.parse import parse_policy_text
from keygrove.policy.words import listed

_MATERIALS = {"AWS_KMS": "kms", "AWS_CLOUDHSM": "cloudhsm", "EXTERNAL": "imported"}
_SERVICES = (".amazonaws.com", ".amazonaws.com.cn")


@dataclass(frozen=True)
class Candidate:
    metadata: Mapping[str, Any]
    policy: Policy
    #: By id.
    grants: Mapping[str, Grant]
    tags: Mapping[str, str]

    @property
    def arn(self) -> str:
        return str(self.metadata["Arn"])

    @property
    def fields(self) -> dict[str, Any]:
        """The declaration that fits it. Any other would have the provider replace it."""
        material = _MATERIALS[self.metadata["Origin"]]
        return {"adopted": self.arn, "material": material, "multi_region": self.metadata["MultiRegion"]}

    @property
    def services(self) -> tuple[str, ...]:
        """A service is a grantee, a principal, or the way by which a principal may call."""
        allows = [statement for statement in self.policy.statements if statement.effect == "Allow"]
        named = [grant.grantee for grant in self.grants.values()]
        named += [principal.value for statement in allows for principal in statement.principals or ()]
        for condition in (condition for statement in allows for condition in statement.conditions):
            if condition.key.lower() == "kms:viaservice" and "Not" not in condition.operator:
                named += condition.values
        return tuple(sorted({name for name in named if name.endswith(_SERVICES)}))


def examine(workspace: Workspace, cell: Cell, key_id: str) -> Candidate:
    """As the deployer, who must be able to do all of this to import it."""
    _require_place(cell, key_id)
    deployer = cell.operators.deployer
    kms = workspace.kms(cell.region, deployer)
    try:
        metadata = kms.describe_key(KeyId=key_id)["KeyMetadata"]
        _require_suitable(workspace, cell, metadata)
        arn = metadata["Arn"]
        candidate = Candidate(
            metadata,
            parse_policy_text(kms.get_key_policy(KeyId=arn, PolicyName="default")["Policy"], "its policy"),
            {entry["GrantId"]: grant_of(entry) for entry in listing(kms, "list_grants", "Grants", KeyId=arn)},
            tags_of(kms, arn),
        )
    except ClientError as error:
        if error_code(error) in ("NotFoundException", "InvalidArnException", "ValidationException"):
            raise _no_such_key(cell, key_id) from error
        if error_code(error) != "AccessDeniedException":
            raise
        raise _locked_out(deployer, key_id, [f"kms:{error.operation_name}"]) from error
    _require_control(candidate, deployer)
    return candidate


def _require_place(cell: Cell, key_id: str) -> None:
    parts = key_id.split(":")
    if not key_id or (len(parts) > 1 and (len(parts) != 6 or parts[2] != "kms")):
        raise _no_such_key(cell, key_id)
    if len(parts) > 1 and parts[4] != cell.account:
        raise RefusedError(
            f"{key_id} is in account {parts[4]}, and {cell.stack} is in {cell.account}.",
            advice="A key in a customer's account is declared with `keygrove tenant add --key-arn`.",
        )
    if len(parts) > 1 and parts[3] != cell.region:
        raise RefusedError(
            f"{key_id} is in region {parts[3]}, and {cell.stack} is in {cell.region}.",
            advice="Keys cannot move. Adopt it for a new tenant, with the --cell of that region.",
        )


def _no_such_key(cell: Cell, key_id: str) -> InputError:
    return InputError(
        f"There is no key {key_id[:200]!r} in {cell.region} of account {cell.account}.",
        advice="Give its ARN, its id, or an alias that begins with alias/.",
    )


def _require_suitable(workspace: Workspace, cell: Cell, metadata: Mapping[str, Any]) -> None:
    def refusal(cause: str, advice: str) -> RefusedError:
        return RefusedError(f"{metadata['Arn']} cannot be adopted: {cause}.", advice=advice)

    anew = "Give the tenant a new key, and encrypt the data again."
    state, related = metadata["KeyState"], metadata.get("MultiRegionConfiguration", {})
    if metadata["KeyManager"] == "AWS":
        raise refusal("it is AWS managed, and nobody can change its policy", anew)
    if metadata["KeySpec"] != "SYMMETRIC_DEFAULT":
        raise refusal(
            f"it is {metadata['KeySpec']}, and only a symmetric encryption key takes a context", anew
        )
    if metadata["Origin"] not in _MATERIALS:
        raise refusal(f"its origin is {metadata['Origin']}, which keygrove does not manage", anew)
    if state in DELETING:
        raise refusal("it is pending deletion", "Cancel the deletion and enable it first.")
    if state != "Enabled":
        raise refusal(f"it is {state}", "No deploy enables a key, so put it back in use first.")
    if related.get("MultiRegionKeyType") == "REPLICA":
        raise refusal(f"it is a replica of {related['PrimaryKey']['Arn']}", "Only a primary can be adopted.")
    if store := metadata.get("CustomKeyStoreId"):
        ceremony = read_ceremony(workspace.cloud, cell, cell.operators.deployer)
        if ceremony is None or ceremony.key_store_id != store:
            raise refusal(
                f"it is in key store {store}, which is not {cell.stack}'s",
                "Adopt it in a cell whose `root.cloudhsm.key_store_id` is that one.",
            )
    aliases = {key.alias for key in cell.keys if key.adopted == metadata["Arn"]}
    declared = {key.region for key in cell.keys if key.alias in aliases}
    if foreign := [r["Region"] for r in related.get("ReplicaKeys", ()) if r["Region"] not in declared]:
        raise refusal(
            f"its replicas in {listed(foreign)} would keep their own policies, and decrypt all that it does",
            "Delete them first; `replicas` then makes new ones.",
        )


def _require_control(candidate: Candidate, deployer: str) -> None:
    """The provider may make these calls before it has put the new policy in place."""
    actions = ["kms:PutKeyPolicy", "kms:TagResource", "kms:UpdateKeyDescription"]
    if candidate.fields["material"] == "kms":
        actions += ["kms:EnableKeyRotation", "kms:GetKeyRotationStatus"]

    def is_allowed(action: str) -> bool:
        request = timed(Request(deployer, action, candidate.arn))
        return evaluate(request, resource_policy=candidate.policy, iam_allows=True).allowed

    if denied := [action for action in actions if not is_allowed(action)]:
        raise _locked_out(deployer, candidate.arn, denied)


def _locked_out(deployer: str, key: str, actions: list[str]) -> RefusedError:
    return RefusedError(
        f"{key} cannot be adopted: the deployer, {deployer}, may not call {', '.join(actions)} on it.",
        advice="Have its administrator allow the deployer kms:* in its policy, which the adoption replaces.",
    )
