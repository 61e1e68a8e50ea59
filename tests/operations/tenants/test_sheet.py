import contextlib
import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keygrove.errors import InputError
from keygrove.operations.tenants import sheet as sheets
from keygrove.operations.tenants.sheet import read_sheet
from support.cli import keygrove
from support.hierarchies import CUSTOMER_KEY, hierarchy_text

BEFORE = hierarchy_text("old: {}")
KEY_ID = CUSTOMER_KEY.rsplit("/", 1)[1]
CLEAN = f"id,isolation,account,key_id,direct_use\n007,pooled,,,\nbyok,,044455556666,{KEY_ID},false\n"


@pytest.fixture
def imported(tmp_path):
    def run(data, *flags, expect=0):
        (file := tmp_path / "hierarchy.yaml").write_text(BEFORE)
        (path := tmp_path / "new.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
        result = keygrove("tenant", "import", path, "-f", file, *flags, expect=expect)
        assert (file.read_text() == BEFORE) == bool(expect)
        return result.err if expect else file.read_text()

    return run


SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page and title": ("Société Générale;;\n\n" + CLEAN.replace(",", ";")).encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "titles": CLEAN.replace("id,isolation,account,key_id", "Tenant ID,ISOLATION, Account\u00a0Id ,Key-Id"),
    "title like a header": "Tenant\n" + CLEAN,
    "blank rows and columns": CLEAN.replace("\n", ",,\n,,,\n"),
    "repeated header": CLEAN.replace("byok", CLEAN.split("\n")[0] + "\nbyok"),
    "kept as text": CLEAN.replace("044455556666", '="044455556666"').replace("007", "'007"),
    "console's dashes": CLEAN.replace("044455556666", "0444-5555-6666"),
    "words": CLEAN.replace("pooled", "Pooled\u200b").replace("false", "FALSCH"),
}


@pytest.mark.parametrize("data", SAVED.values(), ids=SAVED)
def test_a_saved_sheet_gives_the_clean_ones_result(imported, data):
    result = imported(data)
    assert result == imported(CLEAN)
    assert '"007": {isolation: pooled}' in result
    assert f"arn:aws:kms:us-east-1:044455556666:key/{KEY_ID}" in result


@pytest.mark.parametrize(
    ("account", "reason"),
    [
        ("4.44556E+11", "a spreadsheet has turned the account id into 4.44556E+11"),
        ('"4,44555566666E+11"', "a spreadsheet has turned"),
        ("44455556666", "44455556666 has 11 digits"),
        ("44455556666.0", "has 11 digits"),
        ("444556000000", "looks rounded"),
        ("############", "not an AWS account id"),
    ],
)
def test_a_damaged_account_id_is_named_and_never_guessed(imported, account, reason):
    message = imported(CLEAN.replace("044455556666", account), expect=2)
    assert "new.csv:3: " in message
    assert reason in message


def test_every_fault_is_told_with_its_line_and_nothing_is_added(imported):
    rows = [
        "id,isolation,rotation_days,collections,key_arn,materail",
        "fine",
        "a,poold",
        "b,,soon",
        "c,,,nothing",
        "fine",
        "old,pooled",
        "Big Co",
        ",pooled",
        "d,customer",
        "e,,,,,,surplus",
        "f,pooled,120",
        'g,"pooled',
    ]
    message = imported("\n".join(rows), expect=2)
    assert [line for line in range(1, 14) if f"new.csv:{line}: " not in message] == [2]
    assert "did you mean `material`" in message


def test_a_column_of_ones_own_can_be_passed_over(imported):
    assert "  a: {}" in imported('Company,id\n"Smith, Jones\nand Co",a\nx,old\n', "--ignore", "company")


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "no row names an `id`"),
        (b"id\n", "no tenants"),
        (b"PK\x03\x04", "workbook"),
        (b"a\nb\n", "`id`"),
    ],
)
def test_what_is_no_list_of_tenants_is_refused(imported, data, reason):
    assert reason in imported(data, expect=2)


def test_the_limits_hold(imported, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_TENANTS", 2)
    imported("id\na\nb\n")
    assert "limit of 2 tenants" in imported("id\na\nb\nc\n", expect=2)
    assert "larger than the limit" in imported(b"a" * (sheets.MAX_BYTES + 1), expect=2)


@settings(max_examples=100)
@given(
    tenants=st.dictionaries(
        st.from_regex("t[a-d0-9_-]{1,8}", fullmatch=True),
        st.lists(st.sampled_from("xyz"), max_size=3),
        min_size=1,
    ),
    separator=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    title=st.sampled_from([[], [["Clients, Q3; für Müller"], []]]),
)
def test_any_dialect_reads_alike(tmp_path_factory, tenants, separator, quoting, newline, encoding, title):
    text = io.StringIO()
    rows = [*title, ["Collections", "ID"], *([", ".join(names), tenant] for tenant, names in tenants.items())]
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=newline).writerows(rows)
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_bytes(text.getvalue().encode(encoding))
    sheet = read_sheet(path)
    assert ({row.tenant: row.cells.get("collections", []) for row in sheet.rows}, sheet.faults) == (
        tenants,
        [],
    )


@settings(max_examples=200)
@given(
    st.lists(
        st.sampled_from([b"id", b",", b";", b'"', b"\n", b"\r", b"\0", b"\xff", b"a", b"1e9", b"account"])
    )
)
def test_any_bytes_give_rows_or_faults(tmp_path_factory, pieces):
    (path := tmp_path_factory.getbasetemp() / "noise.csv").write_bytes(b"".join(pieces))
    with contextlib.suppress(InputError):
        sheet = read_sheet(path)
        assert sheet.rows or sheet.faults
