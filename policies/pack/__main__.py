"""A Pulumi policy pack with the rules of `keygrove lint`: `pulumi up --policy-pack policies/pack`."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from pulumi_policy import EnforcementLevel, PolicyConfigSchema, PolicyPack, ResourceValidationPolicy
from pulumi_policy.proxy import UnknownValueError

from keygrove.policy.formats import with_fix
from keygrove.policy.inputs.embedded import lint_found
from keygrove.policy.inputs.pulumi_state import NOT_YET_KNOWN, is_linted, read_resource
from keygrove.policy.waivers import load_waivers, waive

CONFIG = PolicyConfigSchema(
    {
        "account": {"type": "string", "pattern": "^[0-9]{12}$", "description": "The keys' account."},
        "waivers": {"type": "string", "description": "The absolute path of a waivers file."},
    }
)


def plain(value):
    """Pulumi's inputs raise on a value that a preview cannot know. Marked instead, it spoils nothing else."""
    if isinstance(value, Mapping):
        return {key: member(value, key) for key in value}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [member(value, index) for index in range(len(value))]
    return value


def member(container, key):
    try:
        return plain(container[key])
    except UnknownValueError:
        return NOT_YET_KNOWN


def validate(severities, resource, report):
    if not is_linted(resource.resource_type):
        return
    config = resource.get_config()
    waivers = load_waivers(Path(config["waivers"])) if "waivers" in config else []
    for found in read_resource(resource.resource_type, resource.name, plain(resource.props)):
        for finding in waive(lint_found(found, account=config.get("account"), file="pulumi"), waivers):
            if finding.severity in severities:
                report(f"[{finding.rule}] {with_fix(finding)}")


PolicyPack(
    "keygrove",
    [
        ResourceValidationPolicy(
            "key-policy-errors",
            "KMS key policies and grants have no errors.",
            partial(validate, ("error",)),
            EnforcementLevel.MANDATORY,
            CONFIG,
        ),
        ResourceValidationPolicy(
            "key-policy-warnings",
            "What is arguable, waived or unchecked in KMS key policies and grants.",
            partial(validate, ("warning", "note")),
            EnforcementLevel.ADVISORY,
            CONFIG,
        ),
    ],
)
