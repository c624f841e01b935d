"""Streams: rows that stay on the host, and are read in chunks. Their number is public."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from jaxtrunc._core.precision import in_precision, needs_double
from jaxtrunc.privacy.input import table
from jaxtrunc.privacy.input.containers import rows_in, settled
from jaxtrunc.privacy.input.row_parts import read_parts

T = TypeVar("T")
# The sample that is kept in memory, for locating and the early steps.
_SAMPLE_ROWS, _SAMPLE_ENTRIES, FEWEST_SAMPLE_ROWS = 2**20, 2**23, 2**14
_SLICE_ENTRIES = 2**20
_FEWEST_FOR_A_WIDTH = 1_000  # Rows.


def is_source(x: Any) -> bool:
    """Whether `x` is to be read in chunks."""
    if isinstance(x, Iterator):
        raise TypeError("x can be read only once: pass a function that returns the chunks afresh")
    return callable(x) or (isinstance(x, np.memmap) and x.ndim > 0)


@dataclasses.dataclass(frozen=True, repr=False)
class Stream:
    """A matrix of `count` rows that is never held whole. All else here is secret."""

    sample: np.ndarray  # Shuffled.
    count: int
    chunks: Callable[[], Iterable[np.ndarray]]  # Every call starts again.
    has_groups: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the whole matrix."""
        return self.count, self.sample.shape[1]

    def even_chunks(self, size: int) -> Iterator[np.ndarray]:
        """Another pass, in chunks of `size` rows. The last is padded, and checks the length."""
        buffer, filled, seen = np.zeros((size, self.shape[1]), self.sample.dtype), 0, 0
        for chunk in self.chunks():
            seen, chunk = seen + len(chunk), in_precision(chunk, buffer.dtype)
            if seen > self.count:
                break
            while len(chunk):
                if filled == size:
                    yield buffer
                    buffer, filled = np.zeros_like(buffer), 0
                part, chunk = chunk[: size - filled], chunk[size - filled :]
                buffer[filled : filled + len(part)] = part
                filled += len(part)
        if seen != self.count:
            raise ValueError(f"x changed its length between passes: it had {self.count:,} rows")
        yield buffer


def sample_size(columns: int) -> int:
    """The number of rows sampled from a stream with that many `columns`."""
    return max(min(_SAMPLE_ROWS, _SAMPLE_ENTRIES // columns), FEWEST_SAMPLE_ROWS)


def reservoir(
    chunks: Iterable[Any], size: int, rng: np.random.Generator, join: Callable[[list], T]
) -> tuple[T, int]:
    """A shuffled reservoir sample of that `size`, and the number of rows in the stream.

    A stream of at most `size` rows is returned whole and in order. Each row draws a random priority
    and the lowest are kept, so no value affects the choice.
    """
    rows: list[Any] = []
    priorities: list[np.ndarray] = []
    count, held, cutoff = 0, 0, np.inf
    for chunk in chunks:
        count += len(chunk)
        if count > table.MOST_ROWS:
            raise ValueError(f"x may have at most {table.MOST_ROWS:,} rows")
        drawn = rng.random(len(chunk))
        rows.append(chunk[drawn < cutoff])
        priorities.append(drawn[drawn < cutoff])
        held += len(rows[-1])
        if held > 1.5 * size:
            drawn = np.concatenate(priorities)
            lowest = np.argpartition(drawn, size)[:size]
            rows, priorities = [join(rows)[lowest]], [drawn[lowest]]  # type: ignore[index]
            held, cutoff = size, priorities[0].max()
    if held == count <= size:
        return join(rows), count
    return join(rows)[np.argsort(np.concatenate(priorities))[:size]], count  # type: ignore[index]


def chunks_of(x: Callable[[], Iterable[Any]] | np.memmap) -> Iterator[Any]:
    """One pass over the argument `x`."""
    with _naming_the_source():
        yield from x() if callable(x) else _slices(x)


def length_of(chunk: Any) -> int:
    """The number of rows in a frame, a dict or an array, or of a tuple of those."""
    chunk = chunk[0] if isinstance(chunk, tuple) and chunk else chunk
    return len(chunk) if (rows := rows_in(chunk)) is None else rows


class Source:
    """A function that returns chunks of rows, or a memory-mapped array, of numbers alone."""

    def __init__(
        self, x: Callable[[], Iterable[Any]] | np.memmap, pairs: bool = False, parts: bool = False
    ) -> None:
        """With `pairs`, a chunk may be `(features, response)`, and with `parts` as for a `Loss`."""
        self._x, self._pairs, self._parts = x, pairs, parts
        self._first_pass = _with_a_long_start(chunks_of(x), pairs or parts)
        first = next(self._first_pass, None)
        if first is None:
            raise ValueError("x must give at least one chunk")
        given, self.first_parts = self._read(first), first if parts else None
        self.column_names, self.first = given.names(), _as_matrix(given)
        self._places = _places_by_name(given)
        self.dtype = np.float64 if needs_double(self.first) else np.float32
        self.count = 0

    def sample(self, rng: np.random.Generator, seen: Callable = iter) -> np.ndarray:
        """The first pass, through `seen`: count the rows, and keep all or a shuffled sample."""
        first = [in_precision(self.first, self.dtype)]
        chunks = seen(itertools.chain(first, self._checked(self._first_pass)))
        sample, self.count = reservoir(chunks, sample_size(first[0].shape[1]), rng, np.concatenate)
        return sample

    def matrices(self) -> Iterator[np.ndarray]:
        """Another pass over the chunks, each as a matrix."""
        return self._checked(chunks_of(self._x))

    def _read(self, chunk: Any) -> table.Table:
        return read_parts(chunk, False)[0] if self._parts else table.read_table(chunk, self._pairs)

    def _checked(self, chunks: Iterable[Any]) -> Iterator[np.ndarray]:
        """The chunks as matrices with the first chunk's columns. Lists are read at its width."""
        width = self.first.shape[1]
        for chunk in chunks:
            if self._pairs and isinstance(chunk, tuple):
                chunk = (*map(settled, chunk, (width - 1, 1)), *chunk[2:])
            elif not (self._parts and isinstance(chunk, tuple)):
                chunk = settled(chunk, width)
            given = self._read(chunk)
            rows, places = _as_matrix(given), _places_by_name(given)
            if rows.shape[1] != width:
                raise ValueError(f"x must have {width} column(s) in every chunk")
            if any(self._places.get(name, place) != place for name, place in places.items()):
                raise ValueError("x must have its columns in the same order in every chunk")
            yield in_precision(rows, self.dtype)


def _with_a_long_start(chunks: Iterator[Any], pairs: bool) -> Iterator[Any]:
    """Join short lists at the start, or the few rows of the first would decide the width."""
    start: list[list] = []
    for chunk in chunks:
        parts = chunk if pairs and isinstance(chunk, tuple) else (chunk,)
        if not _are_lists(parts) or len(start) not in (0, len(parts)):
            chunks = itertools.chain([chunk], chunks)
            break
        start = [[*old, *new] for old, new in itertools.zip_longest(start, parts, fillvalue=())]
        if len(start[0]) >= _FEWEST_FOR_A_WIDTH:
            break
    if start:
        yield start[0] if len(start) == 1 else tuple(start)
    yield from chunks


def _are_lists(parts: tuple) -> bool:
    """Whether it is a list of rows, with a response for each if it has any."""
    if not parts or not isinstance(parts[0], list | tuple):
        return False
    shapes = [(len(p),) if isinstance(p, list | tuple) else getattr(p, "shape", ()) for p in parts]
    return len(set(shapes)) == 1


def _places_by_name(given: table.Table) -> dict[str, tuple[table.Role, int]]:
    """Each named column's role and index within it: an array is one `Column`, however wide."""
    return {
        column.name.casefold(): (role, place)
        for role, columns in given.columns.items()
        for place, column in enumerate(columns)
        if column.name
    }


def _as_matrix(given: table.Table) -> np.ndarray:
    rows = np.asarray(given.numbers())
    return rows[:, None] if rows.ndim == 1 else rows


@contextlib.contextmanager
def _naming_the_source() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note("This came from reading the chunks of x. Nothing was released.")
        raise


def _slices(x: np.ndarray) -> Iterator[np.ndarray]:
    step = max(_SLICE_ENTRIES // max(x[:1].size, 1), 1)
    return (x[start : start + step] for start in range(0, max(len(x), 1), step))
