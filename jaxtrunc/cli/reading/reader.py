"""A table that has been opened, and the passes over it."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtrunc._core.labels import text_of
from jaxtrunc._core.progress import Progress
from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.reading import dates
from jaxtrunc.cli.reading.columns import Chosen, Wanted
from jaxtrunc.cli.reading.missing import MissingCodes
from jaxtrunc.privacy.input import cells
from jaxtrunc.privacy.input.column import Column, Kind
from jaxtrunc.privacy.input.labels import Labels
from jaxtrunc.privacy.input.levels import as_a_cell

_MOST_IN_MEMORY = 2**25  # A table of more numbers than this is streamed.
_NUMBERS_PER_LABEL = 4  # A label takes about the memory of this many numbers.
_ROWS_PER_DOT = 2**18


class Layout(NamedTuple):
    """The layout that the flags pin. A field that is `None` is found from the file."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int | None = None
    header: bool | None = None
    empty_rows: str | None = None
    sheet: str | None = None
    format: str | None = None
    line_end: str | None = None
    quotes: bool | None = None
    width: int | None = None
    strict: bool = False  # Whether nothing may be left to find.
    missing: str | None = None
    ignore_case: bool = False


class Chunk(NamedTuple):
    """Some rows as they were parsed, before missing-value codes are applied."""

    numbers: np.ndarray  # In float64.
    labels: list[Column]
    excluded: np.ndarray | None = None  # Malformed rows and totals, whose labels count as missing.
    empty: np.ndarray | None = None  # The rows with nothing in them, if those are skipped.


class Table(NamedTuple):
    """The chosen columns of a file."""

    chosen: Chosen
    dialect: str  # The layout, as the flags that would pin it.
    chunks: Callable[[], Iterator[Chunk]]  # Every call starts a new pass.
    decimal: str = "."
    rows: int | None = None  # If the file declares it. A text file's size would reveal its cells.
    dtypes: Sequence[Any] = ()  # The float dtype of each numeric column, if the file declares it.
    skips_empty: bool = False


class Block(NamedTuple):
    """Some rows or all of them, with every missing-value code read as missing."""

    numbers: np.ndarray  # In the order of `Reader.names`.
    labels: list[Column]  # Text or dates, in the order of `Reader.label_names`.
    sides: dict[str, Column]
    tested: dict[str, Column]
    # If empty rows are skipped, a mask of the others. Dropping them would reveal their number.
    filled: np.ndarray | None


class Reader:
    """Reads a table, whole or in passes."""

    def __init__(self, table: Table, layout: Layout, wanted: Wanted) -> None:
        self._table, self._wanted, self._layout = table, wanted, layout
        self._missing = MissingCodes(layout.missing)
        self._dots = None if table.rows is None else table.rows // _ROWS_PER_DOT
        self._width, self.label_names = len(table.chosen.names), table.chosen.label_names
        self.names = table.chosen.names[: self._width - table.chosen.only_sides]
        self._text_width = len(table.chosen.text_positions)
        self.are_words = table.chosen.are_words

    @property
    def description(self) -> str:
        """The layout and the chosen columns in words, for the user to check."""
        table = self._table
        return f"{table.dialect} {self._missing.described()}; {table.chosen.described()}"

    @property
    def left_out(self) -> dict[str, str]:
        """The reason for each column that was left out automatically."""
        return {name: why for why, names in self._table.chosen.left_out.items() for name in names}

    def whole(self) -> Block | None:
        """All the rows, or `None` if they must be streamed. A table of people never is."""
        parts, count = [self._no_rows()], 0
        for numbers, empty, labels in self._pass():
            count += len(numbers)
            entries = count * (self._width + _NUMBERS_PER_LABEL * self._text_width)
            if entries > _MOST_IN_MEMORY and self._wanted.ids is None:
                return None
            parts.append([numbers, empty, *map(Labels.decoded, labels)])
        return self._block(*map(np.concatenate, zip(*parts, strict=True)))

    def blocks(self) -> Iterator[Block]:
        """One pass over a table that is not read `whole`."""
        for numbers, empty, labels in self._pass():
            yield self._block(numbers, empty, *map(Labels.decoded, labels))

    def empty(self) -> Block:
        """A block with these columns and no rows."""
        return self._block(*self._no_rows())

    def _no_rows(self) -> list[np.ndarray]:
        texts = [np.empty(0, object)] * self._text_width
        return [np.empty((0, self._width)), np.empty(0, bool), *texts]

    def _block(self, numbers: np.ndarray, empty: np.ndarray, *found: np.ndarray) -> Block:
        chosen, wanted = self._table.chosen, self._wanted
        labels = [
            self._dates(name, texts) if is_date else Column(Kind.TEXT, texts, name=name)
            for name, is_date, texts in zip(self.label_names, chosen.are_dates, found, strict=False)
        ]
        beside = {name: numbers[:, position] for name, position in chosen.sides.items()}
        written = dict(zip(wanted.tested.labels, found[len(labels) :], strict=True))
        tested = {name: Column(Kind.TEXT, own) for name, own in written.items()}
        for name in wanted.tested.numbers:
            tested[name] = Column(Kind.NUMBER, beside[name], as_written=written.get(name))
        sides = {name: Column(Kind.NUMBER, beside[name]) for name in wanted.sides}
        # An empty row has no id, so it is no person's already.
        filled = ~empty if self._table.skips_empty and wanted.ids is None else None
        return Block(numbers[:, : len(self.names)], labels, sides, tested, filled)

    def _labels(self, chunk: Chunk) -> list[Labels]:
        wanted, chosen = self._wanted, chunk.labels[: len(self.label_names)]
        found = [
            person_ids(column, self._layout)
            if name and name == wanted.ids
            else self._texts(column, chunk.excluded, wanted.listed_for(name))
            for name, column in itertools.zip_longest(wanted.labels, chosen)
        ]
        tested = zip(chunk.labels[len(chosen) :], wanted.tested.labels.values(), strict=True)
        return found + [
            self._texts(own, chunk.excluded, [*map(str, named)]) for own, named in tested
        ]

    def _dates(self, name: str, texts: np.ndarray) -> Column:
        read = {text: dates.parse(text, self._table.chosen.date_order) for text in set(texts)}
        return Column(Kind.DATE, cells.objects([read[text] for text in texts]), name=name)

    def _texts(self, column: Column, excluded: np.ndarray | None, listed: list[str]) -> Labels:
        def key(label: Any) -> str:
            return self._fold(text_of(as_a_cell(column, label)) or "")

        if len(spellings := {key(label): label for label in listed}) < len(set(listed)):
            raise UsageError("two of the labels that are listed would match the same cells")
        meanings = dict.fromkeys(map(key, self._missing.for_labels())) | spellings
        codes, texts = column.labels("the file")
        kept = [meanings.get(key(text), self._fold(text)) for text in texts]
        return Labels(codes if excluded is None else np.where(excluded, -1, codes), kept)

    def _fold(self, text: str) -> str:
        return _folded(text, self._layout)

    def _pass(self) -> Iterator[tuple[np.ndarray, np.ndarray, list[Labels]]]:
        count, dtypes = 0, self._table.dtypes or [np.float64] * self._width
        by_dtype = {each: self._missing.as_numbers(self._table.decimal, each) for each in {*dtypes}}
        codes = [by_dtype[each] for each in dtypes]
        # With people, the number of rows is secret.
        with Progress("reading", self._dots, None if self._wanted.ids is None else False) as bar:
            for chunk in self._table.chunks():
                present = np.isfinite(chunk.numbers)
                for position, own in enumerate(codes):
                    present[:, position] &= ~np.isin(chunk.numbers[:, position], own)
                numbers = np.ascontiguousarray(np.where(present, chunk.numbers, np.nan)) + 0.0
                # Advance by rows, since the number of chunks depends on the cells' lengths.
                for _ in range(count // _ROWS_PER_DOT, (count + len(numbers)) // _ROWS_PER_DOT):
                    bar.advance(1)
                count += len(numbers)
                empty = np.zeros(len(numbers), bool) if chunk.empty is None else chunk.empty
                yield numbers, empty, self._labels(chunk)


def person_ids(column: Column, layout: Layout) -> Labels:
    """An excluded row keeps its id, or its other cells would decide the number of people."""
    missing = {_folded(text, layout) for text in MissingCodes(layout.missing).for_ids()}
    codes, texts = column.ids("--person")
    folded = (_folded(text, layout) for text in texts)
    return Labels(codes, [None if text in missing else text for text in folded])


def _folded(text: str, layout: Layout) -> str:
    return text.casefold() if layout.ignore_case else text
