"""Columns of labels. Each cell is read by itself, as text of bounded length, and nothing raises."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._core.checks import is_real
from jaxtrunc._core.labels import LONGEST, text_of
from jaxtrunc._core.tracing import is_traced


class Labels(NamedTuple):
    """A column of labels. Both fields are as secret as the rows."""

    codes: np.ndarray  # Each row's place in `texts`, or -1 if its label is missing.
    texts: list[str]

    def places_in(self, levels: Sequence[Any]) -> np.ndarray:
        """Each row's place among the public `levels`, or -1. A level `None` takes all the rest."""
        places = {text_of(level): place for place, level in enumerate(levels)}
        found = [places.get(text, places.get(None, -1)) for text in self.texts]
        return np.array([*found, -1], np.int32)[self.codes]


def read_labels(name: str, column: Any) -> Labels:
    """From a list, an array or a series. A category's own list of levels is ignored."""
    if isinstance(column, Labels):
        return column
    if is_traced(column):
        raise TypeError(f"{name} must be in NumPy or a series, and cannot be traced")
    if len(getattr(column, "shape", ())) == 2 and column.shape[1] == 1:
        column = column[:, 0] if is_array(column) else _only_series(column)
    if isinstance(column, str | bytes) or len(getattr(column, "shape", [0])) != 1:
        raise ValueError(f"{name} must be one column of labels")
    if is_array(column) and is_real(column.dtype):
        values, index = np.unique(np.asarray(column), return_inverse=True)
        distinct = _factorized(values.tolist())
        masked = np.ma.getmaskarray(column) if np.ma.isMaskedArray(column) else False
        return distinct._replace(codes=np.where(masked, -1, distinct.codes[index]))
    if not hasattr(column, "__len__"):
        raise TypeError(f"{name} must be a list, an array or a series of labels")
    return _factorized(column.to_list() if hasattr(column, "to_list") else list(column))


def places_among(name: str, column: Any, levels: Sequence[Any]) -> Any:
    """As `Labels.places_in`. An array of numbers holds the places, if no level is like a number."""
    values = np.array([_as_number(level) for level in levels])
    is_numeric = is_array(column) and is_real(column.dtype) and column.dtype != bool
    are_places = is_numeric and np.all(np.isnan(values))
    if not is_traced(column) and not are_places:
        return read_labels(name, column).places_in(levels)
    if column.shape[1:] not in ((), (1,)) or not column.ndim:
        raise ValueError(f"{name} must be one column of labels")
    xp: Any = jnp if is_traced(column) else np
    values = np.arange(len(levels)) if are_places else np.nan_to_num(values, nan=np.inf)
    order, column = np.argsort(values).astype(np.int32), column.reshape(-1)
    place = xp.clip(xp.searchsorted(xp.asarray(values[order]), column), 0, len(levels) - 1)
    matches = (xp.asarray(values[order])[place] == column) & xp.isfinite(column)
    return xp.where(matches, xp.asarray(order)[place], -1)


def as_traced_labels(places: Any, levels: Sequence[Any]) -> Any:
    """The numbers that `places_among` takes back to these `places`."""
    values = np.array([_as_number(level) for level in levels])
    return places if np.all(np.isnan(values)) else jnp.asarray(values)[places.astype(jnp.int32)]


def is_array(x: Any) -> bool:
    """Whether `x` is an array of NumPy or JAX."""
    return isinstance(x, np.ndarray | jax.Array)


def _only_series(frame: Any) -> Any:
    return frame.to_series() if hasattr(frame, "to_series") else frame.iloc[:, 0]


def _factorized(cells: Sequence[Any]) -> Labels:
    places: dict[str | None, int] = {None: -1}
    known: dict[str, int] = {}

    def code(cell: Any) -> int:
        is_short = type(cell) is str and len(cell) <= LONGEST
        if is_short and cell in known:
            return known[cell]
        place = places.setdefault(text_of(cell), len(places) - 1)
        if is_short:
            known[cell] = place
        return place

    codes = np.fromiter(map(code, cells), np.int32, len(cells))
    return Labels(codes, [text for text in places if text is not None])


def _as_number(level: Any) -> float:
    try:
        return float(level)
    except (TypeError, ValueError):
        return math.nan
