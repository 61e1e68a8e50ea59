import http.client
import inspect
import json
import os
from contextlib import closing
from urllib.parse import urlsplit

import boto3
import pytest
from botocore import xform_name
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest

from keygrove.sandbox.credentials import Session, issue
from keygrove.sandbox.dispatch import SERVICES
from keygrove.sandbox.models import service_model
from support.sandbox import REGION, ROOT, CheckedSandbox, refused, round_trip


def send(sandbox, method, body=b"", headers=None):
    with closing(http.client.HTTPConnection(urlsplit(sandbox.endpoint).netloc)) as connection:
        connection.request(method, "/", body, headers or {})
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


def send_signed(sandbox, service, body, target=""):
    request = AWSRequest("POST", f"{sandbox.endpoint}/", {"X-Amz-Target": f"TrentService.{target}"}, body)
    SigV4Auth(sandbox.cloud.session(REGION, ROOT).get_credentials(), service, REGION).add_auth(request)
    return send(sandbox, "POST", body, dict(request.headers))


@pytest.mark.parametrize("service", SERVICES)
def test_every_handler_and_parameter_is_one_of_the_service_model(service):
    model = service_model(service)
    operations = {xform_name(name): model.operation_model(name) for name in model.operation_names}
    served = {}
    for module in SERVICES[service]:
        for name, function in inspect.getmembers(module, inspect.isfunction):
            if name in operations:
                served.setdefault(function, []).append(operations[name].input_shape)
    assert served
    for function, shapes in served.items():
        parameters = list(inspect.signature(function).parameters.values())[1:]
        names = {parameter.name for parameter in parameters}
        needed = {parameter.name for parameter in parameters if parameter.default is parameter.empty}
        assert names <= {xform_name(name) for shape in shapes for name in shape.members}, function
        for shape in shapes:
            assert needed <= set(map(xform_name, shape.required_members)) <= names, function


def test_what_is_not_simulated_is_named_and_never_ignored(sandbox, kms):
    with refused("SandboxNotSimulated", "kms:GetPublicKey"):
        kms.get_public_key(KeyId=sandbox.key())
    with refused("SandboxNotSimulated", "XksKeyId"):
        kms.create_key(XksKeyId="outside")
    with refused("SandboxNotSimulated", "iam:ListUsers"):
        sandbox.client("iam").list_users()
    with refused("SandboxNotSimulated", "the service sqs"):
        sandbox.client("sqs").list_queues()
    assert len(kms.list_keys()["Keys"]) == 1


@pytest.mark.parametrize(
    ("target", "body", "code"),
    [
        ("Encrypt", b"{", "SerializationException"),
        ("Encrypt", b"\xff\xfe\x00", "SerializationException"),
        ("Encrypt", b"[" * 100_000, "SerializationException"),
        ("Encrypt", b"[]", "ValidationException"),
        ("Encrypt", b'{"KeyId": "k"}', "ValidationException"),
        ("Encrypt", b'{"KeyId": "k", "Plaintext": "secret!"}', "ValidationException"),
        ("DescribeKey", b'{"KeyId": "\\ud800"}', "ValidationException"),
        ("DescribeKey", b'{"KeyId": "arn:"}', "NotFoundException"),
        ("ListKeys", b'{"Limit": true}', "ValidationException"),
        ("ListKeys", b'{"Unknown": 1}', "ValidationException"),
        ("CreateKey", b'{"KeySpec": "secret!"}', "ValidationException"),
        ("Fly", b"{}", "UnknownOperationException"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_a_malformed_request_gets_an_error_that_repeats_no_value(sandbox, target, body, code):
    status, text = send_signed(sandbox, "kms", body, target)
    assert (status, json.loads(text)["__type"]) == (400, code)
    assert "secret!" not in text


@pytest.mark.parametrize("fields", ["MaxItems=ten", "MaxItems=1&MaxItems.a=1", "MaxItems.a=1", "Other=1"])
def test_a_malformed_query_request_gets_an_error(sandbox, fields):
    assert send_signed(sandbox, "iam", b"Action=ListRoles&MaxItems=1")[0] == 200
    status, text = send_signed(sandbox, "iam", f"Action=ListRoles&{fields}".encode())
    assert status == 400
    assert "MalformedQueryString" in text or "ValidationError" in text


def test_it_listens_on_loopback_says_what_it_is_and_limits_requests(sandbox):
    assert urlsplit(sandbox.endpoint).hostname == "127.0.0.1"
    assert "not for real secrets" in send(sandbox, "GET")[1]
    assert "MissingAuthenticationToken" in send(sandbox, "POST", b"{}")[1]
    assert send(sandbox, "POST", headers={"Content-Length": str(1 << 30)})[0] == 413


def test_only_its_own_unchanged_credentials_are_accepted(sandbox, tmp_path):
    def list_keys(access_key, secret_key, token):
        session = boto3.Session(access_key, secret_key, token, REGION)
        return session.client("kms", endpoint_url=sandbox.endpoint).list_keys()["Keys"]

    own, other_claims = sandbox.credentials(ROOT), issue(b"", Session(principal=ROOT)).token
    assert list_keys(own.access_key, own.secret_key, own.token) == []
    with CheckedSandbox(tmp_path / "other") as other:
        foreign = other.credentials(ROOT)
    for keys in (
        ("testing", "testing", None),
        (foreign.access_key, foreign.secret_key, foreign.token),
        (own.access_key, own.secret_key, other_claims),
    ):
        with refused("UnrecognizedClientException"):
            list_keys(*keys)
    with refused("InvalidSignatureException"):
        list_keys(own.access_key, "mistyped", own.token)
    assert own.secret_key not in repr(own)


def test_its_clients_read_no_aws_settings(tmp_path, monkeypatch):
    unreadable = tmp_path / "config"
    unreadable.write_text("[this is not a config file")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "AWS_PROFILE", "AWS_MAX_ATTEMPTS"):
        monkeypatch.setenv(name, os.fspath(unreadable))
    with CheckedSandbox(tmp_path / "sandbox") as sandbox:
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"{sandbox.endpoint}/wrong")
        key = sandbox.key()
        round_trip(sandbox.cloud.client("kms", REGION, ROOT), key)
        round_trip(sandbox.cloud.session(REGION, ROOT).client("kms"), key)
