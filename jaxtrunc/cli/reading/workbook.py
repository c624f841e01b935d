"""A sheet of an xlsx file. It has about a million rows at most, so it is read once."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import polars as pl

from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.reading import numbers
from jaxtrunc.cli.reading.columns import Wanted
from jaxtrunc.cli.reading.grid import find_grid
from jaxtrunc.cli.reading.lines import Records
from jaxtrunc.cli.reading.poll import Poll
from jaxtrunc.cli.reading.reader import Chunk, Layout, Table
from jaxtrunc.privacy.input.containers import read_column

# Control characters, surrogates, U+FFFE and U+FFFF: in UTF-8, or as references.
_NOT_XML = re.compile(
    rb"[\x00-\x08\x0b\x0c\x0e-\x1f]|\xef\xbf[\xbe\xbf]|\xed[\xa0-\xbf][\x80-\xbf]"
    rb"|&#(?:x0*(?:[0-8bcef]|1[0-9a-f]|fff[ef]|d[89a-f][0-9a-f]{2})"
    rb"|0*(?:[0-8]|1[124-9]|2[0-9]|3[01]|6553[45]|5529[6-9]|55[3-9]\d\d|56\d{3}|57[0-2]\d\d"
    rb"|573[0-3]\d|5734[0-3]));",
    re.I,
)
_NOT_A_NUMBER = re.compile(rb"<v>\s*[+-]?(?:s?nan|inf|infinity)\s*</v>", re.I)


def open_workbook(stream: BinaryIO, layout: Layout, wanted: Wanted, poll: Poll) -> Table:
    """The table on the sheet that `layout` names, or on the first."""
    title, others, rows = _sheet(stream, layout.sheet)
    while rows and all(
        cell is None for cell in rows[-1]
    ):  # Formatting alone makes a sheet store empty rows.
        rows.pop()
    # Only a number that was typed as text should vote on the mark, but an id must be the fit's own.
    mark = None if wanted.ids is None else "."
    lines = pl.Series([_as_record(row, mark) for row in rows], dtype=pl.String)
    try:
        as_text = layout._replace(delimiter=",", quotes=True)
        grid = find_grid(Records(lambda _: iter([lines])), as_text, wanted, poll)
    except UsageError as error:
        if layout.sheet is not None or not others:
            raise
        raise UsageError(
            f"no table was read from the first sheet, {title!r}: choose one with --sheet, of "
            f"{', '.join([title, *others])}. If it is the right one, {error}"
        ) from error
    body = rows[grid.first_row :]

    def column(position: int, decimal: str) -> pl.Series:
        return pl.Series([_text(row, position, decimal) for row in body], dtype=pl.String)

    totals, chosen = numbers.are_totals(column(0, ".")) & grid.has_totals, grid.chosen

    def chunks() -> Iterator[Chunk]:
        values = [numbers.parse(column(p, grid.decimal[0]), grid.decimal) for p in chosen.positions]
        matrix = np.where(totals[:, None], np.nan, np.reshape(values, (len(values), len(body))).T)
        labels = [read_column("x", column(p, ".")) for p in chosen.text_positions]
        empty = np.array([not _width(row) for row in body], bool) if grid.skips_empty else None
        yield Chunk(matrix, labels, totals, empty)

    dialect = f"xlsx as --sheet {title!r} {grid.dialect}"
    return Table(chosen, dialect, chunks, grid.decimal, skips_empty=grid.skips_empty)


def _as_record(row: tuple, decimal: str | None) -> str:
    """The row as a line of CSV."""
    cells = (_text(row, position, decimal).replace('"', '""') for position in range(_width(row)))
    return ",".join(f'"{cell}"' for cell in cells)


def _sanitised(stream: BinaryIO) -> BinaryIO:
    """A copy without the invalid characters and non-finite numbers that some programs write."""
    copy = io.BytesIO()
    with zipfile.ZipFile(stream) as old, zipfile.ZipFile(copy, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if "worksheets/" in name or "sharedstrings" in name.lower():
                content = _NOT_A_NUMBER.sub(b"", _NOT_XML.sub("\ufffd".encode(), content))
            new.writestr(name, content)
    return copy


def _sheet(stream: BinaryIO, name: str | None) -> tuple[str, list[str], list[tuple]]:
    import openpyxl  # It is slow to import.

    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(_sanitised(stream), read_only=True, data_only=True)
        sheets = {sheet.title.casefold(): sheet for sheet in book.worksheets}
        sheet = sheets.get(name.casefold()) if name else book.worksheets[0]
        if sheet is None:
            raise UsageError(f"--sheet must be one of {', '.join(book.sheetnames)}")
        sheet.reset_dimensions()  # Some programs write wrong ones.
        others = [each.title for each in book.worksheets if each is not sheet]
        return sheet.title, others, list(sheet.iter_rows(values_only=True))


def _text(row: tuple, position: int, decimal: str | None) -> str:
    cell: Any = row[position] if position < len(row) else None
    if isinstance(cell, float):
        unmarked = f"{cell:.0f}" if cell.is_integer() else f"{cell:.0e}"
        return unmarked if decimal is None else repr(cell).replace(".", decimal)
    return "" if cell is None else str(cell)


def _width(row: tuple) -> int:
    """The position of the row's last filled cell, so that a note beside one row widens no other."""
    filled = (
        position + 1 for position, cell in enumerate(row) if cell is not None and str(cell).strip()
    )
    return max(filled, default=0)
