"""From lines of delimited text to records and cells.

A quoted cell may hold line breaks, since otherwise one person's free text could pass for many rows.
A quote that starts no well-formed record invalidates only its own line. But two stray quotes that
happen to form one do absorb the lines between them.
"""

import re
from collections.abc import Iterable, Iterator
from typing import TextIO

import numpy as np
import polars as pl

_BATCH_CHARACTERS = 2**23
_ENDS = "\r\n\x1a"
_IN_QUOTES = r' *"(?:[^"]|"")*'


def first_line(text: str, delimiter: str, quotes: bool) -> tuple[str, str]:
    """The first record, whose quoted cells may hold line ends of any kind, and its own end."""
    quoted = f'(?<![^{re.escape(delimiter)}]){_IN_QUOTES}+"|' if quotes else ""
    found = re.match(rf"((?:{quoted}[^\r\n])*+)(\r*\n|\r|)", text)
    assert found is not None  # Every part of it is optional.
    return found[1], found[2]


def batches(stream: TextIO, delimiter: str, quotes: bool) -> Iterator[pl.Series]:
    """The records of `stream`, some megabytes at a time. `delimiter` may list several."""
    waiting: list[str] = []
    while more := stream.readlines(max(_BATCH_CHARACTERS, sum(map(len, waiting)))):
        if quotes:
            records, waiting = _joined(waiting + more, delimiter, is_last=False)
        else:
            records = pl.Series(more, dtype=pl.String)
        yield records
    yield _joined(waiting, delimiter, is_last=True)[0]


def after(batches: Iterable[pl.Series], above: int) -> Iterator[pl.Series]:
    """The same `batches`, without their first `above` records."""
    for batch in batches:
        if len(batch) > above:
            yield batch[above:]
        above = max(above - len(batch), 0)


def are_empty(records: pl.Series, delimiter: str) -> np.ndarray:
    """Whether each record has nothing in any cell."""
    return ~records.str.contains(rf"[^\s\x22\x1a{escaped(delimiter)}]").to_numpy()


def rows(
    records: pl.Series, delimiter: str, quotes: bool, width: int
) -> tuple[pl.Series, np.ndarray]:
    """Each record's cells, and whether it is malformed. If so it is still split, to keep its id."""
    cells = split(records, delimiter, quotes)
    malformed = cells.is_null().to_numpy(writable=True)  # A quote is not closed.
    # In a row with more cells than the table has columns, no cell's column is certain.
    too_long = (cells.list.len() > width).fill_null(False).arg_true()
    overflows = cells.gather(too_long).list.slice(width).list.join("").str.contains(r"[^\s\x22]")
    malformed[too_long.filter(overflows).to_numpy()] = True
    if cells.null_count():
        cells = cells.zip_with(cells.is_not_null(), _split_loosely(records, delimiter))
    return cells, malformed


def split(records: pl.Series, delimiter: str, quotes: bool = True) -> pl.Series:
    """Each record's cells, still in their quotes; null where a quote is not closed."""
    records = records.str.strip_chars_end(_ENDS)
    if delimiter == " ":
        return records.str.extract_all(r'"(?:[^"]|"")*"|[^ \t]+' if quotes else r"[^ \t]+")
    if not quotes or not records.str.contains('"', literal=True).any():
        return records.str.split(delimiter)
    cell, ended = _cell(delimiter), pl.col("record") + delimiter
    cells = ended.str.extract_all(cell).list.eval(pl.element().str.strip_suffix(delimiter))
    whole = pl.when(ended.str.contains(f"^(?:{cell})*$")).then(cells)
    return records.to_frame("record").select(whole).to_series()


def _split_loosely(records: pl.Series, delimiter: str) -> pl.Series:
    """As `split`, but an unclosed quote is text, and a cell may continue after a closing one."""
    mark = escaped(delimiter)
    ended = records.str.strip_chars_end(_ENDS) + delimiter
    cells = ended.str.extract_all(rf'(?:{_IN_QUOTES}")?[^{mark}]*{mark}')
    return cells.list.eval(pl.element().str.strip_suffix(delimiter))


def unquoted(cell: str) -> str:
    """The text of a cell, without its enclosing quotes."""
    cell = cell.strip()
    return cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def all_unquoted(cells: pl.Series) -> pl.Series:
    """`unquoted`, for a column."""
    cells = cells.str.strip_chars()
    if not cells.str.starts_with('"').any():
        return cells
    inner = cells.str.extract(r'(?s)^"(.*)"$').str.replace_all('""', '"', literal=True)
    return inner.zip_with(inner.is_not_null(), cells)


def escaped(delimiter: str) -> str:
    """The delimiters, escaped for a regular expression."""
    return "".join(f"\\x{{{ord(each):x}}}" for each in delimiter)


def _cell(delimiter: str) -> str:
    mark = escaped(delimiter)
    return rf'(?:{_IN_QUOTES}" *| *(?:[^" {mark}][^{mark}]*)?)[{mark}]'


def _joined(lines: list[str], delimiter: str, *, is_last: bool) -> tuple[pl.Series, list[str]]:
    """The complete records, and any last lines of a record that later lines may yet complete."""
    series = pl.Series(lines, dtype=pl.String)
    if not series.str.contains('"', literal=True).any():
        return series, []
    cells = f"^(?:{_cell(delimiter)})*"
    starts = series.str.contains(f"{cells}{_IN_QUOTES}$").arg_true().to_list()
    if not starts:
        return series, []
    # Each line as it reads when a quote is open before it.
    inside = '"' + series.str.strip_chars_end(_ENDS)
    stops = (~inside.str.contains(f"{cells}{_IN_QUOTES}$")).arg_true().to_numpy()
    closes = (inside + delimiter[0]).str.contains(f"{cells}$").to_numpy()

    records: list[str] = []
    done = 0
    for start, stop in zip(starts, np.searchsorted(stops, starts, "right"), strict=True):
        if start < done:
            continue
        if stop == len(stops) and not is_last:
            return pl.Series(records + lines[done:start], dtype=pl.String), lines[start:]
        if stop < len(stops) and closes[stops[stop]]:
            records += lines[done:start]
            done = int(stops[stop]) + 1
            records.append("".join(lines[start:done]))
    return pl.Series(records + lines[done:], dtype=pl.String), []
