"""Labels and ids in files: none is misread, and no cell reaches another's."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

from experiments.fuzzing import PINNED
from jaxtrunc.cli import reading
from jaxtrunc.cli.commands import run
from jaxtrunc.cli.errors import UsageError
from jaxtrunc.privacy.input.containers import read_column
from tests.cli.opening import opened

BUDGET = "--epsilon 1 --delta 1e-6"


@pytest.fixture(autouse=True)
def folder(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("secrets.token_bytes", rng.bytes)


def read(content, wanted, **layout):
    """The description, the numbers, and the cells of each column of labels."""
    if content is not None:
        Path("table").write_bytes(content.encode() if isinstance(content, str) else content)
    reader = opened("table", wanted, **layout)
    block = reader.whole()
    return reader.description, block.numbers, *(c.cells.tolist() for c in block.labels)


WRITERS = {
    "text": lambda frame: frame.to_csv("table", index=False),
    "semicolons": lambda frame: frame.to_csv("table", index=False, sep=";", decimal=","),
    "Parquet": lambda frame: frame.to_parquet("table"),
    "xlsx": lambda frame: (
        frame.to_excel(Path("table.xlsx"), index=False) or Path("table.xlsx").rename("table")
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_gives_the_columns_of_its_frame(rng, name):
    missing = rng.random((3, 40)) < 0.2
    frame = pd.DataFrame(
        {
            "pay": pd.Series(rng.integers(9_999, size=40) / 4).mask(missing[0]),
            "id": pd.Series(rng.integers(10**12, size=40), dtype="Int64").mask(missing[1]),
            "town": pd.Series(rng.choice(["Åre", "a, b", '5" 2', "007"], 40)).mask(missing[2]),
            "day": pd.to_datetime(rng.integers(999, size=40), unit="D"),
        }
    )
    WRITERS[name](frame)
    _, numbers, *labels = read(None, reading.Wanted("pay", labels=["id", "town", "day"], ids="id"))
    np.testing.assert_array_equal(numbers[:, 0], frame["pay"])
    for found, column in zip(labels, ["id", "town", "day"], strict=True):
        codes, texts = read_column("x", frame[column]).labels("x")
        assert found == [[*texts, None][code] for code in codes]


@pytest.mark.parametrize(
    "line", ["total,8,3", "knee,8,3,9", '"knee,8,3', '"a, b",8,"3', '"a, b" c,8,3']
)
def test_a_spoiled_row_loses_its_values_and_keeps_its_id(line):
    wanted = reading.Wanted("v", labels=["op", "id"], ids="id")
    _, numbers, ops, ids = read(f"op,id,v\nhip,7,1\n{line}\nhip,9,2\n", wanted, delimiter=",")
    assert (ops, ids) == (["hip", None, "hip"], ["7", "8", "9"])
    np.testing.assert_array_equal(numbers[:, 0], [1, np.nan, 2])


def test_so_does_a_row_of_totals_in_a_sheet():
    WRITERS["xlsx"](pd.DataFrame({"op": ["hip", "total"], "id": [7, 8], "v": [1, 2]}))
    _, numbers, ids = read(None, reading.Wanted("v", labels=["id"], ids="id"))
    assert ids == ["7", "8"] and np.isnan(numbers[:, 0]).tolist() == [False, True]


@pytest.mark.slow
def test_so_the_number_of_people_does_not_show_in_the_shares(capsys):
    line = (
        f"fit t.csv {BUDGET} --family summary --person id --columns v --json --strict --format text"
    )
    line += " --encoding utf-8 --delimiter , --decimal . --line-end lf --quotes --skip 0 --header"
    shares = []
    for op in ("knee", "total"):
        rows = [f"{'hip' if i else op},{i},{i % 7}\n" for i in range(3_000)]
        Path("t.csv").write_text("op,id,v\n" + "".join(rows))
        assert run([*line.split(), "--empty-rows=keep"]) == 0
        shares.append(json.loads(capsys.readouterr().out)["budget"]["shares"]["overhead"])
    assert shares[0] == shares[1] > 0


REGIONS = "region,id,v\nNA,999,1\nEU,NA,999\ntotal,3,999.0\n"


def test_codes_for_missing_values_are_named_and_can_be_listed():
    wanted = reading.Wanted("v", labels=["region", "id"], ids="id")
    said, numbers, regions, ids = read(REGIONS, wanted)
    assert "--missing 'NA,N/A," in said and numbers[1] == 999
    assert (regions, ids) == ([None, "EU", None], ["999", None, "3"])
    said, numbers, regions, ids = read(REGIONS.replace("total", "AS"), wanted, missing="999,EU")
    assert "--missing '999,EU'" in said and np.isnan(numbers[:, 0]).tolist() == [False, True, True]
    assert (regions, ids) == (["NA", None, "AS"], ["999", "NA", "3"])


def test_a_label_that_is_listed_is_kept():
    wanted = reading.Wanted("v", labels=["region"], listed=[("region", "NA"), ("region", "total")])
    _, numbers, regions = read(REGIONS, wanted)
    assert regions == ["NA", "EU", "total"] and np.isfinite(numbers).all()


def test_letter_case_can_be_ignored():
    content = "region,id,v\nBretagne,P0001,1\nBRETAGNE,p0001,2\nALSACE,P2,3\n"
    wanted = reading.Wanted("v", labels=["region", "id"], ids="id", listed=[("region", "breTagne")])
    assert read(content, wanted)[3] == ["P0001", "p0001", "P2"]
    regions, ids = read(content, wanted, ignore_case=True)[2:]
    assert (regions, ids) == (["breTagne", "breTagne", "alsace"], ["p0001", "p0001", "p2"])


def test_each_column_has_its_own_listed_labels():
    wanted = reading.Wanted(
        "v", labels=["a", "b"], listed=[("a", "Yes"), ("b", "yes"), ("b", "NA")]
    )
    found = read("a,b,v\nYES,YES,1\nna,na,2\n", wanted, ignore_case=True)[2:]
    assert found == (["Yes", None], ["yes", "NA"])


def test_a_code_is_matched_in_its_columns_precision():
    narrow, whole = np.float32([1.5, -99.9, 0]), [10**8, 10**8 - 1, 0]
    pl.DataFrame({"a": narrow, "b": whole, "g": narrow / 15}).write_parquet("table")
    found = read(None, reading.Wanted("a,b", labels=["g"]), missing="-99.9,99999999")
    np.testing.assert_array_equal(found[1], [[1.5, 10**8], [np.nan, np.nan], [0, 0]])
    assert found[2][0] == "0.1"


@pytest.mark.slow
def test_a_column_can_be_labels_and_numbers_in_one_formula(rng, capsys):
    g, x = rng.integers(1, 3, 9_000), rng.normal(size=9_000)
    y = 5 * g + g * x + rng.normal(size=9_000)
    pd.DataFrame({"g": [f"0{k}" for k in g], "x": x, "y": y}).to_csv("t.csv", index=False)
    formula = "y ~ C(g, levels=['01', '02']) + g:x"
    assert run([*f"fit t.csv {BUDGET} --json --formula".split(), formula]) == 0
    assert json.loads(capsys.readouterr().out)["params"]["coef"] == pytest.approx([5, 1], abs=0.2)


def test_flags_that_could_not_be_obeyed_are_refused():
    wanted = reading.Wanted("v", labels=["region"], listed=[("region", "EU"), ("region", "eu")])
    for layout, cause in [({"ignore_case": True}, "same cells"), ({"missing": "no"}, "yes, no")]:
        with pytest.raises(UsageError, match=cause):
            read(REGIONS, wanted, **layout)


@pytest.mark.parametrize("listed", [("True", "False"), ("true", "FALSE"), ("1", "0")])
def test_booleans_in_a_typed_file_match_however_they_are_listed(listed):
    frame = pd.DataFrame({"v": [1, 2], "b": [True, False]})
    wanted = reading.Wanted("v", labels=["b"], listed=[("b", label) for label in listed])
    stream = io.BytesIO()
    np.save(stream, frame.to_records(index=False))
    assert read(stream.getvalue(), wanted)[2] == read(frame.to_parquet(), wanted)[2] == [*listed]


@pytest.mark.parametrize("note", ['he said "hi" there', "a\xa0b", "a\nb c"])
def test_between_spaces_a_quoted_cell_shifts_no_id(note):
    stream = io.StringIO()
    csv.writer(stream, delimiter=" ").writerows([["note", "id", "v"], [note, 7, 1], ["x", 7, 2]])
    wanted = reading.Wanted("v", labels=["id"], ids="id")
    assert read(stream.getvalue(), wanted, delimiter="space")[2] == ["7", "7"]


def test_a_column_is_told_by_its_place_and_is_described_once():
    content = "Age,age,x\nold,1,2\nyoung,3,4\n"
    said = read(content, reading.Wanted("Age,x", labels=["Age"], may_be_labels=True))[0]
    assert said.endswith("columns x; labels in Age")
    wanted = reading.Wanted(["x", "Age", "age"], may_be_labels=["Age", "age"])
    found = opened("table", wanted).are_words
    assert [*found.items()] == [("x", False), ("Age", True), ("age", False)]


def test_the_flags_for_labels_reach_the_reader(capsys):
    Path("t.csv").write_text("region\n" + "NA\nEu\nAS\n" * 2_000)
    line = "fit t.csv --epsilon 1 --delta 0 --family categorical --columns 1 --header --json"
    assert run(f"{line} --levels NA,EU,x --ignore-case --missing AS".split()) == 0
    assert json.loads(capsys.readouterr().out)["params"]["p"] == pytest.approx(
        [0.5, 0.5, 0], abs=0.01
    )


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("may_be_labels", [False, True])
def test_every_column_that_is_left_out_is_named(name, may_be_labels):
    late = np.where(np.arange(1_300) < 1_200, np.nan, 1.5)
    days = pd.to_datetime(np.arange(1_300), unit="D")
    WRITERS[name](
        pd.DataFrame({"v": 1.5, "late": late, "void": np.nan, "day": days, "town": "Bath"})
    )
    described = reading.Described((), (), None, finds_labels=True) if may_be_labels else None
    line = read(None, reading.Wanted(may_be_labels=may_be_labels, described=described))[0]
    kept, _, left_out = line.split("; ", 1)[1].partition("left out")
    assert ("as dates: day" in left_out, "in day" in kept) == (not may_be_labels, may_be_labels)
    assert "late" in kept
    assert ("void" in left_out, "void" in kept) == (name != "Parquet", name == "Parquet")
    assert ("town" in left_out, "town" in kept) == (not may_be_labels, may_be_labels)


@pytest.mark.parametrize("place", [0, 5])
def test_a_stray_byte_changes_its_own_cell_alone(place):
    lines = ["Orléans,1\n".encode()] * 6
    lines[place] = "Besançon,1\n".encode("cp1252")
    towns = read(b"town,v\n" + b"".join(lines), reading.Wanted("v", labels=["town"]))[2]
    assert towns == [*["Orléans"] * place, "Besançon", *["Orléans"] * (5 - place)]


@pytest.mark.parametrize(
    "column",
    [pl.Series([0, 0, 3_000_000], dtype=pl.Int32).cast(pl.Date), pl.Series([b"a", b"a", b"\xff"])],
    ids=["a far date", "bytes"],
)
def test_no_cell_of_a_parquet_file_decides_an_error(column, capfd):
    pl.DataFrame({"v": [1, 2, 3], "g": column}).write_parquet("table")
    labels = read(
        None, reading.Wanted("v", labels=["g"]), strict=True, format="parquet", decimal="."
    )[2]
    assert labels[0] == labels[1] in ("1970-01-01", "a") and capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "twice", ["--where a>1 --where b>1", "--epsilon 2", "--header --no-header", "-o a --output b"]
)
def test_a_flag_with_two_values_is_refused(twice, capsys):
    Path("t.csv").write_text("a,b\n1,2\n")
    assert run(f"describe t.csv {BUDGET} {twice}".split()) == 2
    assert capsys.readouterr().err.count("is given twice") == 1


@pytest.mark.slow
def test_a_key_that_was_saved_within_a_ledger_replays_for_free(capsys):
    Path("t.csv").write_text("g\n" + "a\nb\n" * 1_000)
    line = (
        f"fit t.csv {BUDGET} --family categorical --columns 1 --header --levels a,b --json --json"
    )
    assert run(f"ledger budget.json {BUDGET}".split()) == 0
    capsys.readouterr()
    assert run(f"{line} --ledger budget.json --save-key key".split()) == 0
    first, charged = capsys.readouterr().out, Path("budget.json").read_text()
    assert run(f"{line} --key-file key --ledger budget.json".split()) == 0
    assert capsys.readouterr().out == first
    assert Path("budget.json").read_text() == charged


def test_under_strict_no_cell_decides_the_kind_of_a_column_that_a_dot_takes():
    wanted = reading.Wanted(["y"], may_be_labels=[], has_rest=True)
    layout = PINNED | {"header": True}
    tables = [
        "y,a,b\n" + "1,2,3\n" * (100 - words) + "1,x,3\n" * words for words in (0, 49, 50, 51)
    ]
    assert len({read(table, wanted, **layout)[0] for table in tables}) == 1
    assert len({read(table, wanted, **layout | {"strict": False})[0] for table in tables}) == 2
