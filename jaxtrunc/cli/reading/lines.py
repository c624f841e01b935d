"""From the lines of delimited text to records: where one row ends, and the next begins.

A cell may hold line breaks, and must still be one row, or one person's text could pass for many.
Valid CSV (RFC 4180) is always cut as it was written. Other habits of writers are followed only
where the text is not valid CSV.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TextIO

import numpy as np
import polars as pl

from jaxtrunc.cli.reading import records
from jaxtrunc.cli.reading.records import ENDS, IN_QUOTES

_BATCH_CHARACTERS, _NEARBY = 2**23, 2**20
# As Spark and R's `write.table` have it. R does not escape a backslash, so either may end the cell.
_ESCAPED = r'(?:\\"|[^"])*'


class Records(NamedTuple):
    """A file's records."""

    # A pass over them, given the delimiters after which a quote may open a cell.
    batches: Callable[[str], Iterator[pl.Series]]
    quotes: bool = True
    has_two_ends: bool = False  # Whether rows end in CRLF, and perhaps some in a bare LF.

    def below(
        self, above: int, openers: str, delimiter: str = ",", width: float = math.inf
    ) -> Iterator[pl.Series]:
        """The rows after the first `above` records, of a table that has that `width`."""
        rest = _after(self.batches(openers), above)
        if self.has_two_ends and width > 1:  # In one column, any line is a whole row.
            rest = _unbroken(rest, delimiter, self.quotes, width)
        return filter(len, rest)


def first_line(stream: TextIO, openers: str, quotes: bool) -> tuple[str, str]:
    """The first record, whose quoted cells may hold line ends of any kind, and its own end."""
    quoted = f'(?<![^{re.escape(openers)}]){IN_QUOTES}+"|' if quotes else ""
    found = re.match(rf"((?:{quoted}[^\r\n])*+)(\r*\n|\r|)", stream.read(_NEARBY))
    assert found is not None  # Every part of it is optional.
    return found[1], found[2]


def end_of_rows(stream: TextIO, openers: str, quotes: bool) -> str:
    """The line end of a file whose first line is a row, and so must not decide it.

    Writers of LF may leave a CR unquoted, so it is CR only if no LF nearby is outside quotes.
    """
    quoted = re.compile(rf'(?<![^{re.escape(openers)}\r\n]){IN_QUOTES}+(?:"|\Z)')
    text = outside = ""
    while not re.search(r"(?s)\n|\r.", outside) and (more := stream.read(len(text) + _NEARBY)):
        text += more
        outside = quoted.sub("_", text) if quotes else text
    return "\r" if "\r" in outside and "\n" not in outside else "\n"


def batches(stream: TextIO, openers: str, quotes: bool) -> Iterator[pl.Series]:
    """The records of `stream`, some megabytes at a time, with any quote in a cell doubled."""
    waiting = held = _series([])  # Lines, and then records, that later ones may yet complete.
    while True:
        size = pl.concat([waiting, held]).str.len_bytes().sum()
        found = more = _series(stream.readlines(max(_BATCH_CHARACTERS, int(size))))
        if quotes:
            found, waiting = _joined(pl.concat([waiting, more]), openers, more.is_empty())
            found, held = pl.concat([held, found]), held.clear()
            if _have_escapes(found).any() or _have_escapes(waiting).any():
                found, held = _unescaped(found, openers, more.is_empty())
        yield found
        if more.is_empty():
            return


def _joined(
    lines: pl.Series,
    openers: str,
    is_last: bool,
    in_quotes: str = IN_QUOTES,
    stand: np.ndarray | None = None,
) -> tuple[pl.Series, pl.Series]:
    """The complete records, and any last lines of a record that later lines may yet complete.

    A quote that starts no well-formed record stays in its own line. Lines that all `stand` as they
    are, are not joined.
    """
    cells = f"^(?:{records.cell_pattern(openers, in_quotes)})*"
    if not lines.str.contains('"', literal=True).any():
        return lines, lines.clear()
    if not (starts := lines.str.contains(f"{cells}{in_quotes}$").arg_true().to_list()):
        return lines, lines.clear()
    # Each line as it reads when a quote is open before it.
    inside = '"' + lines.str.strip_chars_end(ENDS)
    stops = (~inside.str.contains(f"{cells}{in_quotes}$")).arg_true().to_numpy()
    closes = (inside + openers[0]).str.contains(f"{cells}$").to_numpy()
    last_close = np.maximum.accumulate(np.where(closes, np.arange(len(lines)), -1))

    texts, found, done = lines.to_list(), list[str](), 0
    for start, stop in zip(starts, np.searchsorted(stops, starts, "right"), strict=True):
        if start < done:
            continue
        if stop == len(stops) and not is_last:
            return _series(found + texts[done:start]), lines[start:]
        end = int(last_close[stops[stop] if stop < len(stops) else -1]) + 1
        if end > start + 1 and (stand is None or not stand[start:end].all()):
            found += [*texts[done:start], "".join(texts[start:end])]
            done = end
    return _series(found + texts[done:]), lines.clear()


def _unescaped(found: pl.Series, openers: str, is_last: bool) -> tuple[pl.Series, pl.Series]:
    """As `_joined`, for records whose quotes were escaped by a backslash, which it doubles.

    Such a record is never valid CSV, however it is cut. After its first escaped quote, a reader of
    CSV is outside quotes wherever the writer was inside, so a quote opens after a backslash, or the
    last one is never closed. Records that are valid CSV are therefore left as they are.
    """
    found, held = _joined(found, openers, is_last, f' *"{_ESCAPED}', _are_valid(found, openers))
    mark = re.escape(openers)
    cell = re.compile(rf'(?<![^{mark}])( *"{_ESCAPED})(?=" *(?:[{mark}]|[{ENDS}]*\Z))"')
    where = np.flatnonzero(_have_escapes(found) & ~_are_valid(found, openers))
    doubled = [cell.sub(lambda m: m[1].replace('\\"', '""') + '"', r) for r in found.gather(where)]
    return found.scatter(where, _series(doubled)), held


def _have_escapes(lines: pl.Series) -> np.ndarray:
    return lines.str.contains('\\"', literal=True).to_numpy()


def _are_valid(found: pl.Series, openers: str) -> np.ndarray:
    """Whether each record has quotes only around a cell, or doubled within one."""
    mark, ended = records.escaped(openers), found.str.strip_chars_end(ENDS) + openers[0]
    return ended.str.contains(rf'^(?:(?:{IN_QUOTES}" *|[^"{mark}]*)[{mark}])*$').to_numpy()


def _unbroken(
    batches: Iterable[pl.Series], delimiter: str, quotes: bool, width: float
) -> Iterator[pl.Series]:
    """Join the lines from one CRLF to the next, unless they have too many cells for one row."""
    run, delimiters = list[str](), 0.0
    for batch in batches:
        go_on = batch.str.ends_with("\n") & ~batch.str.ends_with("\r\n")
        if not (run or delimiters or go_on.any()):
            yield batch
            continue
        found, counts = [], records.split(batch, delimiter, quotes).list.len().fill_null(1)
        for line, cells, goes_on in zip(batch, counts, go_on, strict=True):
            run.append(line)
            delimiters += max(cells - 1, 0)
            if delimiters >= width or not goes_on:
                found += run if delimiters >= width else ["".join(run)]
                run, delimiters = [], delimiters * goes_on
        yield _series(found)
    yield _series(["".join(run)] if run else [])


def _after(batches: Iterable[pl.Series], above: int) -> Iterator[pl.Series]:
    for batch in batches:
        yield batch[above:]
        above = max(above - len(batch), 0)


def _series(texts: list[str]) -> pl.Series:
    return pl.Series(texts, dtype=pl.String)
