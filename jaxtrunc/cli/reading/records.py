"""From records of delimited text to cells."""

import numpy as np
import polars as pl

ENDS = "\r\n\x1a"
IN_QUOTES = r' *"(?:[^"]|"")*'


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
    records = records.str.strip_chars_end(ENDS)
    if delimiter == " ":
        return records.str.extract_all(r'"(?:[^"]|"")*"|[^ \t]+' if quotes else r"[^ \t]+")
    if not quotes or not records.str.contains('"', literal=True).any():
        return records.str.split(delimiter)
    cell, ended = cell_pattern(delimiter), pl.col("record") + delimiter
    cells = ended.str.extract_all(cell).list.eval(pl.element().str.strip_suffix(delimiter))
    whole = pl.when(ended.str.contains(f"^(?:{cell})*$")).then(cells)
    return records.to_frame("record").select(whole).to_series()


def _split_loosely(records: pl.Series, delimiter: str) -> pl.Series:
    """As `split`, but an unclosed quote is text, and a cell may continue after a closing one."""
    mark = escaped(delimiter)
    ended = records.str.strip_chars_end(ENDS) + delimiter
    cells = ended.str.extract_all(rf'(?:{IN_QUOTES}")?[^{mark}]*{mark}')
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


def cell_pattern(delimiter: str, in_quotes: str = IN_QUOTES) -> str:
    """A regular expression for one cell, and any of the delimiters after it."""
    mark = escaped(delimiter)
    return rf'(?:{in_quotes}" *| *(?:[^" {mark}][^{mark}]*)?)[{mark}]'
