"""Files as people save them give the numbers of the clean file, or a message that names a flag."""

import csv
import gzip
import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

from experiments import fuzzing
from jaxtrunc.cli import reading
from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.reading import kinds, lines, marks, numbers, reader
from jaxtrunc.privacy.binding import Binding
from tests.cli.opening import opened
from tests.support import exact_key

CLEAN = "name,âge,pay\nAda,36,52000.5\nBob,41,\nCy,29,1250.25\nDi,58,-0.5\n"
VALUES = np.array([[36, 52000.5], [41, np.nan], [29, 1250.25], [58, -0.5]])
SEMICOLONS = "name;âge;pay\nAda;36;52.000,5\nBob;41;\nCy;29;1.250,25\nDi;58;-0,5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, response=None, **layout):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        wanted = reading.Wanted(columns, response)
        rows = opened(path, wanted, **layout)
        whole = rows.whole()
        return rows.names, rows.blocks if whole is None else _counted(whole)

    return read


def _counted(block):
    return block.numbers if block.filled is None else block.numbers[block.filled]


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


FRAME = pd.read_csv(io.StringIO(CLEAN))
SAME = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "semicolons and decimal commas": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces around cells": CLEAN.replace(",", " , "),
    "thousands": CLEAN.replace("52000.5", '"$52,000.50"').replace("1250.25", "1\xa0250.25"),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "a comma in a name": CLEAN.replace("Ada", '"Lovelace, ""Ada"""'),
    "rows inside a quoted cell": CLEAN.replace("Bob", '"B\nx,1,2\r\n\n""y"",3,4\rz,5,6\nob"'),
    "a line break in the header": CLEAN.replace("name", '"full\nname"'),
    "Windows lines": CLEAN.replace("\n", "\r\n"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "a title": "Staff, 2024\n\nSource: payroll,,\n".replace(", 2024", " in 2024") + CLEAN,
    "empty rows": CLEAN.replace("Cy", "\n,,\n  \nCy") + "\n\n",
    "an index": FRAME.to_csv(),
    **{word: CLEAN.replace("41,", f"41,{word}") for word in ("NA", "n/a", "NULL", "-", "#DIV/0!")},
    "gzip": gzip.compress(CLEAN.encode()),
    "Parquet": written(pl.read_csv(CLEAN.encode()).write_parquet),
    "xlsx": written(lambda stream: FRAME.to_excel(stream, index=False, startrow=2, startcol=1)),
    "npy": written(lambda stream: np.save(stream, FRAME[["âge", "pay"]].to_records(index=False))),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_reads_as_the_clean_one(read, name):
    names, values = read(SAME[name])
    assert names == ["âge", "pay"]
    np.testing.assert_array_equal(values, VALUES)


def test_without_a_header_and_from_standard_input(read, monkeypatch):
    names, values = read(CLEAN.split("\n", 1)[1])
    assert names == ["column 2", "column 3"]
    np.testing.assert_array_equal(values, VALUES)
    np.testing.assert_array_equal(read(written(lambda s: np.savetxt(s, VALUES)))[1], VALUES)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAME["gzip"])))
    piped = opened(reading.source_of("-"), reading.Wanted())
    np.testing.assert_array_equal(piped.whole().numbers, VALUES)


def test_columns_are_found_in_any_case_or_by_number_and_the_response_comes_last(read):
    assert read(CLEAN, " PAY, Âge")[0] == read(CLEAN, "3,2")[0] == ["pay", "âge"]
    assert read(CLEAN, response="ÂGE")[0] == ["pay", "âge"]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *{"1e3": 1e3, "(12.5)": -12.5, "−3": -3, "12 %": 0.12, "1'234.5": 1234.5}.items(),
        *{"TRUE": 1, "no": 0, "１２": 12, "12,34,567": 1234567}.items(),
        *((cell, np.nan) for cell in ("1,5", "1_000", "2024-01-02", "1.2.3", "about 4", "<5")),
    ],
)
def test_a_cell_is_read_as_meant_or_not_at_all(cell, value):
    np.testing.assert_array_equal(numbers.parse(pl.Series([cell]), "."), [value])


@pytest.mark.parametrize(
    "line", ['"Bob,41,7', "Bob,41,7,000", "Bob", "\0\xff,\x1b,?", "Total,123,456", "B" * 10**6]
)
def test_a_broken_line_spoils_its_own_row_alone(read, line):
    values = read(CLEAN.replace("Bob,41,", line))[1]
    np.testing.assert_array_equal(values[[0, 2, 3]], VALUES[[0, 2, 3]])
    assert np.isnan(values[1]).all()


@pytest.mark.parametrize("batch", [1, 40, 10**6])
def test_free_text_is_one_cell_whatever_it_holds_and_wherever_a_batch_ends(
    read, rng, monkeypatch, batch
):
    monkeypatch.setattr(lines, "_BATCH_CHARACTERS", batch)
    pieces, values = ['"', ",", "\n", "\r", " ", "1,2,3,4\n", "x"], rng.integers(99, size=(60, 2))
    stream = io.StringIO()
    for a, b in [("a", "b"), *values]:
        notes = ["x" + "".join(rng.choice(pieces, rng.integers(8))) for _ in range(2)]
        csv.writer(stream).writerow([notes[0], a, notes[1], b])
    np.testing.assert_array_equal(read(stream.getvalue(), "a,b", header=True)[1], values)


def test_a_note_beside_a_sheet_changes_no_other_row(read):
    frame = pd.DataFrame({"pay": [1, None, 3, 4], "": [None, None, "check", None]})
    values = read(written(lambda stream: frame.to_excel(stream, index=False)))[1]
    np.testing.assert_array_equal(values, [[1], [np.nan], [3], [4]])


def test_a_first_sheet_of_notes_names_the_flag_and_the_sheets(read):
    def write(stream):
        with pd.ExcelWriter(stream) as book:
            pd.DataFrame({"About": ["Staff", "in 2024"]}).to_excel(
                book, sheet_name="Notes", index=False
            )
            FRAME.to_excel(book, sheet_name="Staff", index=False)

    with pytest.raises(UsageError, match="--sheet, of Notes, Staff"):
        read(written(write))
    np.testing.assert_array_equal(read(written(write), sheet="staff")[1], VALUES)


def test_parquet_columns_are_refused_by_their_type_alone(read):
    frame = pl.DataFrame({"raw": [b"1", b"2"], "kind": pl.Series(["1", "2"], dtype=pl.Categorical)})
    np.testing.assert_array_equal(read(written(frame.write_parquet), "kind")[1], [[1], [2]])
    with pytest.raises(UsageError, match="numbers or text"):
        read(written(frame.write_parquet), "raw")


def test_with_one_column_an_empty_line_is_a_missing_value(read):
    np.testing.assert_array_equal(read("pay\n1\n\n3\n")[1], [[1], [np.nan], [3]])
    np.testing.assert_array_equal(read("pay\n1\n\n3\n", empty_rows="skip")[1], [[1], [3]])


@pytest.mark.parametrize(
    ("content", "flag", "pinned", "first_row"),
    [
        ('a,b\n"7,654",1\n"2,500",2\n', "--decimal", {"decimal": ","}, [7.654, 1]),
        ("a;b\n7.654;1\n2.500;2\n", "--decimal", {"decimal": ","}, [7654, 1]),
        ("a;b\n7654.5;1,5\n2.5;2,5\n", "--decimal", {"decimal": "."}, [7654.5, np.nan]),
        ("pay\n7654,5\n2,25\n", "--delimiter", {"delimiter": ";"}, [7654.5]),
        ("a\tb\n" + "7.654\t1\n" * 50 + "2,5\t2\n", "--decimal", {"decimal": "."}, [7.654, 1]),
        ("7654,refused\n1,2\n3,4\n", "--header", {"header": False}, [7654, np.nan]),
        ("2019,2020\n7654,1\n2,2\n", "--header", {"header": True}, [7654, 1]),
        ("Body,,Money\nage,kg,pay\n7654,1,2\n3,4,5\n", "--skip 1", {"skip": 1}, [7654, 1, 2]),
        ("Body,Money,\nage,pay,tax\n7654,1,2\n3,4,5\n", "--skip 1", {"skip": 1}, [7654, 1, 2]),
        ("Title\n7654,1\n2,2\n", "--skip", {"skip": 1}, [7654, 1]),
    ],
)
def test_an_ambiguous_file_names_the_flag_and_quotes_no_cell(
    read, content, flag, pinned, first_row
):
    with pytest.raises(UsageError, match=flag) as error:
        read(content)
    assert "654" not in str(error.value)
    np.testing.assert_array_equal(read(content, **pinned)[1][0], first_row)


@pytest.mark.parametrize("name", ["gzip", "Parquet", "xlsx", "npy"])
def test_a_damaged_file_is_refused(read, name):
    with pytest.raises(UsageError, match="cannot be read"):
        read(SAME[name][:-20])


def test_a_large_table_is_streamed_and_must_not_change(read, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_MOST_IN_MEMORY", 3)
    blocks, binding = read(CLEAN)[1], Binding(exact_key())

    def one_pass():
        return np.concatenate([*binding.passed(each.numbers for each in blocks())])

    np.testing.assert_array_equal(one_pass(), VALUES)
    (tmp_path / "table").write_text(CLEAN.replace("36", "37"), "utf-8")
    with pytest.raises(ValueError, match="changed its rows"):
        one_pass()


@pytest.mark.parametrize("note", ['"' + "9\n" * 2_000 + '"', "\0"], ids=["many lines", "a null"])
def test_the_first_row_has_no_say_in_a_pinned_layout(read, note):
    pinned = {"encoding": "utf-8", "delimiter": ",", "decimal": ".", "skip": 0, "header": False}
    values = read(f"1,2,{note}\n3,4,x\n5,6,x\n", "1,2", **pinned)[1]
    np.testing.assert_array_equal(values, [[1, 2], [3, 4], [5, 6]])


def test_progress_does_not_follow_the_length_of_a_cell(read, monkeypatch):
    monkeypatch.setattr(lines, "_BATCH_CHARACTERS", 400)
    monkeypatch.setattr(reader, "_ROWS_PER_DOT", 10)
    steps = []
    monkeypatch.setattr(reader.Progress, "advance", lambda _, amount: steps[-1].append(amount))
    for note in ("x", "x" * 999):
        steps.append([])
        read(f"a,note\n1,{note}\n" + "2,x\n" * 50)
    assert steps[0] == steps[1] and sum(steps[0]) == 5


def test_only_the_files_own_line_end_ends_a_row(read):
    note = "x" + "\r900,y" * 3_000
    np.testing.assert_array_equal(read(f"pay,note\n1,a\n2,{note[:6]}\n3,c\n")[1], [[1], [2], [3]])
    assert len(read(f"1,{note}\n2,b\n", "1", line_end="lf", header=False, width=2, skip=0)[1]) == 2
    assert len(read("pay,note\r\n1,a\n7\r\n2,b\r\n", "pay", line_end="crlf")[1]) == 2


def test_quoting_can_be_turned_off(read):
    text = 'pay\tnote\n1\t"tall\n' + "2\tx\n" * 500 + '3\tsix feet 2"\n'
    assert len(read(text, "pay")[1]) == 1 and len(read(text, "pay", quotes=False)[1]) == 502


def test_a_signalling_nan_is_missing_and_silent(read):
    for dtype, bits in ((np.uint32, 0x7FA00000), (np.uint64, 0x7FF4000000000000)):
        array = np.array([0, bits], dtype).view(f"f{dtype().itemsize}")
        values = read(written(lambda stream, array=array: np.save(stream, array)))[1]
        np.testing.assert_array_equal(values, [[0], [np.nan]])


@pytest.mark.parametrize(
    "cell", ["<v>nan</v>", "<v>-INF</v>", "<v>1</v><!--\uffff-->", "<is><t>&#65535;\x01</t></is>"]
)
def test_a_cell_that_breaks_the_workbooks_format_spoils_no_other(read, cell):
    book = zipfile.ZipFile(io.BytesIO(written(lambda out: FRAME.to_excel(out, index=False))))
    with zipfile.ZipFile(changed := io.BytesIO(), "w") as archive:
        for name in book.namelist():
            archive.writestr(name, book.read(name).replace(b"<v>1250.25</v>", cell.encode()))
    values = read(changed.getvalue())[1]
    np.testing.assert_array_equal(values[[0, 1, 3]], VALUES[[0, 1, 3]])
    assert values[2, 0] == 29 and values[2, 1] != 1250.25


def test_strict_names_every_flag_that_is_missing(read):
    with pytest.raises(UsageError, match="--format, --columns, .*--line-end.*--width"):
        read(CLEAN, strict=True)
    with pytest.raises(UsageError, match="pass --empty-rows$"):
        read(CLEAN, "pay", **fuzzing.PINNED | {"empty_rows": None})


def test_a_key_is_not_read_as_a_table(read):
    with pytest.raises(UsageError, match="secret key"):
        read((Path(__file__).parents[1] / "fixtures" / "key-v1.json").read_bytes(), skip=3)


def test_under_strict_no_cell_changes_anything_but_its_own_row():
    assert list(fuzzing.failures(cases=150, pinned=True)) == []


def test_nor_does_a_line_with_no_flags_given_the_same_noisy_votes():
    assert list(fuzzing.failures(cases=150)) == []


@pytest.mark.parametrize("fault", ["looks at a row", "votes twice"])
def test_the_fuzzer_finds_a_leak(monkeypatch, fault):
    if fault == "looks at a row":
        monkeypatch.setattr(
            marks,
            "decimal_mark",
            lambda _, voters, *rest: ".,"[int(voters.records.str.len_chars().sum()) % 2],
        )
    else:
        monkeypatch.setattr(kinds, "choices", lambda cells, *_: cells.is_unique().to_numpy() * 5)
    assert any(fuzzing.failures(cases=150))
