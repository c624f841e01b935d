"""The kind of a column, from the votes of its cells."""

import enum
from collections.abc import Collection

import numpy as np
import polars as pl

from jaxtrunc.cli.reading import dates, numbers
from jaxtrunc.cli.reading.poll import Tally
from jaxtrunc.privacy.input.column import Kind

# For `describe`, words such as "5+" among whole numbers from 0 to 39 make a column of labels, if
# they are in at least this fraction of its cells.
_SMALL, _LEAST_WORDS = r"^[0-3]?[0-9]$", 0.01
_COARSE = 0.05  # Noise of this fraction of the voters can hide a common answer.


class Cell(enum.IntEnum):
    """What a cell votes for. One that is missing abstains."""

    NUMBER = 0
    BOOLEAN = 1
    DATE = 2
    UNORDERED_DATE = 3  # Such as 03/04/2020.
    TIME = 4
    TEXT = 5
    SMALL_NUMBER = 6
    NAME = 7  # The text above it in the first line, which may then be no header.
    IN_EMPTY_ROW = 8


_KINDS = [Kind.NUMBER, Kind.BINARY, Kind.DATE, Kind.DATE, Kind.TIME, Kind.TEXT]


def choices(cells: pl.Series, missing: Collection[str], name: str | None) -> np.ndarray:
    """Each cell's choice. `name` is the column's supposed name, if that is in doubt."""
    cells = cells.fill_null("")
    distinct = cells.unique()
    own = np.where(distinct.str.contains(_SMALL), Cell.SMALL_NUMBER, Cell.NUMBER)
    are_numbers = numbers.are_numbers(distinct) & distinct.str.contains("[0-9]").to_numpy()
    others = np.flatnonzero(~are_numbers)
    own[others] = [_choice(text, name) for text in distinct.gather(others)]
    own[distinct.is_in([*missing]).to_numpy()] = -1
    return cells.replace_strict(distinct, own, return_dtype=pl.Int8).to_numpy()


def _choice(text: str, name: str | None) -> int:
    if numbers.is_missing(text):
        return -1
    if numbers.is_boolean_word(text):
        return Cell.BOOLEAN
    if dates.is_date(text):
        return Cell.UNORDERED_DATE if dates.needs_order(text) else Cell.DATE
    if dates.is_time_of_day(text):
        return Cell.TIME
    return Cell.NAME if text == name else Cell.TEXT


def commonest(tally: Tally) -> Cell | None:
    """What most of the column's cells are, or `None` if it has no significant number of any."""
    return None if (leader := _merged(tally).leader) is None else Cell(leader)


def kind_of(tally: Tally, by_itself: bool) -> Kind:
    """The column's kind. Described `by_itself`, answers such as 1, 2 and "5+" are labels."""
    if (cell := commonest(tally)) is None:
        return Kind.UNDECLARED
    words = tally.counts[Cell.TEXT] / max(tally.counts[Cell.SMALL_NUMBER], 1)
    if by_itself and _is_a_scale(tally) and tally.shows(Cell.TEXT) and words >= _LEAST_WORDS:
        return Kind.TEXT
    return _KINDS[cell]


def is_settled(tally: Tally, by_itself: bool, voters: int) -> bool:
    """Whether more votes are unlikely to change the kind, or the doubt about the name."""
    if not _merged(tally).is_clear() or (tally.hints(Cell.NAME) and not tally.shows(Cell.NAME)):
        return False
    if not (by_itself and _is_a_scale(tally)) or tally.shows(Cell.TEXT):
        return True
    # Among few voters, words that noise hides may still show as a shortfall of numbers.
    shortfall = voters - tally.counts[Cell.SMALL_NUMBER]
    is_short = tally.sigma > _COARSE * voters and shortfall > tally.sigmas * tally.sigma / 2
    return not (tally.hints(Cell.TEXT) or is_short)


def _is_a_scale(tally: Tally) -> bool:
    return tally.shows(Cell.SMALL_NUMBER) and not tally.hints(Cell.NUMBER)


def _merged(tally: Tally) -> Tally:
    """The votes by kind. A part that may be mere noise is not added, or it would double that."""
    counts = tally.counts[: len(_KINDS)].copy()
    for whole, part in [(Cell.NUMBER, Cell.SMALL_NUMBER), (Cell.TEXT, Cell.NAME)]:
        both = tally.counts[[whole, part]]
        counts[whole] = both.sum() if both.min() > tally.sigma else both.max()
    return tally._replace(counts=counts)
