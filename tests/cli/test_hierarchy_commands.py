import pytest

from support.cli import keygrove
from support.hierarchies import EXAMPLE, hierarchy_text


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hierarchy.yaml").write_text(EXAMPLE)


def test_init_writes_a_valid_workspace_and_never_overwrites(tmp_path):
    assert "new/hierarchy.yaml" in keygrove("init", "new", "--format", "json").json["files"]
    assert "dev has 2 tenants" in keygrove("validate", "-f", "new/hierarchy.yaml").out
    assert (tmp_path / "new" / "stacks" / "Pulumi.yaml").is_file()
    assert "exists already" in keygrove("init", expect=1).err
    assert (tmp_path / "hierarchy.yaml").read_text() == EXAMPLE
    assert not (tmp_path / "stacks").exists()


def test_validate_reports_faults_as_text_and_json(tmp_path):
    assert keygrove("validate", "--format", "json").json == {"valid": True, "faults": [], "warnings": []}
    (tmp_path / "hierarchy.yaml").write_text(hierarchy_text("a: {isolaton: pooled}"))
    result = keygrove("validate", "--format", "json", expect=2)
    assert [(fault["file"], fault["line"]) for fault in result.json["faults"]] == [("hierarchy.yaml", 12)]
    assert "hierarchy.yaml:12:" in result.err


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (["render"], "Choose one with -e: dev, staging, prod"),
        (["render", "-e", "prd"], "did you mean `prod`?"),
        (["validate", "-f", "missing.yaml"], "There is no missing.yaml"),
        (["validate", "-f", "."], "Is a directory"),
        (["render", "-e", "dev", "--policy", "acme.dev.rotater"], "did you mean `acme.dev.rotator`?"),
    ],
)
def test_bad_arguments_exit_2_with_the_fix(arguments, says):
    assert says in keygrove(*arguments, expect=2).err


def test_render_has_the_documented_shape():
    rendered = keygrove("render", "-e", "prod", "--format", "json").json
    assert {key["tier"] for key in rendered["keys"]} == {"root", "pool", "tenant", "collection"}
    assert all(
        {"alias", "tenant", "region"} <= key.keys() and key["policy"]["Statement"] for key in rendered["keys"]
    )
    assert {grant["tenant"] for grant in rendered["grants"]} == {"stark", "umbrella"}
    assert "tenant-wayne-app" in {role["name"] for role in rendered["roles"]}
    first = rendered["keys"][0]
    assert keygrove("render", "-e", "prod", "--policy", first["alias"]).json == first["policy"]
    assert first["alias"] in keygrove("render", "-e", "prod").out


def test_the_tree_puts_under_the_root_only_what_the_root_wraps():
    (own, _) = keygrove("tree", "-e", "prod", "--format", "json").json["stacks"]
    root, pool, *apart = own["children"]
    assert [child["label"].split(":")[0] for child in root["children"]] == ["initech"]
    assert [child["label"].split(":")[0] for child in pool["children"]] == ["hooli"]
    assert "globex" in [child["label"].split(":")[0] for child in apart]
    assert "└─ wayne" in keygrove("tree").out


def test_a_file_cannot_drive_the_terminal(tmp_path):
    (tmp_path / "hierarchy.yaml").write_text(hierarchy_text('"a\\e[2J": {isolation: x}'))
    assert "\x1b" not in keygrove("validate", expect=2).err


def test_schema_takes_the_common_flags():
    assert keygrove("schema", "-f", "any.yaml", "--format", "json").json == keygrove("schema").json
