"""The head of a file: its lines down to the header, which are public.

They are read from the top, and no line is looked at until all above it have proved to be titles.
Where a line does not speak for itself, the rows vote.
"""

import functools
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.reading import columns, dates, numbers, records
from jaxtrunc.cli.reading.lines import Records
from jaxtrunc.cli.reading.poll import Poll, Tally
from jaxtrunc.cli.reading.reader import Layout
from jaxtrunc.cli.reading.voters import Voters, of_rows

# In order of precedence. A comma comes late, since it may be a decimal mark.
MARKS = "\t;|,"
# No vote chooses among these, but files are written with them, and now and then with the others.
UNUSUAL = ":~^¦¬§þ" + "".join(chr(code) for code in range(1, 32) if code not in b"\t\n\r")
OTHER_MARKS = UNUSUAL + "!#$%&*+-./=?@_`"
_MOST_TITLES, _WIDEST = 1_000, 4_096
_PROSE = re.compile(r'[^"]*(?:[,;] |:[\t;|,])')  # As in "Staff, by age" or "Source:,payroll".
_PHRASE = re.compile(r'[^"]*\w +\w[^"]*')  # Several words, and not a quoted name.
_OPEN_AFTER_A_SPACE = re.compile(r'(?<![^ ])"(?![ \t;|,])(?:[^"]|"")*$')  # Unlike `size ",pay`.
# As in "Source: payroll", "Saved at 12:30" or a web address.
_COLON_OF_A_TITLE = re.compile(r"^[^:]*: [^:]*$|[ T]\d\d?:\d\d\b|://")


class Head(NamedTuple):
    """Where the table starts."""

    delimiter: str
    # A quote opens a cell after any of these, so that a wrong guess cannot split a quoted row.
    openers: str
    skip: int
    first: list[str]  # The cells of its first line, unless that is known to be a row.
    header: bool | None  # `None` while it is in doubt.
    has_titles: bool  # Whether lines with text were found to be above it.


class HeadFinder:
    """Finds whatever the `layout` does not pin of the delimiter, the titles and the width."""

    def __init__(self, file: Records, layout: Layout, wanted: columns.Wanted, poll: Poll) -> None:
        self._file, self._layout, self._wanted, self._poll = file, layout, wanted, poll
        self._quotes, self._skip = layout.quotes is not False, layout.skip or 0
        self._marks = layout.delimiter or MARKS
        self._candidates = layout.delimiter or f"{MARKS} "
        self._unusual = "" if layout.delimiter else UNUSUAL
        self._unpaired = ""  # The lines of the head that have a lone quote, as in `size "`.
        self._cells = functools.cache(self._split)
        self._are_fuller = functools.cache(self._vote_on_fuller)
        self._may_split = functools.cache(self._vote_on_split)

    def find(self) -> Head:
        """The head. A line that holds a name which the user gave is the header, at no cost."""
        layout, has_people = self._layout, self._wanted.ids is not None
        if layout.header is False:
            self._first(lambda line: True)
            if has_people and not (layout.delimiter and layout.width):
                raise UsageError("with --person, --no-header needs --delimiter and --width")
            delimiter = layout.delimiter or self._voted_delimiter() or ","
            doubts = "" if delimiter == "\t" else f" {UNUSUAL}"
            return self._head(delimiter, self._skip, None, doubts=doubts)
        start, line = self._first(lambda line: bool(line.strip(f'{self._candidates}\r\n"')))
        own = self._delimiter_of(line)
        is_proved = self._wanted.is_named_in(self._cells(line, own))
        if self._wanted.has_ids_by_number and not (is_proved or layout.delimiter and layout.header):
            raise UsageError(
                "name the column of --person, or else pass --delimiter, and --header or --no-header"
            )
        is_pinned = layout.skip is not None and layout.delimiter
        # No row can vote before its person is known.
        if is_pinned or has_people or self._speaks_for_itself(line):
            return self._head(own, start, line)
        voted = self._voted_delimiter()
        if voted is None or (voted == " " and layout.delimiter is None):
            # Spaces may be within the cells of a single column, so they prove no line a title.
            is_spaced = voted is not None and len(self._cells(line, " ")) > 1
            return self._head(" " if is_spaced else own, start, line, doubts=f" {OTHER_MARKS}")
        skip, line = self._first(
            lambda line: bool(self._rival(line, voted)) or not self._is_title(line, voted)
        )
        rival = self._rival(line, voted)
        if rival and layout.skip is None:
            raise UsageError(
                f"line {skip + 1} may be a title or the header, since the rows can be split in two "
                "ways: pass --delimiter"
            )
        # Commas may be decimal marks, and the line a title above another delimiter.
        doubts = UNUSUAL if voted == "," else ""
        return self._head(rival or voted, skip, line, skip > start, doubts)

    def width(self, head: Head) -> int:
        """The number of cells in most rows of a table that has no header."""
        if self._wanted.ids is None:
            choices = np.minimum(self._widths(head.delimiter), _WIDEST) - 1
            if (leader := self._leader(choices, _WIDEST)) is not None:
                return leader + 1
        if not head.first:
            raise UsageError("the number of cells in a row could not be found: pass --width")
        return len(head.first)

    def _head(
        self,
        delimiter: str,
        skip: int,
        line: str | None,
        has_titles: bool = False,
        doubts: str = "",
    ) -> Head:
        cells = [] if line is None else self._cells(line, delimiter)
        # `--header` vouches for the first line, and not for one that was found by skipping others.
        header = None if has_titles else self._layout.header
        header = True if self._wanted.is_named_in(cells) else header
        # Elsewhere a quote is text, as in `he said "so`, unless its mark may be the delimiter.
        if delimiter == " " or len(cells) == 1:
            doubts = f" {OTHER_MARKS}"
        elif delimiter != "\t" and not self._wanted.is_named_in(cells):
            doubts += "".join(mark for mark in f" {UNUSUAL}" if mark in (line or ""))
        return Head(delimiter, self._openers(doubts) + delimiter, skip, cells, header, has_titles)

    def _openers(self, doubts: str) -> str:
        """The delimiter if it is pinned. Or else the usual ones, and the harmless `doubts`."""
        if self._layout.delimiter:
            return self._marks.replace(" ", " \t")
        return self._marks + "".join(mark for mark in doubts if f'{mark}"' not in self._unpaired)

    def _first(self, starts_table: Callable[[str], bool]) -> tuple[int, str]:
        lines = itertools.chain.from_iterable(self._file.batches(self._marks + self._unusual))
        for skip, line in itertools.islice(enumerate(lines), self._skip + _MOST_TITLES):
            if skip < self._skip or self._layout.header is not False:
                self._note_lone_quote(skip, line)
            if skip >= self._skip and (self._layout.skip is not None or starts_table(line)):
                return skip, line
        raise UsageError("the file has no table in it")

    def _note_lone_quote(self, skip: int, line: str) -> None:
        """Such a quote in the head is text, unless it may open a cell between spaces."""
        if self._layout.delimiter or not self._quotes or line.count('"') % 2 == 0:
            return
        if _OPEN_AFTER_A_SPACE.search(line):
            raise UsageError(f"line {skip + 1} has a quote that it never closes: pass --delimiter")
        self._unpaired += line + re.sub(' +"', '"', line)

    def _split(self, line: str, delimiter: str) -> list[str]:
        (cells,) = records.split(pl.Series([line]), delimiter, self._quotes).to_list()
        return [(records.unquoted(cell) if self._quotes else cell).strip() for cell in cells or []]

    def _filled(self, line: str) -> list[str]:
        return [*filter(None, self._cells(line, self._delimiter_of(line)))]

    def _delimiter_of(self, line: str) -> str:
        """The mark that gives the most cells. Spaces must give a name that was asked for."""
        best = max(self._marks, key=lambda mark: len(self._cells(line, mark)))
        if self._layout.delimiter or len(self._cells(line, best)) > 1:
            return best
        words, is_named = self._cells(line, " "), self._wanted.is_named_in
        # A table of people has two columns or more.
        is_spaced = is_named(words) or (self._wanted.ids and are_values(words).all())
        return " " if len(words) > 1 and is_spaced and not is_named(self._cells(line, ",")) else ","

    def _speaks_for_itself(self, line: str) -> bool:
        """Whether it has a name that was asked for, or is plainly three names or more."""
        if (delimiter := self._delimiter_of(line)) == " ":  # A title may mention a name.
            return False
        if self._wanted.is_named_in(cells := self._filled(line)):
            return True
        rivals = [m for m in self._marks if m != delimiter and len(self._cells(line, m)) > 1]
        return len(cells) > 2 and not (rivals or _PROSE.match(line) or are_values(cells).any())

    def _is_title(self, line: str, delimiter: str) -> bool:
        """Whether it cannot be the header, for if it were, a row would be taken in its place.

        A header may leave its first columns unnamed, or be one cell short, as R writes it.
        """
        filled = [*filter(None, cells := self._cells(line, delimiter))]
        if not filled:
            return True
        is_plain = delimiter == self._delimiter_of(line) and self._speaks_for_itself(line)
        if is_plain or numbers.are_numbers(filled).all():
            return False
        is_prose = len(filled) == 1 and (_PROSE.match(line) or _PHRASE.fullmatch(line))
        last = max(position for position, cell in enumerate(cells) if cell)
        return self._are_fuller(delimiter, len(cells), len(filled), last + (1 if is_prose else 2))

    def _vote_on_fuller(self, delimiter: str, width: int, filled: int, position: int) -> bool:
        """Whether most rows reach that `position`, and are wider than the line or twice as full."""
        lines = self._voters.records
        cells = records.split(lines, delimiter, self._quotes)
        are_filled = cells.list.eval(pl.element().str.contains(r"[^\s\x22]"))
        own, widths = are_filled.list.sum().to_numpy(), self._widths(delimiter)
        reach = are_filled.list.slice(position).list.any().fill_null(False).to_numpy()
        # A row may end with one delimiter more than its header has.
        is_fuller = (reach & (own >= 2 * filled)) | (widths > max(width, position) + ~reach)
        if delimiter == ",":  # A row such as 7,5 may be one number.
            is_fuller &= (widths > 2) | ~numbers.are_numbers(lines.str.strip_chars())
        return self._leader(np.where(own > 0, is_fuller, -1), 2) == 1

    def _rival(self, line: str, voted: str) -> str | None:
        """Another delimiter that makes it a header, since the `voted` one may be within a cell."""
        if len(self._cells(line, voted)) > 1:
            is_padded = line.rstrip(" \r\n").endswith(voted)
            if is_padded or self._layout.skip is not None or not self._is_title(line, voted):
                return None
        for mark in self._candidates.replace(voted, "") + self._unusual:
            if len(cells := self._cells(line, mark)) < 2:
                continue
            # Cells hold these marks too, and tabs count as spaces, so only a width tells them.
            by_width = mark in self._unusual or (mark, voted) == (" ", "\t")
            if mark == " " and by_width and are_values(cells).any():
                continue
            if mark == ":" and _COLON_OF_A_TITLE.search(line):
                continue
            if self._may_split(mark, voted, len(cells) if by_width else None):
                return mark
        return None

    def _vote_on_split(self, mark: str, voted: str, width: int | None = None) -> bool:
        """Whether it may split most rows, into `width` cells if that is given."""
        lines, widths = self._voters.records, self._widths(mark)
        are_split = widths > 1 if width is None else widths == width
        if mark == " " and width is None:  # Text has spaces too, so they must set a number apart.
            tight = lines.str.replace_all(f" *{records.escaped(voted)} *", voted)
            words = records.split(tight, " ", self._quotes).to_frame("word").with_row_index()
            words = words.filter(pl.col("word").list.len() > 1).explode("word")
            with_numbers = words["index"].filter(numbers.are_numbers(words["word"]))
            are_split = np.isin(np.arange(len(lines)), with_numbers)
            are_split &= ~numbers.are_numbers(lines.str.strip_chars())  # They may group thousands.
        return self._leader(np.where(lines.str.strip_chars() == "", -1, are_split), 2) != 0

    def _voted_delimiter(self) -> str | None:
        """The first delimiter that splits most rows, if any does."""
        lines, options = self._voters.records.str.strip_chars(), [*self._candidates, None]
        splits = [self._widths(each) > 1 for each in self._candidates]
        if self._layout.delimiter is None:  # Spaces may group thousands.
            splits[-1] &= ~numbers.are_numbers(lines)
        splits.append((lines != "").to_numpy())
        leader = self._leader(np.where(np.any(splits, 0), np.argmax(splits, 0), -1), len(options))
        if leader is None and self._layout.header is False:
            raise UsageError("the delimiter could not be found: pass --delimiter")
        return None if leader is None else options[leader]

    def _widths(self, delimiter: str) -> np.ndarray:
        cells = records.split(self._voters.records, delimiter, self._quotes)
        return cells.list.len().fill_null(0).to_numpy().astype(int)

    def _leader(self, choices: np.ndarray, options: int) -> int | None:
        return self._poll.ask(self._voters.ballots([choices]), options, Tally.is_clear)[0].leader

    @functools.cached_property
    def _voters(self) -> Voters:
        below = self._file.below(self._skip, self._openers(f" {OTHER_MARKS}"))
        return of_rows(below, self._poll.generator())


def are_values(cells: list[str]) -> np.ndarray:
    """Whether each cell is a number or a date, as names seldom are."""
    return numbers.are_numbers(cells) | np.array([*map(dates.is_date, cells)], bool)
