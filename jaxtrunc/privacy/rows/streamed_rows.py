"""A table too large for memory, which the compiled program asks the host for, chunk by chunk.

Locating and the early steps see a sample in memory. The whole table is read only by the last step,
and by any step for which the sample holds too few rows of a group.
"""

import contextlib
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core.progress import Progress
from jaxtrunc.privacy.accounting.account import Account
from jaxtrunc.privacy.input.source import FEWEST_SAMPLE_ROWS, Stream
from jaxtrunc.privacy.rows import feeds
from jaxtrunc.privacy.rows.base import Chunk, Rows, Subset


@contextlib.contextmanager
def streaming(source: Stream) -> Iterator[np.int32]:
    """A feed that answers with the next chunk of `source`, and starts again at chunk zero."""
    chunks: Iterator[np.ndarray] = iter(())
    bar = Progress("reading", None, show=False)

    def next_chunk(index: np.ndarray, size: int) -> np.ndarray:
        nonlocal chunks, bar
        if index == 0:
            bar.close()
            chunks, bar = source.even_chunks(size), Progress("reading", source.count)
        bar.advance(size)  # By rows, whose number is public.
        return next(chunks)

    try:
        with feeds.feeding(next_chunk) as feed:
            yield feed
    finally:
        bar.close()


class StreamedRows(Rows):
    """The `count` rows of a `feed`. A subset is the first rows of their shuffled `sample`."""

    _is_fed = True

    def __init__(self, sample: Array, feed: Array, count: int, has_groups: bool = False) -> None:
        self._sample, self._feed, self._has_groups = Rows(sample), feed, has_groups
        self.length, self.columns = count, sample.shape[1]
        self.dtype, self.is_batch = sample.dtype, False
        self._lay_out(None)

    def draw_subset(self, account: Account) -> tuple[Subset | None, Account]:
        return Subset(*jnp.zeros(2, jnp.int32)), account

    def resize(self, subset: Subset | None, wanted: Array) -> Subset | None:
        rows_for_each = self.length / self.count
        most = self._sample.length // self._chunk_rows
        layers = jnp.clip(jnp.ceil(wanted * rows_for_each / self._chunk_rows), 1, most)
        if self._has_groups:
            is_open = jnp.isinf(wanted) | self.is_group
            enough = jnp.where(is_open, jnp.minimum(wanted, FEWEST_SAMPLE_ROWS), wanted)
            layers = jnp.where(enough * rows_for_each > self._sample.length, 0, layers)
        return subset and subset._replace(layers=jnp.nan_to_num(layers, nan=1).astype(jnp.int32))

    def count_in(self, subset: Subset | None) -> Array:
        count = super().count_in(None)
        if subset is None:
            return count
        sampled = jnp.minimum(subset.layers * self._chunk_rows, self._sample.length)
        return jnp.where(subset.layers > 0, sampled * (count / self.length), count)

    def _padded(self) -> Chunk:
        return self._consecutive(jnp.int32(0))

    def _consecutive(self, index: Array) -> Chunk:
        rows = feeds.fetch(self._feed, index, (self._chunk_rows, self.columns), self.dtype)
        return rows, index * self._chunk_rows + self._slots < self.length

    def _scattered(self, subset: Subset, turn: Array) -> Chunk:
        return self._sample._take(turn * self._chunk_rows + self._slots)
