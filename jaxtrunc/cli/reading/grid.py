"""The table in a text file or a sheet: its head, and then what the rows vote for."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.reading import columns, kinds, marks, numbers
from jaxtrunc.cli.reading.body import Body
from jaxtrunc.cli.reading.head import Head, HeadFinder, are_values
from jaxtrunc.cli.reading.kinds import Cell
from jaxtrunc.cli.reading.lines import Records
from jaxtrunc.cli.reading.poll import Poll, Tally
from jaxtrunc.cli.reading.reader import Layout
from jaxtrunc.privacy.input.column import Kind

# A name that recurs in its column, such as "smoker", is outweighed by this many over numbers.
_SURE_NAMES = 3
_ASK_ABOUT_HEADER = (
    "the first line may be names or values, or the columns are not split right: pass --header or "
    "--no-header, and check --delimiter, --skip and --line-end"
)
_ASK_ABOUT_TITLES = (
    "the first line may be a title or a header of fewer columns than the rows have: pass --skip, "
    "with --header or --no-header, or else --delimiter and --decimal"
)


class Grid(NamedTuple):
    """Where the numbers are, and how to read them."""

    chosen: columns.Chosen
    head: Head
    width: int
    first_row: int
    decimal: str
    skips_empty: bool
    has_totals: bool  # Whether a first cell such as "Total" marks a row of totals.
    dialect: str


def find_grid(file: Records, layout: Layout, wanted: columns.Wanted, poll: Poll) -> Grid:
    """Find whatever the `layout` does not pin, from the file's head and from noisy votes."""
    finder = HeadFinder(file, layout, wanted, poll)
    head = finder.find()
    if head.header is None and not any(_words_in(head)):
        head = head._replace(header=_is_header(head, {}))
    width = layout.width or (finder.width(head) if head.header is False else len(head.first))
    body = Body(file, head, width, layout, wanted, poll)
    is_in_doubt = head.header is None
    names = columns.numbered(width) if is_in_doubt else body.names
    columns.require_known(names, wanted, may_list=not is_in_doubt)

    tallies = body.votes_on_kinds()
    by_itself = wanted.described is not None
    found = {position: kinds.kind_of(tally, by_itself) for position, tally in tallies.items()}
    header = _is_header(head, tallies) if head.header is None else head.header
    if header and any(kinds.commonest(tallies[p]) is not None for p in body.gaps):
        raise UsageError(
            f"the first line may hold titles above the header: pass --skip {head.skip + 1}, "
            f"or else --skip {head.skip} if it is the header"
        )
    names = body.names if header else columns.numbered(width)

    order = wanted.described and wanted.described.date_order
    unordered = [p for p, tally in tallies.items() if kinds.commonest(tally) == Cell.UNORDERED_DATE]
    if by_itself and unordered and order is None:
        order = marks.date_order(poll, body.voters, [*map(body.cells, unordered)])
    all_kinds = [found.get(position, Kind.NUMBER) for position in range(width)]
    chosen = columns.choose(names, all_kinds, wanted, unordered if by_itself and not order else ())
    decimal = layout.decimal or "."
    if layout.decimal is None and chosen.positions:
        cells = [*map(body.cells, chosen.positions)]
        decimal = marks.decimal_mark(poll, body.voters, cells, head.delimiter)

    skips_empty = layout.empty_rows == "skip"
    # With one column, an empty line is how a missing value looks.
    if layout.empty_rows is None and tallies and width > 1 and wanted.ids is None:
        skips_empty = functools.reduce(Tally.pooled, tallies.values()).shows(Cell.IN_EMPTY_ROW)
    asked = dict(zip(chosen.label_positions, wanted.labels, strict=False))
    listed = pl.Series(wanted.listed_for(asked.get(0)), dtype=pl.String)
    dialect = [
        f"--decimal {decimal[0]}" + " (or the other, where a cell shows it)" * (len(decimal) > 1),
        f"--skip {head.skip}",
        "--header" if header else f"--no-header --width {width}",
        f"--empty-rows {'skip' if skips_empty else 'keep'}",
    ]
    return Grid(
        chosen._replace(date_order=order),
        head,
        width,
        head.skip + header,
        decimal,
        skips_empty,
        not numbers.are_totals(listed).any(),
        " ".join(dialect),
    )


def _words_in(head: Head) -> np.ndarray:
    is_missing = np.array([*map(numbers.is_missing, head.first)], bool)
    return ~are_values(head.first) & ~is_missing


def _is_header(head: Head, tallies: Mapping[int, Tally]) -> bool:
    """Whether the first line holds names. A line that may be somebody's row is never published."""
    words, values = _words_in(head), are_values(head.first)
    typed = [
        position
        for position, tally in tallies.items()
        if position < len(words) and kinds.commonest(tally) not in (None, Cell.TEXT)
    ]
    recurring = {position for position, tally in tallies.items() if tally.shows(Cell.NAME)}
    # Below titles, one message serves for every line that is not plainly a header.
    refusal = UsageError(_ASK_ABOUT_TITLES if head.has_titles else _ASK_ABOUT_HEADER)
    if names := {head.first[p] for p in typed if words[p]}:
        sure = names - {head.first[position] for position in recurring}
        if any(values[typed]) or (recurring and len(sure) < _SURE_NAMES):
            raise refusal
        return True
    if head.has_titles or not any(values) or _is_a_run([*np.array(head.first, object)[values]]):
        raise refusal
    return False


def _is_a_run(labels: list[str]) -> bool:
    """Whether they are years in order, or the numbers that pandas gives to columns."""
    whole = [int(label) for label in labels if label.isdecimal() and len(label) < 9]
    if not (len(whole) == len(labels) > 1 and np.all(np.diff(whole) > 0)):
        return False
    return whole == list(range(len(whole))) or 1900 <= whole[0] <= whole[-1] <= 2100
