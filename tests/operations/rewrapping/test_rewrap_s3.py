"""S3 is moto's. KMS and the key store are the sandbox's, reached as an application in production would."""

import os

import boto3
import pytest
from moto import mock_aws

from keygrove import KeygroveError, Keyring, read_header, rewrap, to_json
from keygrove.operations.keys.rotate import Selection, plan_versions
from keygrove.operations.rewrapping import s3 as rewrap_s3
from support.deployed import deployed
from support.rotation import PLATFORM

BUCKET = "acme-data"
SETTINGS = {
    "CacheControl": "no-store",
    "ContentDisposition": "attachment",
    "ContentLanguage": "de",
    "ContentType": "application/x-keygrove",
    "Metadata": {"owner": "billing"},
    "SSEKMSKeyId": "arn:aws:kms:us-east-1:111122223333:key/1234abcd-12ab-34cd-56ef-1234567890ab",
    "ServerSideEncryption": "aws:kms",
    "StorageClass": "STANDARD_IA",
}
SIZES = {"small": 100, "multipart": 11 * 1024 * 1024}


class Bucket:
    def __init__(self, platform, session):
        self.platform = platform
        self.session = session
        self.s3 = session.client("s3")
        self.s3.create_bucket(Bucket=BUCKET)
        keyring = Keyring("acme", "prod", region="us-east-1", session=session)
        self.documents = keyring.collection("globex", "documents")

    def put(self, key, body, **settings):
        self.s3.put_object(Bucket=BUCKET, Key=key, Body=body, **settings)

    def get(self, key):
        return self.s3.get_object(Bucket=BUCKET, Key=key)["Body"].read()

    def rotate_and_rewrap(self, **options):
        plan_versions(self.platform.workspace, Selection("globex", "documents")).apply()
        return rewrap(self.documents, f"s3://{BUCKET}/globex/", **options)


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    monkeypatch.setattr(rewrap_s3, "_PART_SIZE", 5 * 1024 * 1024)
    with deployed(tmp_path, PLATFORM) as platform, mock_aws():
        for service in ("KMS", "DYNAMODB"):
            monkeypatch.setenv(f"AWS_ENDPOINT_URL_{service}", platform.sandbox.endpoint)
        role = platform.sandbox.credentials(platform.blueprint.tenant("globex").applications[0].arn, "globex")
        yield Bucket(platform, boto3.Session(role.access_key, role.secret_key, role.token, "us-east-1"))


@pytest.mark.parametrize("size", SIZES.values(), ids=SIZES)
def test_an_object_keeps_its_metadata_tags_acl_encryption_and_storage_class(bucket, size):
    plaintext, where = os.urandom(size), {"Bucket": BUCKET, "Key": "globex/a b/é"}
    envelope = bucket.documents.encrypt(plaintext, object_id="a b/é")
    bucket.put(
        where["Key"], envelope, Tagging="keep=7%20years&a%2Bb=c%3Dd", ACL="authenticated-read", **SETTINGS
    )
    tags = bucket.s3.get_object_tagging(**where)["TagSet"]

    report = bucket.rotate_and_rewrap(new_data_key=True)
    assert report.rewrapped == 1, report
    found = bucket.s3.get_object(**where)
    stored = found["Body"].read()
    assert read_header(stored).version == report.version != read_header(envelope).version
    assert bucket.documents.decrypt(stored, object_id="a b/é") == plaintext
    assert {name: found[name] for name in SETTINGS} == SETTINGS
    assert bucket.s3.get_object_tagging(**where)["TagSet"] == tags
    assert "READ" in {grant["Permission"] for grant in bucket.s3.get_object_acl(**where)["Grants"]}


@pytest.mark.parametrize("size", SIZES.values(), ids=SIZES)
def test_an_object_that_changed_meanwhile_is_left_alone(bucket, size):
    bucket.put("globex/a", bucket.documents.encrypt(bytes(size), object_id="a"))
    bucket.session.events.register(
        "after-call.s3.GetObjectTagging", lambda **_: bucket.put("globex/a", b"newer")
    )

    def enforce(params, **_):
        """moto ignores If-Match on this one call, and S3 does not."""
        bucket.s3.get_object(Bucket=BUCKET, Key=params["Key"], IfMatch=params["IfMatch"])

    bucket.session.events.register("provide-client-params.s3.CompleteMultipartUpload", enforce)
    report = bucket.rotate_and_rewrap()
    assert (report.rewrapped, report.changed) == (0, 1) and bucket.get("globex/a") == b"newer"
    assert "Uploads" not in bucket.s3.list_multipart_uploads(Bucket=BUCKET)


def test_only_envelopes_under_the_prefix_are_rewritten_and_only_once(bucket):
    envelope = bucket.documents.encrypt(b"x", object_id="o")
    objects = {
        "globex/a": envelope,
        "globex/b": to_json(envelope),
        "globex/": b"",
        "globex/c": b"{}",
        "z": envelope,
    }
    for key, body in objects.items():
        bucket.put(key, body)
    report = bucket.rotate_and_rewrap()
    assert (report.rewrapped, report.skipped, report.total) == (2, 2, 4) and bucket.get("z") == envelope
    assert bucket.documents.decrypt(bucket.get("globex/b").decode(), object_id="o") == b"x"
    assert rewrap(bucket.documents, f"s3://{BUCKET}/globex/").current == 2


def test_a_missing_bucket_is_named(bucket):
    with pytest.raises(KeygroveError, match="NoSuchBucket"):
        rewrap(bucket.documents, "s3://no-such-bucket/")
