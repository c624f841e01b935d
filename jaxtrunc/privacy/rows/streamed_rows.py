"""A table too large for memory, which the compiled program asks the host for, chunk by chunk.

Locating and the early steps see a sample in memory. Only the last step reads it all.
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback

from jaxtrunc._core.progress import Progress
from jaxtrunc.privacy.accounting.account import Account
from jaxtrunc.privacy.input.source import Source
from jaxtrunc.privacy.rows.base import Chunk, Features, Rows, Subset


class _Feed:
    """A source that is being read. An error cannot cross the compiled program, so it waits here."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.chunks: Iterator[np.ndarray] = iter(())
        self.error: BaseException | None = None
        self.bar = Progress("reading", None, show=False)

    def chunk(self, index: int, size: int) -> np.ndarray:
        if self.error is None:
            try:
                if index == 0:
                    self.chunks = self.source.even_chunks(size)
                    self.bar.close()
                    self.bar = Progress("reading", self.source.count)
                self.bar.advance(size)  # By rows, whose number is public.
                return next(self.chunks)
            except BaseException as error:
                self.error = error
        return np.zeros((size, self.source.first.shape[1]), self.source.dtype)


# A program gets a feed's number as an argument, and so is compiled once for any number of sources.
_FEEDS: dict[int, _Feed] = {}
_NUMBERS = itertools.count()


@contextlib.contextmanager
def feeding(source: Source) -> Iterator[np.int32]:
    """The number of a feed from `source`. On leaving, raises whatever went wrong with it."""
    number = next(_NUMBERS)
    _FEEDS[number] = feed = _Feed(source)
    try:
        yield np.int32(number)
    finally:
        del _FEEDS[number]
        feed.bar.close()
    if feed.error is not None:
        raise feed.error


class StreamedRows(Rows):
    """The `count` rows of a `feed`. A subset is the first rows of their shuffled `sample`."""

    def __init__(self, sample: Array, feed: Array, count: int) -> None:
        self._sample, self._feed = Rows(sample), feed
        self.length, self.columns = count, sample.shape[1]
        self.dtype, self.is_batch = sample.dtype, False
        self._lay_out(None)

    def _lay_out(self, features: Features) -> None:
        super()._lay_out(features)
        self._sample = self._sample.showing(features)

    def viewed(self, features: Features) -> Self:
        view = super().viewed(features)
        view._sample = self._sample.viewed(features)
        return view

    def draw_subset(self, account: Account) -> tuple[Subset | None, Account]:
        return Subset(*jnp.zeros(2, jnp.int32)), account

    def resize(self, subset: Subset | None, wanted: Array) -> Subset | None:
        layers = jnp.clip(
            jnp.ceil(wanted / self._chunk_rows), 1, self._sample.length // self._chunk_rows
        )
        return subset and subset._replace(layers=jnp.nan_to_num(layers, nan=1).astype(jnp.int32))

    def _consecutive(self, index: Array) -> Chunk:
        size, columns = self._chunk_rows, self.columns

        def read(feed: np.ndarray, index: np.ndarray) -> np.ndarray:
            chunk = _FEEDS[int(feed)].chunk(int(index), size)
            return chunk.view(np.uint32).reshape(words.shape)

        # As words, since another thread would narrow float64 on the way.
        halves = (2,) if self.dtype == jnp.float64 else ()
        words = jax.ShapeDtypeStruct((size, columns, *halves), jnp.uint32)
        rows = lax.bitcast_convert_type(io_callback(read, words, self._feed, index), self.dtype)
        return rows, index * size + self._slots < self.count

    def _scattered(self, subset: Subset, layer: Array) -> Chunk:
        return self._sample._take(layer * self._chunk_rows + self._slots)
