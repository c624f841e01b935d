"""Typed columns in named roles, and their layout as a matrix of numbers."""

import contextlib
import dataclasses
import enum
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._core.devices import row_by_row
from jaxtrunc._core.precision import in_precision, needs_double
from jaxtrunc.privacy.input import cells
from jaxtrunc.privacy.input.column import Column, Kind, stacked
from jaxtrunc.privacy.input.containers import read_column, read_columns, read_keys

MOST_ROWS = 2**30


class Role(enum.Enum):
    """What a column is for. The value is its name in a message."""

    FEATURE = "x"
    OFFSET = "offset"
    RESPONSE = "the response"
    GROUP = "by"
    PERSON = "person"
    WEIGHT = "weights"
    ENTRY = "entry"
    EVENT = "event"
    CONDITION = "where"


# The roles that `Table.numbers` lays out, in order. `side_columns` adds the other numeric ones.
_LAYOUT = (Role.FEATURE, Role.OFFSET, Role.RESPONSE)
# In an array of people, these have one value for each person.
_LABELS = (Role.GROUP, Role.PERSON)


@dataclasses.dataclass(frozen=True)
class Table:
    """Columns whose rows belong together. All but their kinds, names and shape is secret."""

    columns: Mapping[Role, Sequence[Column]]

    def __post_init__(self) -> None:
        """Raise unless the rows can be paired."""
        if self.rows[0] > MOST_ROWS:
            raise ValueError(f"x may have at most {MOST_ROWS:,} rows")
        given = [(role, column) for role, own in self.columns.items() for column in own]
        for role, column in given:
            rows = self.rows[:1] if role in _LABELS else self.rows
            if role == Role.FEATURE and column.length != rows[0]:
                raise ValueError("x must have columns of equal length")
            if role != Role.FEATURE and column.cells.shape not in (rows, (*rows, 1)):
                raise _unpaired(role)
        indexed = [(role, column.index) for role, column in given if column.index is not None]
        for first, second in _reordered(indexed):
            raise ValueError(
                f"{second.value} must be in the order of {first.value}: their pandas indexes hold "
                "the same labels in another order. Pair the rows by label with reindex, or by "
                "position with to_numpy"
            )

    @property
    def rows(self) -> tuple[int, ...]:
        """`(rows,)`, or for an array of people `(people, rows of each)`."""
        shape = self.columns[Role.FEATURE][0].cells.shape
        return shape[:2] if len(shape) == 3 else shape[:1]

    @property
    def is_double(self) -> bool:
        """Whether its `numbers` need float64. A response of booleans or counts does not."""
        return any(
            needs_double(each) and (role == Role.FEATURE or jnp.issubdtype(each.dtype, np.floating))
            for role, each in self._laid_out()
        )

    def __len__(self) -> int:
        return self.rows[0]

    def __getitem__(self, rows: Any) -> "Table":
        """Those rows, on the host."""
        return Table({role: [each[rows] for each in own] for role, own in self.columns.items()})

    def layout(self) -> dict[Role, list[tuple]]:
        """The columns' names and shapes by role, which all the chunks of a stream must share."""
        return {
            role: [(each.name, each.cells.shape[1:]) for each in own]
            for role, own in self.columns.items()
        }

    def get(self, role: Role) -> Column | None:
        """The one column in that role, if there is any."""
        return next(iter(self.columns.get(role, ())), None)

    def having(self, role: Role, x: Any) -> "Table":
        """The table with `x` in that role, unless it is `None`. `by` may have several columns."""
        if x is None:
            return self
        if role == Role.GROUP:
            return Table({**self.columns, role: read_keys(role.value, x, len(self))})
        own = [read_column(role.value, x)] if role in _LABELS else read_columns(role.value, x)
        if len(own) != 1:
            raise _unpaired(role)
        return Table({**self.columns, role: own})

    def names(self) -> tuple[str, ...] | None:
        """The names of the features and the response, or `None` if a feature has no name."""
        names = [column.name for column in self.columns[Role.FEATURE]]
        response = [column.name or "response" for column in self.columns.get(Role.RESPONSE, ())]
        return (*filter(None, names), *response) if all(names) else None

    def binary(self) -> np.ndarray:
        """Which columns of `numbers` are declared to hold 0 or 1."""
        return np.concatenate(
            [
                np.full(column.width if role == Role.FEATURE else 1, column.kind == Kind.BINARY)
                for role, column in self._laid_out()
            ]
        )

    def require_numbers(self) -> None:
        """Raise unless the kinds of the columns allow `numbers`."""
        for role, column in self._laid_out():
            column.require_numbers(role.value)

    def numbers(self) -> Any:
        """An array with the columns along its last axis. It may be the caller's own."""
        self.require_numbers()
        parts = [(role, column.numbers()) for role, column in self._laid_out()]
        if len(parts) == 1 and not self.names():
            return parts[0][1]
        dtype: Any = np.float64 if self.is_double else np.float32
        on_device = any(isinstance(part, jax.Array) for _, part in parts)
        dtype = jax.dtypes.canonicalize_dtype(dtype) if on_device else dtype
        blocks = [part if part.ndim > len(self.rows) else part[..., None] for _, part in parts]
        blocks = [in_precision(block, dtype) for block in blocks]
        return row_by_row(lambda xp, blocks: xp.concatenate(blocks, -1), blocks, on_device)

    def _laid_out(self) -> list[tuple[Role, Column]]:
        return [(role, column) for role in _LAYOUT for column in self.columns.get(role, ())]


def stacked_tables(tables: Sequence[Table]) -> Table:
    """Concatenate the rows of tables that have the same `layout`."""
    return Table(
        {
            role: [*map(stacked, zip(*(each.columns[role] for each in tables), strict=True))]
            for role in tables[0].columns
        }
    )


def read_table(
    x: Any, has_response: bool = False, offset: Any = None, of_people: bool = False
) -> Table:
    """Read the argument `x` as a `Table`. It may have three axes if it is `of_people`.

    If it `has_response`, it is a pair `(features, response)`, or its last column is the response.
    An array is split only to insert an `offset` before that column, since splitting copies it.
    """
    is_pair = has_response and isinstance(x, tuple)
    if is_pair and len(x) != 2:
        raise ValueError("x must be a pair (features, response)")
    x, response = x if is_pair else (x, None)
    if isinstance(x, np.ndarray) and x.dtype.kind in "UT":
        raise TypeError("x must hold real numbers, not text: pass it as a column of a dict")
    columns = read_columns("x", x)
    shape = columns[0].cells.shape if columns else (0, 0)
    if len(shape) not in (1, 2, 2 + of_people) or 0 in shape[1:]:
        raise ValueError(f"x must have shape (rows,) or (rows, columns), not (rows, *{shape[1:]})")
    if is_pair and response is None:
        raise ValueError("x must be a pair (features, response), and its response is None")
    if has_response and not is_pair and len(columns) > 1:
        *columns, response = columns
    elif has_response and not is_pair and offset is not None and columns[0].width > 1:
        columns, response = [_cut(columns[0], slice(-1))], _cut(columns[0], slice(-1, None))
    features = Table({Role.FEATURE: columns})
    return features.having(Role.RESPONSE, response).having(Role.OFFSET, offset)


def as_table(x: Any, has_response: bool = False) -> Any:
    """`x` as a JAX or NumPy array of real numbers, with one or two axes."""
    return read_table(x, has_response).numbers()


def width_of(x: Any) -> int:
    """The number of columns of an array from `as_table`."""
    return 1 if x.ndim == 1 else x.shape[-1]


def _unpaired(role: Role) -> ValueError:
    if role == Role.RESPONSE:  # It is a part of the argument `x`.
        return ValueError("x must have one response for each row")
    return ValueError(f"{role.value} must have one value for each row")


def _cut(array: Column, part: slice) -> Column:
    missing = None if array.missing is None else array.missing[..., part]
    return dataclasses.replace(array, cells=array.cells[..., part], missing=missing)


def _reordered(indexed: list[tuple[Role, Any]]) -> list[tuple[Role, Role]]:
    """The roles of any two indexes that hold the same labels in another order."""
    distinct: list[tuple[Role, Any]] = []
    found = []
    for role, index in indexed:
        # Indexes whose labels cannot be compared are accepted.
        with contextlib.suppress(Exception), cells.quietly():
            if not any(index.equals(other) for _, other in distinct):
                found += [
                    (first, role)
                    for first, other in distinct
                    if index.isin(other).all() and other.isin(index).all()
                ]
                distinct.append((role, index))
    return found
