"""A typed column, which is what every container becomes. It is as secret as its cells."""

import dataclasses
import enum
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtrunc._core.checks import is_real
from jaxtrunc._core.labels import id_of, text_of
from jaxtrunc._core.tracing import is_traced
from jaxtrunc.privacy.input import cells
from jaxtrunc.privacy.input.labels import Labels, factorized, plain_numbers


class Kind(enum.Enum):
    """The kind of values that a column's dtype declares. No cell affects it."""

    BINARY = "booleans"
    NUMBER = "numbers"
    TEXT = "text"  # Also categories and objects. A cell may spell a number.
    DATE = "dates"  # With a time of day, or not.
    TIME = "times or durations"
    OTHER = "neither numbers nor text"
    UNDECLARED = "anything"  # A list.


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """One column. A matrix is kept whole, and so may hold several columns: see `width`."""

    kind: Kind
    cells: Any  # An array of NumPy or JAX, of real numbers or else of objects.
    missing: np.ndarray | None = None  # A mask of where `cells` holds only a placeholder.
    name: str | None = None
    index: Any = None  # The index, if it came from a pandas series.
    is_array: bool = False  # If so it keeps its shape and precision, and stays on its devices.
    as_written: np.ndarray | None = None  # A file's numbers as text, for labels: 01, not 1.

    @property
    def length(self) -> int:
        """The number of rows."""
        return len(self.cells)

    @property
    def width(self) -> int:
        """The number of columns that it holds."""
        return math.prod(self.cells.shape[1:][-1:])

    @property
    def dtype(self) -> Any:
        """The dtype of its `numbers`."""
        is_kept = is_real(self.cells.dtype) and self.is_array and self.missing is None
        return self.cells.dtype if is_kept else np.dtype(np.float64)

    def __getitem__(self, rows: Any) -> "Column":
        """Those rows, on the host."""
        missing, written = (a if a is None else a[rows] for a in (self.missing, self.as_written))
        own = np.asarray(self.cells)[rows]
        return dataclasses.replace(self, cells=own, missing=missing, as_written=written, index=None)

    def require_numbers(self, argument: str) -> None:
        """Raise unless its kind can be read as numbers."""
        if self.kind in (Kind.DATE, Kind.TIME, Kind.OTHER):
            which = "it" if self.name is None else f"its column {self.name!r}"
            raise TypeError(
                f"{argument} must hold real numbers, but {which} holds {self.kind.value}"
            )

    def numbers(self) -> Any:
        """Each cell's number, or NaN, in float64. An unmasked numeric array keeps its dtype."""
        if not is_real(self.cells.dtype):
            values = cells.numbers(self.cells)
        elif self.is_array and self.missing is None:
            return self.cells
        else:
            with cells.quietly():
                values = np.asarray(self.cells, np.float64)
        return values if self.missing is None else np.where(self.missing, np.nan, values)

    def as_days(self) -> "Column":
        """For dates, a column of the days since 1970, in each cell's local time."""
        return dataclasses.replace(self, kind=Kind.NUMBER, cells=cells.days(self.cells))

    def labels(self, argument: str) -> Labels:
        """Each cell's label, in row-major order."""
        self._on_host(argument)
        return self._labels

    @functools.cached_property
    def _labels(self) -> Labels:
        return factorized(self._on_host(""), self.missing, text_of)

    def ids(self, argument: str) -> Labels:
        """As `labels`, for ids, which are never released and so are never shortened."""
        return factorized(self._on_host(argument), self.missing, id_of)

    def _on_host(self, argument: str) -> np.ndarray:
        if is_traced(self.cells):
            raise TypeError(f"{argument} must be in NumPy or a series, and cannot be traced")
        return np.asarray(self.cells) if self.as_written is None else self.as_written

    def __repr__(self) -> str:
        return f"Column({self.name!r}, of {self.kind.value})"


def stacked(parts: Sequence[Column]) -> Column:
    """Concatenate columns, with the kind of the first. No cell changes its number or its label."""
    held = [part.cells for part in parts]
    if len({each.dtype for each in held}) > 1:
        held = [cells.objects(plain_numbers(each.ravel())).reshape(each.shape) for each in held]
    missing = written = None
    if any(part.missing is not None for part in parts):
        masks = (np.zeros(p.cells.shape, bool) if p.missing is None else p.missing for p in parts)
        missing = np.concatenate([*masks])
    if parts[0].as_written is not None:
        written = np.concatenate([part.as_written for part in parts])
    own = np.concatenate(held)
    return dataclasses.replace(parts[0], cells=own, missing=missing, as_written=written)
