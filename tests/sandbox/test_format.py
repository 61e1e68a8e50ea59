import sqlite3
from contextlib import closing
from pathlib import Path

from support.sandbox import CheckedSandbox


def test_a_sandbox_in_format_1_still_opens(tmp_path):
    with closing(sqlite3.connect(tmp_path / "sandbox.db")) as database:
        database.executescript(Path(__file__).with_name("format-1.sql").read_text())
    with CheckedSandbox(tmp_path) as sandbox:
        assert [event.operation for event in sandbox.trail()] == ["CreateRole"]
        app = "arn:aws:iam::111122223333:role/app"
        item = sandbox.client("dynamodb", role=app).get_item(
            TableName="keys", Key={"pk": {"S": "a"}, "sk": {"S": "b"}}
        )
        opened = sandbox.client("kms", role=app).decrypt(
            KeyId="alias/frozen",
            CiphertextBlob=item["Item"]["blob"]["B"],
            EncryptionContext={"tenant_id": "globex"},
        )
        assert opened["Plaintext"] == b"text"
        assert len(sandbox.client("cloudhsmv2").describe_clusters()["Clusters"][0]["Hsms"]) == 2
        assert sandbox.client("events").describe_rule(Name="rule")["State"] == "ENABLED"
