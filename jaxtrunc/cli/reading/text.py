"""CSV and other delimited text."""

import codecs
import io
import json
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import numpy as np
import polars as pl

from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.reading import lines, numbers, records
from jaxtrunc.cli.reading.columns import Wanted
from jaxtrunc.cli.reading.grid import find_grid
from jaxtrunc.cli.reading.head import MARKS, OTHER_MARKS, UNUSUAL
from jaxtrunc.cli.reading.poll import Poll
from jaxtrunc.cli.reading.reader import Chunk, Layout, Table
from jaxtrunc.privacy.input.containers import read_column

_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
# A carriage return before a line feed is dropped, so "lf" reads "crlf" too.
_LINE_ENDS = {"lf": "\n", "crlf": "\r\n", "cr": "\r", "crlf-or-lf": "\n"}
_AS_WINDOWS = "jaxtrunc-cp1252"


def _as_windows(error: Any) -> tuple[str, int]:
    """Decode an invalid UTF-8 byte as Windows-1252, so that no cell decides between the two."""
    stray = error.object[error.start : error.start + 1]
    return stray.decode("cp1252", "ignore") or stray.decode("latin-1"), error.start + 1


codecs.register_error(_AS_WINDOWS, _as_windows)


def open_text(reopen: Callable[[], BinaryIO], layout: Layout, asked: Wanted, poll: Poll) -> Table:
    """The table in a file of delimited text."""
    with reopen() as raw:
        # It reads a byte order mark, or else where the first characters have zeros.
        encoding = layout.encoding or json.detect_encoding(raw.read(4)).removesuffix("-sig")

    def decoded(end: str) -> io.TextIOWrapper:
        try:
            if codecs.lookup(encoding).name in ("utf-8", "utf-8-sig"):
                return io.TextIOWrapper(reopen(), "utf-8-sig", errors=_AS_WINDOWS, newline=end)
            return io.TextIOWrapper(reopen(), encoding, errors="backslashreplace", newline=end)
        except LookupError:
            raise UsageError(f"--encoding {encoding} is not a known encoding") from None

    quotes = layout.quotes is not False
    given = layout.delimiter and _NAMED.get(layout.delimiter.lower(), layout.delimiter)
    if given and (len(given) != 1 or given in '"\r\n'):
        raise UsageError("--delimiter must be one character, 'tab' or 'space'")
    with decoded("") as stream:
        if layout.header is False:
            first, end = "", lines.end_of_rows(stream, given or f"{MARKS} {OTHER_MARKS}", quotes)
        else:
            first, end = lines.first_line(stream, given or MARKS + UNUSUAL, quotes)
    if layout.encoding is None and layout.header is None and "\0" in first:
        raise UsageError("this is not CSV, Parquet, xlsx or npy: if it is text, pass --encoding")
    line_end = layout.line_end or {"\r": "cr", "\r\n": "crlf-or-lf"}.get(end[-2:], "lf")

    def batches(delimiters: str) -> Iterator[pl.Series]:
        with decoded(_LINE_ENDS[line_end]) as stream:
            yield from lines.batches(stream, delimiters, quotes)

    found = lines.Records(batches, quotes, line_end == "crlf-or-lf")
    grid = find_grid(found, layout._replace(delimiter=given or None), asked, poll)
    positions, delimiter = grid.chosen.positions, grid.head.delimiter

    def chunks() -> Iterator[Chunk]:
        for batch in found.below(grid.first_row, grid.head.openers, delimiter, grid.width):
            rows, excluded = records.rows(batch, delimiter, quotes, grid.width)
            excluded |= numbers.are_totals(batch, records.escaped(delimiter)) & grid.has_totals
            values = np.empty((len(rows), len(positions)))
            for i, position in enumerate(positions):
                values[:, i] = numbers.parse(
                    rows.list.get(position, null_on_oob=True), grid.decimal
                )
            values[excluded] = np.nan
            texts = [rows.list.get(p, null_on_oob=True) for p in grid.chosen.text_positions]
            texts = [*map(records.all_unquoted, texts)] if quotes else texts
            empty = records.are_empty(batch, delimiter) if grid.skips_empty else None
            yield Chunk(values, [read_column("x", each) for each in texts], excluded, empty)

    shown = {"\t": "tab", " ": "space", ",": ","}.get(delimiter, f"'{delimiter}'")
    dialect = f"--encoding {encoding} --line-end {line_end} --{'' if quotes else 'no-'}quotes"
    dialect = f"text as {dialect} --delimiter {shown} {grid.dialect}"
    return Table(grid.chosen, dialect, chunks, grid.decimal, skips_empty=grid.skips_empty)
