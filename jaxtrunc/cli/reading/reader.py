"""A table that has been opened, and the passes over it."""

import hashlib
import json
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
from jaxtrunc.privacy.input.levels import as_a_cell

_MOST_IN_MEMORY = 2**25  # Numbers. A larger table is streamed.
_ROWS_PER_DOT = 2**18


class Layout(NamedTuple):
    """What the flags pin. `None` is to be detected."""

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
    strict: bool = False  # Whether nothing may be detected.
    missing: str | None = None
    ignore_case: bool = False


class Table(NamedTuple):
    """The chosen columns of a file."""

    chosen: Chosen
    dialect: str  # The layout, as the flags that would pin it.
    chunks: Callable[[], Iterator[np.ndarray]]  # Of numbers, in float64. Every call starts again.
    # The columns of labels, and the rows whose values are not to be trusted, if any can be.
    labels: Callable[[], tuple[list[Column], np.ndarray | None]]
    decimal: str = "."
    rows: int | None = None  # If the file says. A text file's size depends on its cells.
    dtypes: Sequence[Any] = ()  # The floats that its numbers were kept as, if it declares them.


class Reader:
    """Reads a table, and keeps a digest of its cells, which is as secret as they are."""

    def __init__(self, table: Table, layout: Layout, wanted: Wanted) -> None:
        self._table, self._wanted, self._ignores_case = table, wanted, layout.ignore_case
        self._missing = MissingCodes(layout.missing)
        self._dots = None if table.rows is None else table.rows // _ROWS_PER_DOT
        self._width, self.label_names = len(table.chosen.names), table.chosen.label_names
        self.names = table.chosen.names[: self._width - table.chosen.only_sides]
        self.sides: dict[str, np.ndarray] = {}  # They are filled by `in_memory`.
        self.are_words, self.digest = table.chosen.are_words, b""

    @property
    def description(self) -> str:
        """Of the layout, for the user to check."""
        table = self._table
        return f"{table.dialect} {self._missing.described()}; {table.chosen.described()}"

    @property
    def left_out(self) -> dict[str, str]:
        """For each column that is not read, though the user did not say so, the reason."""
        return {name: why for why, names in self._table.chosen.left_out.items() for name in names}

    def in_memory_or_streamed(self) -> Any:
        """An argument `x` for `fit`, if no columns were wanted beside it."""
        chunks, entries = [], 0
        for chunk in self._pass():
            chunks.append(chunk)
            entries += chunk.size
            if entries > _MOST_IN_MEMORY:
                return self._pass
        return np.concatenate([np.empty((0, len(self.names))), *chunks])

    def in_memory(self) -> np.ndarray:
        """All the numbers, however many they are."""
        whole = np.concatenate([np.empty((0, self._width)), *self._pass()])
        self.sides = {name: whole[:, place] for name, place in self._table.chosen.sides.items()}
        return whole[:, : len(self.names)]

    def labels(self) -> list[Column]:
        """The columns of text or dates, in the order of `label_names`. Ask after the numbers."""
        if not self.label_names:
            return []
        columns, spoiled = self._table.labels()
        asked = [*self._wanted.labels, *[None] * len(columns)]
        found = [
            self._ids(column)
            if name and name == self._wanted.ids
            else self._texts(column, spoiled, self._wanted.listed_for(name))
            for name, column in zip(asked, columns, strict=False)
        ]
        self.digest = hashlib.sha256(self.digest + json.dumps(found).encode()).digest()
        pairs = zip(self.label_names, found, strict=True)
        return [
            self._dates(name, texts)
            if is_date
            else Column(Kind.TEXT, cells.objects(texts), name=name)
            for (name, texts), is_date in zip(pairs, self._table.chosen.are_dates, strict=True)
        ]

    def _dates(self, name: str, texts: list[str | None]) -> Column:
        read = {text: dates.parse(text, self._table.chosen.date_order) for text in set(texts)}
        return Column(Kind.DATE, cells.objects([read[text] for text in texts]), name=name)

    def _ids(self, column: Column) -> list[str | None]:
        """A spoiled row keeps its id, or its other cells would decide the number of people."""
        (codes, texts), gaps = column.ids("--person"), {*map(self._fold, self._missing.for_ids())}
        return _spread([None if text in gaps else text for text in map(self._fold, texts)], codes)

    def _texts(
        self, column: Column, spoiled: np.ndarray | None, listed: list[str]
    ) -> list[str | None]:
        def key(label: Any) -> str:
            return self._fold(text_of(as_a_cell(column, label)) or "")

        if len(spellings := {key(label): label for label in listed}) < len(set(listed)):
            raise UsageError("two of the labels that are listed would match the same cells")
        meanings = dict.fromkeys(map(key, self._missing.for_labels())) | spellings
        codes, texts = column.labels("the file")
        kept = [meanings.get(key(text), self._fold(text)) for text in texts]
        return _spread(kept, codes if spoiled is None else np.where(spoiled, -1, codes))

    def _fold(self, text: str) -> str:
        return text.casefold() if self._ignores_case else text

    def _pass(self) -> Iterator[np.ndarray]:
        digest = hashlib.sha256(str(self._width).encode())
        count, dtypes = 0, self._table.dtypes or [np.float64] * self._width
        by_dtype = {each: self._missing.as_numbers(self._table.decimal, each) for each in {*dtypes}}
        codes = [by_dtype[each] for each in dtypes]
        # With people, the number of rows is secret.
        with Progress("reading", self._dots, None if self._wanted.ids is None else False) as bar:
            for chunk in self._table.chunks():
                # One form for a missing value and for zero, whatever the file's own.
                present = np.isfinite(chunk)
                for place, own in enumerate(codes):
                    present[:, place] &= ~np.isin(chunk[:, place], own)
                chunk = np.ascontiguousarray(np.where(present, chunk, np.nan)) + 0.0
                digest.update(chunk.data)
                # By rows, since the number of chunks depends on the length of the cells.
                for _ in range(count // _ROWS_PER_DOT, (count + len(chunk)) // _ROWS_PER_DOT):
                    bar.advance(1)
                count += len(chunk)
                yield chunk
        if self.digest not in (b"", digest.digest()):
            raise UsageError("the file changed while it was being read, so nothing was released")
        self.digest = digest.digest()


def _spread(texts: Sequence[str | None], codes: np.ndarray) -> list[str | None]:
    return cells.objects([*texts, None])[codes].tolist()
