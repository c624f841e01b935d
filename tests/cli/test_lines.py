"""One person's text is one row, however many lines it has."""

import csv
import io

import polars as pl
import pytest

from jaxtrunc.cli import reading
from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.reading import lines, records
from tests.cli.opening import opened

SECRETS = "\nsecret" * 300 + "\n"
PAY_AND_NOTE = reading.Wanted("pay", labels=["note"])
USUAL = ["a", "", "a,b", 'a "b"', "a\nb", '"a"']
SPARK = {"doublequote": False, "escapechar": "\\", "quoting": csv.QUOTE_ALL}


@pytest.fixture(params=[1, 10**6])
def any_batch(request, monkeypatch):
    monkeypatch.setattr(lines, "_BATCH_CHARACTERS", request.param)


def written(rows, **dialect):
    stream = io.StringIO()
    csv.writer(stream, **{"lineterminator": "\n"} | dialect).writerows(rows)
    return stream.getvalue()


def cut(text):
    return pl.concat([*lines.batches(io.StringIO(text), ",", True)])


def wild(rng):
    return "".join(rng.choice([*'"\\,\na '], rng.integers(7)))


def notes_of(text, wanted=PAY_AND_NOTE, **layout):
    block = opened(text.encode(), wanted, **layout).whole()
    return block.numbers[:, 0].tolist(), block.labels[0].cells.tolist()


def test_valid_csv_is_cut_as_it_was_written_whatever_its_backslashes(rng, any_batch):
    for _ in range(150):
        rows = [written([[wild(rng), wild(rng)]]) for _ in range(4)]
        assert cut("".join(rows)).to_list() == rows


def test_so_is_any_row_among_usual_ones_whose_quotes_are_escaped(rng, any_batch):
    for _ in range(150):
        rows = rng.choice(USUAL, (4, 2)).tolist()
        rows[1] = wild(rng), wild(rng)
        found = records.split(cut(written(rows, **SPARK)), ",").to_list()
        assert len(found) == 4
        assert [[*map(records.unquoted, found[i])] for i in (0, 2, 3)] == [rows[0], *rows[2:]]


@pytest.mark.parametrize("note", [f'a "b" c{SECRETS}d', f'a"{SECRETS}"b', f'a",{SECRETS}'])
def test_an_escaped_quote_makes_no_rows_and_no_people(note):
    rows = [("note", "pay", "id"), *((note if i == 7 else "ok", i, i) for i in range(50))]
    wanted = reading.Wanted("pay", labels=["id", "note"], ids="id")
    assert notes_of(written(rows, **SPARK), wanted) == notes_of(written(rows), wanted)


@pytest.mark.parametrize("place", range(3))
def test_a_bare_line_feed_in_a_windows_file_is_text(place, any_batch):
    def file(note):
        rows = [["pay", "x"], *([str(i), "x"] for i in range(20))]
        for i, row in enumerate(rows):
            row.insert(place, "note" if i == 0 else note if i == 7 else "ok")
        return "".join(",".join(row) + "\r\n" for row in rows)

    pay, notes = notes_of(file("a\nsecret\n\nsecret\nb"))
    assert pay == [*range(20)] and notes == ["ok"] * 6 + ["a\nsecret\n\nsecret\nb"] + ["ok"] * 13


@pytest.mark.parametrize("windows_rows", [(), range(10), range(10, 20), range(0, 20, 2)])
def test_rows_that_end_in_a_bare_line_feed_are_still_rows(windows_rows, any_batch):
    rows = (f'{i},"a\r\nb"' + ("\r\n" if i in windows_rows else "\n") for i in range(20))
    assert notes_of("pay,note\r\n" + "".join(rows))[0] == [*range(20)]


@pytest.mark.parametrize("delimiter", " ~:/#\x01")
@pytest.mark.parametrize("head", ["pay{}note", "Staff\npay{}note", "Staff, by age\npay{}note"])
def test_a_quoted_cell_is_one_row_though_the_delimiter_is_not_found(delimiter, head):
    def read(note):
        rows = written([(i, note if i == 7 else "ok") for i in range(50)], delimiter=delimiter)
        content = f"{head.format(delimiter)}\n{rows}".encode()
        try:
            reader = opened(content, reading.Wanted("1"), header=True)
        except UsageError as error:
            return str(error)
        return reader.description, len(reader.whole().numbers)

    assert read("a" + "\n1,2,3" * 300) == read("ok")


@pytest.mark.parametrize("mark", "~:")
def test_a_header_with_an_unusual_delimiter_is_not_a_title_above_its_first_row(mark):
    content = "name~2019~2020\nJo~tea;no;no~x;y\n" + "Al~1;2;3~4;5\n" * 50
    content = content.replace("~", mark).encode()
    with pytest.raises(UsageError, match="--delimiter"):
        opened(content, reading.Wanted())


@pytest.mark.parametrize(
    "title",
    ["Source: payroll", "Saved at 12:30", "Of 2020-01-01T10:00", "https://a.org", "Rate (%)"],
)
def test_but_a_title_with_such_a_mark_is_one(title):
    rows = written([("start", "pay", "note"), *(("9:30", i, "a%") for i in range(50))])
    assert opened(f"{title}\n{rows}".encode(), reading.Wanted()).names == ["pay"]


@pytest.mark.parametrize("note", ["a\rb", "a\r", "a\r\nb", "a\nb", "x" * 2**20], ids=len)
@pytest.mark.parametrize(("delimiter", "end"), [(",", "\n"), (" ", "\n"), (",", "\r\n")])
def test_a_first_row_that_is_said_to_be_one_does_not_decide_the_line_end(note, delimiter, end):
    def read(note):
        rows = [(i, note if i == 0 else "ok") for i in range(50)]
        content = written(rows, delimiter=delimiter, lineterminator=end).encode()
        reader = opened(content, reading.Wanted("1"), header=False)
        return reader.description, reader.whole().numbers.tolist()

    assert read(note) == read("ok")


def test_quotes_within_the_text_of_a_plain_table_join_no_rows():
    notes = ["ok"] * 10 + ['RT: "so it begins'] + ["ok"] * 30 + ['a 12" pipe']
    rows = "".join(f"{i}\t{note}\n" for i, note in enumerate(notes))
    for reader in (
        opened(f"pay\tfree text\n{rows}".encode(), reading.Wanted()),
        opened(f"pay\tfree text\n{rows}".replace("\t", ",").encode(), reading.Wanted("pay")),
        opened(rows.encode(), reading.Wanted(), header=False),
    ):
        assert len(reader.whole().numbers) == len(notes)


def test_one_column_may_mix_its_line_ends():
    content = b"pay\r\n" + b"1\r\n" * 20 + b"2\n" * 20
    assert len(opened(content, reading.Wanted()).whole().numbers) == 40


@pytest.mark.parametrize("mark", ",;")
@pytest.mark.parametrize("names", ["lat,lon pay note", "place(x,y,z) pay note"])
def test_a_quoted_cell_between_spaces_is_one_row_though_other_marks_split_the_rows(names, mark):
    def rows(note):
        body = written([("3.1,4.2", i, note if i == 7 else "ok") for i in range(50)], delimiter=" ")
        content = f"{names}\n{body}".replace(",", mark)
        reader = opened(content.encode(), reading.Wanted("1"), header=True)
        return len(reader.whole().numbers)

    assert rows("x" + "\n1,2" * 300) == rows("ok") == 50


@pytest.mark.parametrize(
    "head", ['pay,size ("),note', 'pay,size ",note', 'Pipes (")\npay,size,note']
)
@pytest.mark.parametrize("note", ["(none), sorry", " a, b"])
def test_an_inch_mark_in_the_head_is_closed_by_no_row(head, note):
    body = written([(i, i, note if i == 3 else "ok") for i in range(50)])
    reader = opened(f"{head}\n{body}".encode(), reading.Wanted())
    assert reader.whole().numbers[:, 0].tolist() == [*range(50)]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_nor_does_it_let_a_row_decide_the_line_end(end):
    def read(note):
        rows = (f"{i},{i},{note if i == 3 else 'ok'}{end}" for i in range(50))
        reader = opened(f'pay,size ("),note{end}{"".join(rows)}'.encode(), reading.Wanted())
        return reader.description, len(reader.whole().numbers)

    assert read('"a\r,\n,"') == read("ok") and read("ok")[1] == 50


def test_a_name_of_two_lines_between_spaces_needs_the_delimiter():
    rows = [("pay", "note\n(free text)"), *((i, "ok") for i in range(50))]
    content = written(rows, delimiter=" ").encode()
    with pytest.raises(UsageError, match="line 1 .* --delimiter"):
        opened(content, reading.Wanted())
    assert len(opened(content, reading.Wanted(), delimiter="space").whole().numbers) == 50


@pytest.mark.parametrize(("end", "found"), [("\r\n", "\n"), ("\r", "\r")])
def test_the_line_end_is_found_however_long_the_first_row(end, found, monkeypatch):
    monkeypatch.setattr(lines, "_NEARBY", 8)
    for length in range(40):
        text = written([(0, "\n" * length), (1, "a"), (2, "b")], lineterminator=end, quoting=1)
        assert lines.end_of_rows(io.StringIO(text, newline=""), ",", True) == found


def test_an_inch_mark_below_a_title_joins_no_voters():
    body = written([(i, i, "(none), sorry" if i == 49 else "ok") for i in range(50)])
    reader = opened(f'Staff\npay,size ("),note\n{body}'.encode(), reading.Wanted())
    assert reader.whole().numbers[:, 0].tolist() == [*range(50)]


def test_a_tab_opens_a_quoted_cell_between_spaces():
    text = written([("pay", "note"), (1, SECRETS), (2, "ok")], delimiter="\t")
    assert notes_of(text, delimiter="space")[0] == [1, 2]
