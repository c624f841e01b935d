"""A large NumPy table, which a program on the CPU reads in place, without a copy.

XLA copies an array unless it starts on a multiple of 64 bytes, and NumPy's seldom do. So the
program gets the entries from the first aligned address on, and a copy of the first rows alone.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.devices import has_accelerator
from jaxtrunc.privacy.rows.base import Chunk, Rows

_ALIGNMENT, _FEWEST_ENTRIES = 64, 2**22
_HEAD_ROWS = 16  # These cover `_ALIGNMENT` bytes, however narrow the table.


def in_place(x: Any) -> tuple[np.ndarray, np.ndarray, int] | None:
    """The aligned entries, the first rows and how many entries are skipped, or else `None`."""
    is_plain = isinstance(x, np.ndarray) and x.dtype in (np.float32, np.float64)
    if not is_plain or not x.flags.c_contiguous or not x.flags.aligned:
        return None
    skipped = -x.ctypes.data % _ALIGNMENT // x.itemsize
    if not skipped or not _FEWEST_ENTRIES < x.size < 2**31 or has_accelerator():
        return None
    return (
        x.reshape(-1)[skipped:],
        x[:_HEAD_ROWS].reshape(_HEAD_ROWS, math.prod(x.shape[1:])),
        skipped,
    )


class HostRows(Rows):
    """`Rows` from the three results of `in_place`, with the whole table's chunks and subsets."""

    def __init__(self, entries: Array, head: Array, skipped: int) -> None:
        self._entries, self._head, self._skipped = entries, head, skipped
        self.columns, self.dtype, self.is_batch = head.shape[1], entries.dtype, False
        self.length = (entries.size + skipped) // self.columns
        self._lay_out(None)

    def _padded(self) -> Chunk:
        return self._take(self._slots)

    def _consecutive(self, index: Array) -> Chunk:
        first, size = index * self._chunk_rows, self._chunk_rows * self.columns
        start = jnp.minimum(first, self.length - self._chunk_rows)  # The last one overlaps.
        left_out = self._head.ravel()[: self._skipped]
        flat = lax.cond(
            start == 0,
            lambda: jnp.concatenate([left_out, self._entries[: size - self._skipped]]),
            lambda: lax.dynamic_slice_in_dim(
                self._entries, start * self.columns - self._skipped, size
            ),
        )
        return flat.reshape(-1, self.columns), start + self._slots >= first

    def _take(self, index: Array) -> Chunk:
        starts = jnp.clip(index, _HEAD_ROWS, self.length - 1) * self.columns - self._skipped
        rows = jax.vmap(lambda at: lax.dynamic_slice_in_dim(self._entries, at, self.columns))(
            starts
        )
        early = jnp.take(self._head, index, axis=0, mode="clip")
        return jnp.where(index[:, None] < _HEAD_ROWS, early, rows), index < self.length
