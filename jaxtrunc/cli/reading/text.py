"""CSV and its relatives."""

import codecs
import io
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import numpy as np
import polars as pl

from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.reading import numbers, records
from jaxtrunc.cli.reading.columns import Wanted
from jaxtrunc.cli.reading.grid import SAMPLE_ROWS, Grid, find_grid
from jaxtrunc.cli.reading.reader import Chunk, Layout, Table
from jaxtrunc.privacy.input.containers import read_column

_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
# A return before a line feed is dropped, so "lf" reads "crlf" too.
_LINE_ENDS = {"lf": "\n", "crlf": "\r\n", "cr": "\r"}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_AS_WINDOWS = "jaxtrunc-cp1252"


def _as_windows(error: Any) -> tuple[str, int]:
    """A byte that is not UTF-8 is Windows-1252, so a file may be either, and no cell decides."""
    stray = error.object[error.start : error.start + 1]
    return stray.decode("cp1252", "ignore") or stray.decode("latin-1"), error.start + 1


codecs.register_error(_AS_WINDOWS, _as_windows)


def open_text(reopen: Callable[[], BinaryIO], layout: Layout, asked: Wanted) -> Table:
    """The table in a file of delimited text."""
    with reopen() as raw:
        encoding = layout.encoding or _detect_encoding(raw.read(2**16))

    def lines(end: str) -> io.TextIOWrapper:
        try:
            if codecs.lookup(encoding).name in ("utf-8", "utf-8-sig"):
                return io.TextIOWrapper(reopen(), "utf-8-sig", errors=_AS_WINDOWS, newline=end)
            return io.TextIOWrapper(reopen(), encoding, errors="backslashreplace", newline=end)
        except LookupError:
            raise UsageError(f"--encoding {encoding} is not a known one") from None

    wanted = (layout.skip or 0) + SAMPLE_ROWS
    with lines("") as stream:
        line_end = layout.line_end or _detect_line_end(stream.read(2**16))
    end, quotes = _LINE_ENDS[line_end], layout.quotes is not False
    with lines(end) as stream:
        sample = list(itertools.islice(stream, wanted))
    if layout.encoding is None and sample and "\0" in sample[0]:
        raise UsageError("this is not CSV, Parquet, xlsx or npy: if it is text, pass --encoding")
    delimiter = layout.delimiter or _detect_delimiter(sample[layout.skip :])
    delimiter = _NAMED.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise UsageError("--delimiter must be one character, 'tab' or 'space'")
    with lines(end) as stream:  # Whole records, or the lines of one cell could outvote the rest.
        every_record = itertools.chain.from_iterable(records.batches(stream, delimiter, quotes))
        start = pl.Series(list(itertools.islice(every_record, wanted)), dtype=pl.String)
    rows = records.split(start, delimiter, quotes).to_list()
    cells = [list(map(records.unquoted if quotes else str, row or [])) for row in rows]
    grid = find_grid(cells, layout._replace(delimiter=delimiter), asked)

    places, label_places = grid.chosen.places, grid.chosen.text_places

    def batches() -> Iterator[tuple[pl.Series, np.ndarray]]:
        with lines(end) as stream:
            above = grid.first_row
            for batch in records.batches(stream, delimiter, quotes):
                if len(batch) > above:
                    yield _rows(batch[above:], delimiter, quotes, grid)
                above = max(above - len(batch), 0)

    def chunks() -> Iterator[Chunk]:
        for rows, spoiled in batches():
            values = np.empty((len(rows), len(places)))
            for i, place in enumerate(places):
                values[:, i] = numbers.parse(rows.list.get(place, null_on_oob=True), grid.decimal)
            values[spoiled] = np.nan
            texts = [rows.list.get(place, null_on_oob=True) for place in label_places]
            texts = [*map(records.all_unquoted, texts)] if quotes else texts
            yield Chunk(values, [read_column("x", each) for each in texts], spoiled)

    shown = {"\t": "tab", " ": "space", ",": ","}.get(delimiter, f"'{delimiter}'")
    dialect = f"--encoding {encoding} --line-end {line_end} --{'' if quotes else 'no-'}quotes"
    dialect = f"text as {dialect} --delimiter {shown} {grid.dialect}"
    return Table(grid.chosen, dialect, chunks, grid.decimal)


def _rows(
    lines: pl.Series, delimiter: str, quotes: bool, grid: Grid
) -> tuple[pl.Series, np.ndarray]:
    """The cells of each row, and whether it is spoiled. One that is still has cells, for its id."""
    if not grid.keep_empty:
        lines = lines.filter(lines.str.contains(rf"[^\s\x22\x1a{records.escaped(delimiter)}]"))
    rows = records.split(lines, delimiter, quotes)
    spoiled = numbers.are_totals(lines, records.escaped(delimiter)) & grid.has_totals
    # With more cells than the table has columns, nobody knows which belongs where.
    too_long = (rows.list.len() > grid.width).fill_null(False).arg_true()
    overflows = (
        rows.gather(too_long).list.slice(grid.width).list.join("").str.contains(r"[^\s\x22]")
    )
    spoiled[too_long.filter(overflows).to_numpy()] = True
    if rows.null_count():  # A quote is not closed.
        spoiled |= rows.is_null().to_numpy()
        rows = rows.zip_with(rows.is_not_null(), records.split_loosely(lines, delimiter))
    return rows, spoiled


def _detect_line_end(start: str) -> str:
    """The first one decides, so with a header the rows have no say. Any other kind is text."""
    first = re.search(r"\r\n?|\n", re.sub(r'"[^"]*"', "", start))
    return "cr" if first and first.group() == "\r" else "lf"


def _detect_encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros):
            return encoding
    return "utf-8"


def _detect_delimiter(sample: list[str]) -> str:
    """The first that splits most lines. A comma comes late, since it may be a decimal mark."""
    lines = [line for line in sample if line.strip()]

    def splits(delimiter: str) -> bool:
        rows = records.split(records.from_lines(lines, delimiter), delimiter)
        return (rows.list.len() > 1).sum() > 0.6 * len(rows)

    for delimiter in "\t;|,":
        if splits(delimiter):
            return delimiter
    return " " if splits(" ") and numbers.are_numbers(lines).mean() < 0.5 else ","
