"""The pack runs as Pulumi runs it: as a process that prints a port, and answers the analyzer protocol."""

import json
import subprocess
import sys

import grpc
import pytest
from google.protobuf import empty_pb2, struct_pb2
from pulumi.runtime.proto import analyzer_pb2, analyzer_pb2_grpc

from support.cli import REPOSITORY
from support.key_policies import APP, OWNER, PARTNER, allow, only, policy

UNKNOWN = "04da6b54-80e4-46f7-96ec-b56ff0331ba9"
MANDATORY, ADVISORY = analyzer_pb2.MANDATORY, analyzer_pb2.ADVISORY


def struct(values):
    result = struct_pb2.Struct()
    result.update(values)
    return result


@pytest.fixture(scope="module")
def analyzer():
    with subprocess.Popen(
        [sys.executable, "-u", REPOSITORY / "policies" / "pack"], stdout=subprocess.PIPE
    ) as pack:
        try:
            with grpc.insecure_channel(f"127.0.0.1:{int(pack.stdout.readline())}") as channel:
                yield analyzer_pb2_grpc.AnalyzerStub(channel)
        finally:
            pack.terminate()


@pytest.fixture
def analyze(analyzer):
    def run(inputs, kind="aws:kms/key:Key", **config):
        policies = analyzer.GetAnalyzerInfo(empty_pb2.Empty()).policies
        settings = {
            each.name: analyzer_pb2.PolicyConfig(
                enforcementLevel=each.enforcementLevel, properties=struct(config)
            )
            for each in policies
        }
        analyzer.Configure(analyzer_pb2.ConfigureAnalyzerRequest(policyConfig=settings))
        request = analyzer_pb2.AnalyzeRequest(type=kind, name="data", urn="urn", properties=struct(inputs))
        diagnostics = analyzer.Analyze(request).diagnostics
        return [(found.enforcementLevel, found.message.split("[")[1].split("]")[0]) for found in diagnostics]

    return run


def test_an_error_blocks_the_update_and_a_sound_key_passes(analyze):
    assert analyze({"policy": json.dumps(policy(allow("*")))}) == [(MANDATORY, "public")]
    assert analyze({"policy": json.dumps(policy(allow(APP))), "description": UNKNOWN}) == []
    assert analyze({"policy": "not a key policy"}, "aws:sns/topic:Topic") == []


def test_what_a_preview_cannot_know_is_advisory_and_hides_nothing_else(analyze):
    assert analyze({"policy": UNKNOWN}) == [(ADVISORY, "unchecked")]
    inputs = {"keyPolicy": policy(allow([UNKNOWN]), allow("*"))}
    assert analyze(inputs, "aws-native:kms:Key") == [(MANDATORY, "public"), (ADVISORY, "unchecked")]


def test_grants_are_checked(analyze):
    grant = {"granteePrincipal": APP, "operations": ["Decrypt"]}
    assert analyze(grant, "aws:kms/grant:Grant") == []
    assert analyze(grant | {"operations": ["Rewrap"]}, "aws:kms/grant:Grant") == [
        (MANDATORY, "grant-operations")
    ]


def test_the_account_and_waivers_come_from_the_packs_config(analyze, tmp_path):
    inputs = {"policy": json.dumps(only(allow(PARTNER, "kms:PutKeyPolicy")))}
    assert analyze(inputs) == []
    assert analyze(inputs, account=OWNER) == [(MANDATORY, "lockout"), (MANDATORY, "foreign-admin")]
    waivers = tmp_path / "waivers.yaml"
    waivers.write_text(
        '{version: 1, waivers: [{rule: foreign-admin, file: "*", subject: data, reason: Known}]}'
    )
    found = analyze(inputs, account=OWNER, waivers=str(waivers))
    assert found == [(MANDATORY, "lockout"), (ADVISORY, "foreign-admin")]
