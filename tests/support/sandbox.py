"""Driving a bare sandbox with plain boto3, holding every reply to botocore's service model."""

import json
import re
from contextlib import contextmanager

import pytest
from botocore.exceptions import ClientError
from botocore.validate import ParamValidator

from keygrove.sandbox.local import Sandbox
from keygrove.sandbox.refusal import COMMON, NOT_SIMULATED

ACCOUNT = "111122223333"
REGION = "us-east-1"
ROOT = f"arn:aws:iam::{ACCOUNT}:root"
OTHER_ROOT = "arn:aws:iam::444455556666:root"


def allow(action, principal=None, resource="*", **conditions):
    statement = {"Effect": "Allow", "Action": action}
    if resource:
        statement["Resource"] = resource
    if principal:
        statement["Principal"] = {"AWS": principal}
    return {**statement, "Condition": conditions} if conditions else statement


def deny(*arguments, **conditions):
    return {**allow(*arguments, **conditions), "Effect": "Deny"}


def policy(*statements):
    return json.dumps({"Version": "2012-10-17", "Statement": statements})


@contextmanager
def refused(code, message=""):
    with pytest.raises(ClientError) as raised:
        yield
    assert raised.value.response["Error"]["Code"] == code, raised.value
    assert message in raised.value.response["Error"]["Message"]


def denied(message=""):
    return refused("AccessDeniedException", message)


def _check_values(shape, value):
    """What botocore's own validator leaves out: enums, patterns and upper limits."""
    rules = shape.metadata
    assert value in rules.get("enum", [value]), (shape.name, value)
    if "max" in rules:
        assert (value if isinstance(value, int) else len(value)) <= rules["max"], shape.name
    if "pattern" in rules and r"\p{" not in rules["pattern"]:
        assert re.fullmatch(rules["pattern"], value), (shape.name, value)
    if shape.type_name == "structure":
        for name, member in value.items():
            _check_values(shape.members[name], member)
    elif shape.type_name in ("list", "map"):
        for member in value if shape.type_name == "list" else value.values():
            _check_values(shape.member if shape.type_name == "list" else shape.value, member)


def check_reply(parsed, model, **_):
    if "Error" in parsed:
        modelled = {shape.error_code for shape in model.error_shapes}
        assert parsed["Error"]["Code"] in {*modelled, *COMMON, *COMMON.values(), NOT_SIMULATED}, parsed[
            "Error"
        ]
    elif model.output_shape:
        reply = {name: value for name, value in parsed.items() if name != "ResponseMetadata"}
        report = ParamValidator().validate(reply, model.output_shape)
        assert not report.has_errors(), report.generate_report()
        _check_values(model.output_shape, reply)


class CheckedSandbox(Sandbox):
    def client(self, service, region=REGION, role=ROOT, **options):
        client = super().client(service, region, role, **options)
        # First, since boto3 goes on to turn IAM's policy texts into objects.
        client.meta.events.register_first(
            f"after-call.{client.meta.service_model.service_id.hyphenize()}", check_reply
        )
        return client

    def role(self, name, *statements, account=ACCOUNT, kind="role", tags=None):
        arn = f"arn:aws:iam::{account}:{kind}/{name}"
        self.add_principal(arn, json.loads(policy(*statements)) if statements else None, tags)
        return arn

    def key(self, *statements, **options):
        """A key that the account's root may use and manage, with more statements."""
        request = {"Policy": policy(allow("kms:*", ROOT), *statements), **options}
        return self.client("kms").create_key(**request)["KeyMetadata"]["Arn"]


def create_table(dynamodb, name="keys", **options):
    return dynamodb.create_table(
        TableName=name,
        BillingMode="PAY_PER_REQUEST",
        KeySchema=[{"AttributeName": "pk", "KeyType": "HASH"}, {"AttributeName": "sk", "KeyType": "RANGE"}],
        AttributeDefinitions=[{"AttributeName": key, "AttributeType": "S"} for key in ("pk", "sk")],
        **options,
    )["TableDescription"]["TableArn"]


def key_state(kms, key):
    return kms.describe_key(KeyId=key)["KeyMetadata"]["KeyState"]


def round_trip(kms, key, **options):
    blob = kms.encrypt(KeyId=key, Plaintext=b"text", **options)["CiphertextBlob"]
    assert kms.decrypt(KeyId=key, CiphertextBlob=blob, **options)["Plaintext"] == b"text"
    return blob
