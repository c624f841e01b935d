"""The rows below a file's head, as voters on the kinds of its columns."""

import functools

import numpy as np
import polars as pl

from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.reading import columns, kinds, records
from jaxtrunc.cli.reading.head import Head, are_values
from jaxtrunc.cli.reading.kinds import Cell
from jaxtrunc.cli.reading.lines import Records
from jaxtrunc.cli.reading.missing import MissingCodes
from jaxtrunc.cli.reading.poll import Poll, Tally
from jaxtrunc.cli.reading.reader import Layout, person_ids
from jaxtrunc.cli.reading.voters import Voters, of_people, of_rows
from jaxtrunc.privacy.input.column import Column, Kind
from jaxtrunc.privacy.input.containers import read_column

# While the header is in doubt, the first columns vote too, so that some of them may hold numbers.
_WITNESSES = 8


class Body:
    """The file is not read until its rows are first asked something."""

    def __init__(
        self,
        file: Records,
        head: Head,
        width: int,
        layout: Layout,
        wanted: columns.Wanted,
        poll: Poll,
    ) -> None:
        self._file, self._head, self._layout = file, head, layout
        self._wanted, self._poll, self._quotes = wanted, poll, layout.quotes is not False
        first = (head.first + [""] * width)[:width]
        self.names = columns.numbered(width) if head.header is False else first
        self._named = named = [position for position, name in enumerate(self.names) if name]
        # Merged titles leave gaps in their line, above columns that are filled.
        may_be_titles = named and layout.skip is None and not wanted.is_named_in(head.first)
        spanned = (
            range(named[0], min(named[-1] + 2, len(head.first), width)) if may_be_titles else ()
        )
        self.gaps = [position for position in spanned if not self.names[position]][:_WITNESSES]

    @functools.cached_property
    def voters(self) -> Voters:
        """A first line that may be a header is public, and does not vote."""
        head = self._head
        above = head.skip + (head.header is not False)
        below = self._file.below(above, head.openers, head.delimiter, len(self.names))
        if self._wanted.ids is None:
            return of_rows(below, self._poll.generator())
        return of_people(below, self._poll.generator(), self._people)

    def cells(self, position: int) -> pl.Series:
        """One column of the voters' records. A malformed row has no cells."""
        rows, malformed = self._rows
        return self._column(rows, position).scatter(np.flatnonzero(malformed), None)

    def votes_on_kinds(self) -> dict[int, Tally]:
        """A tally for each column whose kind or name is in doubt, by its position."""
        head, wanted = self._head, self._wanted
        is_in_doubt = head.header is None
        may_be_a_row = is_in_doubt and any(are_values(head.first))
        names = columns.numbered(len(self.names)) if may_be_a_row else self.names
        used = columns.undecided(names, wanted)
        witnesses = columns.asked_positions(names, wanted) + self._named[:_WITNESSES]
        if not (positions := sorted({*used, *witnesses * is_in_doubt, *self.gaps})):
            return {}
        if wanted.described is not None and used:
            wanted.described.require_rows(len(used), self.voters.among)
        missing = MissingCodes(self._layout.missing).codes
        is_empty = records.are_empty(self.voters.records, head.delimiter)
        is_repeat = is_in_doubt and self._repeat_the_header()

        def choices(position: int) -> np.ndarray:
            name = self.names[position] if is_in_doubt else None
            own = np.where(is_repeat, -1, kinds.choices(self.cells(position), missing, name))
            return np.where(is_empty, Cell.IN_EMPTY_ROW, own)

        def settles(tally: Tally) -> bool:
            return kinds.is_settled(tally, wanted.described is not None, self.voters.size)

        tallies = self._poll.ask(self.voters.ballots(map(choices, positions)), len(Cell), settles)
        if np.isinf(tallies[0].sigma):
            raise UsageError(
                f"{self.voters.among:,} {'rows' if wanted.ids is None else 'people'} are too few "
                f"to tell what {len(positions):,} column(s) hold at this budget: choose fewer with "
                "--columns, raise --epsilon, or give the whole layout, with --strict"
            )
        return dict(zip(positions, tallies, strict=True))

    def _repeat_the_header(self) -> np.ndarray | bool:
        """Files that were joined repeat their whole header, which says nothing against it."""
        same = [self.cells(p).eq_missing(self.names[p]) for p in self._named[:_WITNESSES]]
        return len(same) > 1 and np.all([each.to_numpy() for each in same], 0)

    @functools.cached_property
    def _rows(self) -> tuple[pl.Series, np.ndarray]:
        return self._split(self.voters.records)

    def _split(self, lines: pl.Series) -> tuple[pl.Series, np.ndarray]:
        return records.rows(lines, self._head.delimiter, self._quotes, len(self.names))

    def _column(self, rows: pl.Series, position: int) -> pl.Series:
        cells = rows.list.get(position, null_on_oob=True)
        return (records.all_unquoted(cells) if self._quotes else cells).str.strip_chars()

    def _people(self, lines: pl.Series) -> np.ndarray:
        """The people are those of the fit, since their ids take the same path."""
        position = columns.position_of(self.names, self._wanted.ids or "")
        cells = self._column(self._split(lines)[0], position)
        ids = person_ids(read_column("x", cells), self._layout)
        return Column(Kind.TEXT, ids.decoded()).ids("--person").codes
