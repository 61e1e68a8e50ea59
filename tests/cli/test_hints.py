import shlex
from pathlib import Path

import pytest

from keygrove.cli import hints
from support.cli import keygrove
from support.hierarchies import hierarchy_text


@pytest.fixture
def rehearsal():
    hints.remember(Path("my keys/h.yaml"), "dev", sandbox=True)
    yield "-e dev -f 'my keys/h.yaml' --sandbox"
    hints.remember()


def test_the_next_steps_work_when_pasted(tmp_path, monkeypatch):
    monkeypatch.setenv("KEYGROVE_SANDBOX_ENGINE", "mock")
    file = tmp_path / "my keys" / "hierarchy.yaml"
    file.parent.mkdir()
    file.write_text(hierarchy_text("first: {isolation: pooled}"))
    added = keygrove("tenant", "add", "new", "-f", file, "--sandbox", "--yes", "--format", "json")
    up, verify = (shlex.split(step)[1:] for step in added.json["next"].split("; then "))
    assert "--sandbox" in up
    assert "--sandbox" in verify
    keygrove(*up, "--yes")
    assert "new: verified" in keygrove(*verify).out


def test_a_suggestion_gets_the_flags_that_it_lacks(rehearsal):
    assert hints.completed("Run `keygrove up` first.") == f"Run `keygrove up {rehearsal}` first."
    assert hints.completed("keygrove keys sync -e dev, then") == f"keygrove keys sync {rehearsal}, then"


@pytest.mark.parametrize(
    "text", ["`keygrove rewrap` moves them.", "Or run `keygrove init`.", "keygrove can a kms:Decrypt -e prod"]
)
def test_a_mention_is_left_alone(rehearsal, text):
    assert hints.completed(text) == text


def test_data_in_a_json_result_is_left_alone(rehearsal):
    result = hints.completed_json({"policy": ["keygrove up -e dev"], "next_steps": ["keygrove up -e dev"]})
    assert result == {"policy": ["keygrove up -e dev"], "next_steps": [f"keygrove up {rehearsal}"]}


def test_without_flags_nothing_is_added():
    assert hints.completed("Run `keygrove up -e dev`.") == "Run `keygrove up -e dev`."
