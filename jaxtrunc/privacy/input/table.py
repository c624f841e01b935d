"""Turn what the caller passed as `x` into a matrix of floats.

Only the container, its shape and its declared dtypes decide what happens. A dtype that NumPy
infers would depend on the values, so anything that is not already an array becomes float64. No
message gives the number of rows, which is secret where a person has several.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._core.checks import is_real
from jaxtrunc.privacy.input import cells

MOST_ROWS = 2**30


def as_table(x: Any, of_people: bool = False) -> Any:
    """`x` as a JAX or NumPy array of real numbers with one or two axes, or if `of_people` three."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        x = _as_array(x)
    if not is_real(x.dtype):
        raise TypeError(f"x must hold real numbers, not {x.dtype}")
    if x.ndim not in (1, 2, 2 + of_people) or 0 in x.shape[1:]:
        raise ValueError(
            f"x must have shape (rows,) or (rows, columns), not (rows, *{x.shape[1:]})"
        )
    if len(x) > MOST_ROWS:
        raise ValueError(f"x may have at most {MOST_ROWS:,} rows")
    return x


def joined(pair: Any) -> Any:
    """One table from `(features, response)`. Anything else is taken to end with the response."""
    if not isinstance(pair, tuple):
        return pair
    if len(pair) != 2:
        raise ValueError("x must be a pair (features, response)")
    x, y = (as_table(part, of_people=True) for part in pair)
    if x.ndim == 3 and y.shape in (x.shape[:2], (*x.shape[:2], 1)):
        return joined((x.reshape(-1, x.shape[2]), y.reshape(-1))).reshape(*x.shape[:2], -1)
    x, y = (part[:, None] if part.ndim == 1 else part for part in (x, y))
    if y.shape != (len(x), 1) or x.ndim == 3:
        raise ValueError("x must have one response for each row")
    on_device = isinstance(x, jax.Array) or isinstance(y, jax.Array)
    # A response of flags or counts does not widen features that are float32.
    wide = needs_double(x) or (jnp.issubdtype(y.dtype, jnp.floating) and needs_double(y))
    dtype: Any = np.float64 if wide else np.float32
    dtype = jax.dtypes.canonicalize_dtype(dtype) if on_device else dtype
    return (jnp if on_device else np).concatenate(
        [in_precision(x, dtype), in_precision(y, dtype)], 1
    )


def with_offset(table: Any, offset: Any) -> Any:
    """`table`, with an `offset` for each row in a column before the last."""
    column = as_table(offset)
    if table.ndim == 3 and column.shape == table.shape[:2]:
        flat = with_offset(table.reshape(-1, table.shape[2]), column.reshape(-1))
        return flat.reshape(*column.shape, -1)
    if column.shape not in ((len(table),), (len(table), 1)) or table.ndim == 3:
        raise ValueError("offset must have one value for each row")
    wide = joined((table, column))
    return wide[:, np.array([*range(table.shape[1] - 1), -1, -2])]


def column_names(x: Any) -> tuple[str, ...] | None:
    """The names in a pandas or polars frame or series, or in a pair of them."""
    if isinstance(x, tuple) and len(x) == 2 and (features := column_names(x[0])):
        return (*features, *(column_names(x[1]) or ["response"]))
    columns = series_in(x)
    if not columns or any(column.name in (None, "") for column in columns):
        return None
    return tuple(str(column.name) for column in columns)


def width_of(x: Any) -> int:
    """The number of columns of a table."""
    return 1 if x.ndim == 1 else x.shape[-1]


def flag_columns(x: Any) -> np.ndarray | None:
    """Which columns are declared to be boolean, if the container says."""
    if isinstance(x, tuple) and len(x) == 2 and all(hasattr(part, "shape") for part in x):
        return np.append(flag_columns(x[0]), np.all(flag_columns(x[1])))  # type: ignore[arg-type]
    if columns := series_in(x):
        return np.array([str(column.dtype).lower() in ("bool", "boolean") for column in columns])
    if not hasattr(x, "shape"):
        return None
    return np.full(math.prod(x.shape[1:][-1:]), getattr(x, "dtype", None) == np.bool_)


def needs_double(x: Any) -> bool:
    """Whether the dtype of `x` is treated as float64. Integers are, whatever their width."""
    return not jnp.issubdtype(x.dtype, jnp.floating) or x.dtype.itemsize > 4


def in_precision(x: Any, dtype: Any) -> Any:
    """`x` as floats. JAX would wrap large integers, and NumPy would warn of large floats."""
    with np.errstate(all="ignore"):
        return x if x.dtype == dtype else x.astype(dtype)


def _as_array(x: Any) -> Any:
    if isinstance(x, jax.Array):
        return x
    if isinstance(x, np.ndarray):
        values = cells.numbers(x) if x.dtype == object else x
        if isinstance(x, np.ma.MaskedArray) and is_real(values.dtype):
            return np.where(np.ma.getmaskarray(x), np.nan, np.asarray(values, np.float64))
        return np.asarray(values)
    if columns := series_in(x):
        return np.stack([_from_column(column) for column in columns], axis=1)
    if isinstance(x, Sequence) and not isinstance(x, str | bytes):
        return _from_sequence(x)
    if not hasattr(x, "__array__"):
        raise TypeError(f"x must be an array, a data frame or a list, not {type(x).__name__}")
    array = _as_array(np.asarray(x))
    return array.astype(np.float64) if is_real(array.dtype) else array


def series_in(x: Any) -> list[Any]:
    """The series in a pandas or polars object, found without importing either library."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(x).__mro__}
    if libraries.isdisjoint({"pandas", "polars"}) or not hasattr(x, "to_numpy"):
        return []
    if len(x.shape) == 1:
        return [x] if hasattr(x, "name") else []
    return x.get_columns() if "polars" in libraries else [column for _, column in x.items()]


def _from_column(column: Any) -> np.ndarray:
    dtype = column.dtype
    if hasattr(dtype, "is_numeric"):  # polars
        if dtype.is_numeric() or str(dtype) in ("Boolean", "Null"):
            return column.cast(float, strict=False).to_numpy()
        if str(dtype).startswith(("String", "Categorical", "Enum", "Object")):
            return cells.numbers(np.fromiter(column.to_list(), object, len(column)))
    elif dtype.kind in "biuf":
        return column.to_numpy(np.float64, na_value=np.nan)
    elif dtype.kind in "OU" and not str(dtype).startswith(("period", "interval")):
        return cells.numbers(column.astype(object).to_numpy())
    raise TypeError(f"x must hold real numbers, but its column {column.name!r} holds {dtype}")


def _from_sequence(rows: Sequence) -> np.ndarray:
    """A row that is a single value among rows of several, such as `None`, is missing."""
    nested = (list, tuple, np.ndarray, jax.Array)
    lengths = [
        len(row) if isinstance(row, nested) and getattr(row, "ndim", 1) > 0 else None
        for row in rows
    ]
    widths = set(lengths) - {None}
    if len(widths) > 1:
        raise ValueError("x must have rows of equal length")
    for width in widths:
        rows = [[None] * width if n is None else row for row, n in zip(rows, lengths, strict=True)]  # type: ignore[operator]
    return cells.numbers(np.asarray(rows, object))
