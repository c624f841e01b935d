"""Reading the rows: a table is held whole, and of a stream only a random sample is kept."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxtrunc._core.precision import in_precision, needs_double
from jaxtrunc.api.roles import Names, Roles
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.binding import Binding
from jaxtrunc.privacy.input import source
from jaxtrunc.privacy.input.column import Column
from jaxtrunc.privacy.input.containers import read_keys
from jaxtrunc.privacy.input.source import Source, Stream
from jaxtrunc.privacy.input.table import Role, Table, stacked_tables
from jaxtrunc.privacy.program import sampler_for

Read = Callable[[Any, Roles], Table]  # Reads a chunk or a whole table, with its roles.
Matrix = Callable[[Table], Any]  # Converts a table to numbers, each row by itself.
_ENTRIES_AT_ONCE = 2**21


@dataclasses.dataclass(frozen=True)
class Chunks:
    """The stream that the command passes as `x`. Each chunk comes with its own `Roles`."""

    read: Callable[[], Iterable[tuple[Any, Roles]]]

    def __call__(self) -> Iterable[tuple[Any, Roles]]:
        """Start a new pass over the chunks."""
        return self.read()


@dataclasses.dataclass(frozen=True, repr=False)
class Held:
    """What is in memory of a table of `count` rows. Every other field is secret."""

    table: Table  # All the rows, or else a sample of them.
    count: int
    # For a sample, this gives all the rows as a `Stream`. It takes the arguments of `as_matrix`.
    streamed: Callable[[Matrix, bool], Any] | None = None

    def as_matrix(self, matrix: Matrix, has_groups: bool) -> Any:
        """All the rows, converted to numbers by `matrix`: an array or a `Stream`."""
        return matrix(self.table) if self.streamed is None else self.streamed(matrix, has_groups)


class Origin:
    """A table in memory, and the base class of the streamed sources.

    `first` is the table or its first chunk, which is enough to check the arguments against.
    """

    def __init__(self, x: Any, roles: Roles) -> None:
        self.first, self.roles = x, roles

    def held(self, grant: Grant, read: Read, binding: Binding) -> tuple[Held, Grant]:
        """Read the table, or sample a stream. Sampling uses the key, but spends no budget.

        The `binding` takes in every row, sampled or not.
        """
        table = binding.read(read(self.first, self.roles))
        return Held(table, len(table)), grant


class NumberChunks(Origin):
    """A stream of numeric chunks with no per-row arguments. Its chunks may also be lists."""

    def __init__(self, x: Any, family: Any) -> None:
        self._source = own = Source(x, family.has_response, family.is_loss)
        super().__init__(own.first_parts if family.is_loss else own.first, Roles())
        self.names = None if family.is_loss else own.column_names

    def held(self, grant: Grant, read: Read, binding: Binding) -> tuple[Held, Grant]:
        table, own = read(self.first, self.roles), self._source
        rng, rest = sampler_for(grant)
        sample = own.sample(rng, binding.passed)
        is_whole = len(sample) == own.count
        x = (
            sample
            if is_whole
            else Stream(sample, own.count, lambda: binding.passed(own.matrices()))
        )
        return Held(table, own.count, lambda *_: x), grant if is_whole else rest


class ColumnChunks(Origin):
    """A stream of chunks with typed columns. Its labels are found from its sample alone."""

    def __init__(self, x: Any, roles: Roles) -> None:
        if roles.person is not None:
            raise ValueError("person must be None for rows that are streamed")
        self._x, self._given = x, roles
        # A per-row argument that is given as one whole column is sliced to match each chunk.
        self._whole = {
            name: read_keys(name, given)
            for name, given in roles._asdict().items()
            if not (given is None or isinstance(given, str | Names) or isinstance(x, Chunks))
        }
        self._first_pass = source.chunks_of(x)
        if (chunk := next(self._first_pass, None)) is None:
            raise ValueError("x must give at least one chunk")
        _require_typed(chunk[0] if isinstance(x, Chunks) else chunk)
        self._first_pass = itertools.chain([chunk], self._first_pass)
        super().__init__(*(chunk if isinstance(x, Chunks) else (chunk, roles)))

    def held(self, grant: Grant, read: Read, binding: Binding) -> tuple[Held, Grant]:
        rng, rest = sampler_for(grant)
        tables = binding.passed(self._tables(self._first_pass, read, None))
        first = next(tables)
        width = sum(column.width for own in first.columns.values() for column in own)
        chunks, like = itertools.chain([first], tables), first[:0]
        sample, count = source.reservoir(chunks, source.sample_size(width), rng, stacked_tables)
        if len(sample) == count:
            return Held(sample, count), grant

        def streamed(matrix: Matrix, has_groups: bool) -> Stream:
            columns = _as_rows(matrix(sample[:1])).shape[1]
            kept = _as_rows(matrix(sample[: source.sample_size(columns)]))
            kept = in_precision(kept, np.float64 if needs_double(kept) else np.float32)
            step = max(_ENTRIES_AT_ONCE // columns, 1)

            def matrices() -> Iterator[np.ndarray]:
                for table in binding.passed(self._tables(source.chunks_of(self._x), read, like)):
                    for start in range(0, len(table), step):
                        yield _as_rows(matrix(table[start : start + step]))

            return Stream(kept, count, matrices, has_groups)

        return Held(sample, count, streamed), rest

    def _tables(self, chunks: Iterable[Any], read: Read, like: Table | None) -> Iterator[Table]:
        """The chunks as tables. Each takes the first's column kinds, whatever its own dtypes."""
        start = 0
        for chunk in chunks:
            table = read(*chunk) if isinstance(self._x, Chunks) else self._read(chunk, read, start)
            like, start = table[:0] if like is None else like, start + len(table)
            if table.layout() != like.layout():
                raise ValueError("x must have the same columns in every chunk, in the same order")
            yield Table({role: _of_kinds(own, like, role) for role, own in table.columns.items()})
        for name, columns in self._whole.items():
            if columns[0].length != start:
                raise ValueError(f"{name} must have one value for each row")

    def _read(self, chunk: Any, read: Read, start: int) -> Table:
        _require_typed(chunk)
        rows = slice(start, start + source.length_of(chunk))
        parts = {name: [each[rows] for each in own] for name, own in self._whole.items()}
        cut = {n: own[0] if len(own) == 1 else dict(enumerate(own)) for n, own in parts.items()}
        table = read(chunk, self._given._replace(**cut))
        if len(table.rows) > 1:
            raise TypeError("x must give chunks of rows, and not of people")
        return table


def _require_typed(chunk: Any) -> None:
    """Refuse lists: they have no dtype, so a short chunk's few cells would decide its kinds."""
    if isinstance(chunk, list):
        raise TypeError("x must give chunks that are frames or arrays, and hold no lists")
    for part in (
        chunk.values() if isinstance(chunk, Mapping) else chunk if isinstance(chunk, tuple) else ()
    ):
        _require_typed([] if isinstance(part, tuple) else part)


def _of_kinds(columns: Iterable[Column], like: Table, role: Role) -> list[Column]:
    pairs = zip(columns, like.columns[role], strict=True)
    return [dataclasses.replace(own, kind=first.kind) for own, first in pairs]


def _as_rows(x: Any) -> np.ndarray:
    return np.asarray(x)[:, None] if x.ndim == 1 else np.asarray(x)
