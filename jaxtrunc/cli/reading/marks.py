"""The decimal mark and the order of dates, from one vote of each row on each."""

import enum
import functools
from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.reading import dates, numbers
from jaxtrunc.cli.reading.poll import Poll, Tally
from jaxtrunc.cli.reading.voters import Voters

# A decimal mark in at most this fraction of the rows that show one is a typo, not a second style.
_MOST_TYPOS = 0.2
# The rows that must show a mark for each ambiguous one, so that typos cannot scale a column.
_FEWEST_TO_DECIDE = 0.05
_CLOSE = 0.1  # The noise, as a fraction of the voters, at which ambiguous cells would show.
_ORDERS, _ORDER_ODDS = ("dmy", "mdy"), 10


class _Mark(enum.IntEnum):
    """What a row's numbers show. One with whole numbers alone abstains."""

    BOTH = 0
    POINT = 1
    COMMA = 2
    MAYBE_COMMA = 3  # As in 1,234, where it may group thousands.
    MAYBE_POINT = 4


def decimal_mark(poll: Poll, voters: Voters, columns: Sequence[pl.Series], delimiter: str) -> str:
    """The `decimal` for `numbers.parse`. If no mark is significant, each cell may have either."""
    seen = functools.reduce(np.logical_or, map(_marks_in, columns))
    seen[_Mark.BOTH] = seen[_Mark.POINT] & seen[_Mark.COMMA]
    ballots = voters.ballots([np.where(seen.any(0), seen.argmax(0), -1)])

    def is_settled(tally: Tally) -> bool:
        # With no mark, only a cell such as 1,234 can be misread. Among commas it needs quotes.
        doubts = [_Mark.MAYBE_COMMA, *[_Mark.MAYBE_POINT] * (delimiter != ",")]
        is_close = delimiter == "," or tally.sigma < _CLOSE * voters.size
        return _shown(tally) is not None or (is_close and not any(map(tally.hints, doubts)))

    (tally,) = poll.ask(ballots, len(_Mark), is_settled)
    both, point, comma = (tally.counts[each] * tally.shows(each) for each in [*_Mark][:3])
    if both + min(point, comma) > _MOST_TYPOS * (both + point + comma):
        raise UsageError("some numbers have a decimal point and others a comma: pass --decimal")
    if mark := _shown(tally):
        return mark
    # Semicolons separate the cells where the comma is the decimal mark.
    if delimiter == ";" and tally.shows(_Mark.MAYBE_COMMA):
        return ","
    if tally.shows(_Mark.MAYBE_COMMA) or (
        tally.shows(_Mark.MAYBE_POINT) and (delimiter == ";" or comma)
    ):
        raise UsageError(
            "the numbers may have a decimal mark or a thousands separator before their last three "
            "digits: pass --decimal . or --decimal ,"
        )
    if tally.shows(_Mark.MAYBE_POINT):
        return "."
    return numbers.COMMA_OR_POINT if delimiter == ";" else numbers.POINT_OR_COMMA


def _shown(tally: Tally) -> str | None:
    best = max(_Mark.POINT, _Mark.COMMA, key=lambda mark: tally.counts[mark])
    unsure = tally.counts[[_Mark.MAYBE_COMMA, _Mark.MAYBE_POINT]].sum()
    if not tally.shows(best) or tally.counts[best] <= _FEWEST_TO_DECIDE * unsure:
        return None
    return "." if best == _Mark.POINT else ","


def _marks_in(cells: pl.Series) -> np.ndarray:
    """For each `_Mark`, which of the cells show it."""
    seen = np.zeros((len(_Mark), len(cells)), bool)
    places = cells.str.contains("[.,．，]").arg_true().to_numpy()
    marked = cells.gather(places)
    point, comma = numbers.parse(marked, "."), numbers.parse(marked, ",")
    is_point, is_comma = np.isfinite(point), np.isfinite(comma)
    seen[_Mark.POINT, places], seen[_Mark.COMMA, places] = is_point > is_comma, is_comma > is_point
    is_unsure = is_point & is_comma & (point != comma)
    seen[_Mark.MAYBE_COMMA, places] = is_unsure & (np.abs(comma) < np.abs(point))
    seen[_Mark.MAYBE_POINT, places] = is_unsure & (np.abs(point) < np.abs(comma))
    return seen


def date_order(poll: Poll, voters: Voters, columns: Sequence[pl.Series]) -> str | None:
    """`"dmy"` or `"mdy"`, if nearly all the dates that can be read in only one order agree."""
    choices = np.full(len(voters.records), -1)
    for cells in columns:
        own = [dates.only_order(cell or "") for cell in cells]
        choices = np.where(choices < 0, [_ORDERS.index(o) if o else -1 for o in own], choices)
    (tally,) = poll.ask(voters.ballots([choices]), len(_ORDERS), Tally.is_clear)
    if (best := tally.leader) is None:
        return None
    is_disputed = (
        tally.shows(1 - best) and tally.counts[best] < _ORDER_ODDS * tally.counts[1 - best]
    )
    return None if is_disputed else _ORDERS[best]
