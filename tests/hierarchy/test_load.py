import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keygrove.blueprint.build import build_blueprints, load_blueprint
from keygrove.blueprint.export import export
from keygrove.errors import InputError
from keygrove.hierarchy.document import MAX_BYTES
from keygrove.hierarchy.load import load_hierarchy, parse_hierarchy
from support.hierarchies import EXAMPLE, NOWHERE, blueprint_of, faults_of, hierarchy_text


def test_values_stay_as_typed():
    ids = ["no", "1e3", "2024-01-01", "007", "null", "0x1f", "1_000", "true"]
    text = hierarchy_text(*(f"{name}: {{}}" for name in ids)).replace('"111122223333"', "012345678901")
    blueprint = blueprint_of(text)
    assert set(blueprint.tenants) == set(ids)
    assert blueprint.cells[0].account == "012345678901"


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-le"),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        lambda text: text.encode("utf-32"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.rstrip().encode(),
        lambda text: f"---\n{text}...\n".encode(),
        lambda text: f"# caf\xe9\n{text}".encode("cp1252"),
    ],
)
def test_a_file_as_people_save_it_gives_the_clean_result(saved, tmp_path):
    path = tmp_path / "hierarchy.yaml"
    path.write_bytes(saved(EXAMPLE))
    assert export(load_blueprint(path, "prod")) == export(blueprint_of(EXAMPLE))


def test_anchors_and_merge_keys_give_the_clean_result():
    merged = "x-big: &big {material: root, rotation_days: 100}\n" + hierarchy_text(
        "a: &small {isolation: pooled}",
        "b: *small",
        "c: {rotation_days: 200, <<: *big}",
        "d: {<<: [{material: imported}, *big]}",
    )
    plain = hierarchy_text(
        "a: {isolation: pooled}",
        "b: {isolation: pooled}",
        "c: {material: root, rotation_days: 200}",
        "d: {material: imported, rotation_days: 100}",
    )
    assert export(blueprint_of(merged)) == export(blueprint_of(plain))


def test_blank_values_and_lone_items_are_short_forms():
    short = hierarchy_text("a:", "b: {multi_region: yes, replicas: us-west-2, shares: }")
    full = hierarchy_text("a: {}", "b: {multi_region: true, replicas: [us-west-2]}")
    assert export(blueprint_of(short)) == export(blueprint_of(full))


def test_all_faults_are_reported_together_each_on_its_line():
    text = hierarchy_text(
        "a: {isolaton: pooled}",
        "b: {rotation_days: 7, collections: [document]}",
        "B*: {}",
        "c: {replicas: [us-west-2]}",
        "c: {}",
        "d: {material: hsm}",
    ).replace('"111122223333"', "1111-2222-3333")
    faults = faults_of(text)
    assert [fault.line for fault in faults] == [8, 12, 13, 13, 14, 15, 16, 17]
    assert all(fault.fix and fault.file == str(NOWHERE) for fault in faults)
    assert faults[1].fix == "did you mean `isolation`?"
    assert "did you mean `documents`?" in (faults[2].fix, faults[3].fix)
    assert "already set on line 15" in faults[6].message


def test_a_mistyped_required_field_is_one_fault():
    (fault,) = faults_of(hierarchy_text("a: {}").replace("region:", "regoin:"))
    assert (fault.line, fault.fix) == (9, "did you mean `region`?")


@pytest.mark.parametrize(
    ("text", "line", "says"),
    [
        ("", 1, "empty"),
        ("- a\n", 1, "not a YAML mapping"),
        ("version: 1\nname:\n\tacme\n", 3, "indented with '\\t'"),
        ("version: 1\nname:\xa0acme\ncollections: {}\n", 2, "no-break space"),
        ("```yaml\nversion: 1\n```\n", 1, "Markdown fence"),
        ("version: 1\nname: [acme\n", 3, "not valid YAML"),
        ("version: 1\nname: a\x00\n", 2, "control character"),
        ("version: 1\n---\nname: a\n", 2, "second YAML document"),
        ("version: 1\nname: &a [*a]\n", 2, "no finished anchor"),
        ("version: 1\nname: " + "[" * 40 + "]" * 40, 2, "nested more than"),
        ("version: 1\nname: " + "[" * 100_000, 2, "nest"),
        (hierarchy_text("a: !!python/object:os.system {}"), 12, "YAML tag"),
        (hierarchy_text("a: {<<: text}"), 12, "merges only mappings"),
        (hierarchy_text().replace("version: 1", "version: 2"), 1, "version '2'"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_unreadable_yaml_names_its_line_and_cause(text, line, says):
    (fault,) = faults_of(text)
    assert fault.line == line
    assert says in fault.message


def test_an_alias_bomb_is_refused():
    levels = [f"x-{n}: &l{n} [{', '.join([f'*l{n - 1}'] * 9)}]" for n in range(1, 30)]
    (fault,) = faults_of("\n".join(["x-0: &l0 [boom]", *levels]))
    assert "expands past the limit" in fault.message


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    path = tmp_path / "hierarchy.yaml"
    with path.open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        load_hierarchy(path)


_PIECES = [
    "",
    "[]",
    "{}",
    "~",
    "x",
    "-1",
    "[[a]]",
    "{a: b}",
    "[{}]",
    "*a",
    "&a x",
    "'${x}'",
    "[a, a]",
    "? [a]",
]


@given(st.lists(st.tuples(st.integers(0, EXAMPLE.count("\n") - 1), st.sampled_from(_PIECES), st.booleans())))
def test_a_damaged_file_is_loaded_or_refused_and_never_crashes(changes):
    lines = EXAMPLE.splitlines()
    for index, piece, is_key in changes[:4]:
        key, _, value = lines[index].partition(":")
        indent = key[: len(key) - len(key.lstrip())]
        lines[index] = f"{indent}{piece}:{value}" if is_key else f"{key}: {piece}"
    try:
        assert build_blueprints(parse_hierarchy("\n".join(lines), NOWHERE))
    except InputError as error:
        assert error.faults
        assert all(fault.fix and 1 <= fault.line <= len(lines) + 1 for fault in error.faults)
        assert "stand-in" not in str(error)
