"""Parsing cells as numbers, in the usual spellings. A cell that cannot be parsed is missing."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

_MISSING = re.compile(
    r"|[-.?*–—]+|#?n\.?/?a\.?|<na>|nan|nat|null|none|nil|missing|unknown|\\n|#.*[!?]", re.I
)
_BOOLEAN_WORDS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_CURRENCIES = "[$€£¥₹]"
# For `decimal`, where no mark is known: each cell may have either, and the first settles 1,234.
POINT_OR_COMMA, COMMA_OR_POINT = ".,", ",."


def is_missing(cell: str) -> bool:
    """Whether `cell` is one of the usual spellings of a missing value."""
    return _MISSING.fullmatch(cell.strip()) is not None


def parse(cells: pl.Series, decimal: str) -> np.ndarray:
    """Each cell's number, or NaN."""
    if decimal[0] == ".":
        numbers = cells.cast(pl.Float64, strict=False).to_numpy(writable=True)
    else:
        numbers = np.full(len(cells), np.nan)
    for mark in decimal:
        if (unread := np.flatnonzero(np.isnan(numbers))).size:
            numbers[unread] = _parse_slowly(cells.gather(unread), mark)
    return numbers


def are_numbers(cells: Sequence[str] | pl.Series) -> np.ndarray:
    """Whether each cell is a number, with one decimal mark or the other."""
    return ~np.isnan(parse(pl.Series(cells, dtype=pl.String), POINT_OR_COMMA))


def is_boolean_word(cell: str) -> bool:
    """Whether `cell` is a word that is read as 0 or 1."""
    return cell.strip().lower() in _BOOLEAN_WORDS


def are_totals(starts: pl.Series, delimiter: str = "") -> np.ndarray:
    """Whether each row is a line of totals, from its first cell or its whole line."""
    label = rf"(?i)^[ \x22]*(?:(?:grand )?totals?|sum):?[ \x22]*{delimiter or '$'}"
    return starts.str.contains(label).to_numpy()


def _parse_slowly(cells: pl.Series, decimal: str) -> np.ndarray:
    group = rf"[\s'’{',' if decimal == '.' else '.'}]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
    mark = re.escape(decimal)
    number = rf"^[+-]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:e[+-]?[0-9]+)?$"
    text = (
        pl.col("cell")
        .str.normalize("NFKC")
        .str.to_lowercase()
        .str.replace_all(rf"^[\s\x22'=]+|[\s\x22]+$|\s*{_CURRENCIES}\s*", "")
        .str.replace_all("[−–]", "-")
        .str.replace(r"^\((.*)\)$", "-${1}")
        .str.replace(r"^([0-9].*)-$", "-${1}")
        .str.replace(r"\s*%$", "e-2")
        .replace(_BOOLEAN_WORDS)
    )
    cell = pl.col("cell")
    plain = cell.str.replace_all(group, "").str.replace(",", ".", literal=True)
    value = pl.when(cell.str.contains(number)).then(plain.cast(pl.Float64, strict=False))
    return cells.to_frame("cell").select(text).select(value).to_series().to_numpy()
