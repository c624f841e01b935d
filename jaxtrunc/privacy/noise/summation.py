"""Compensated sums, whose rounding error stays far below one row's contribution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.tracing import computed_once

# Rows are added in ordinary floating point only within a block of at most this many.
BLOCK_ROWS = 256


class Sum(NamedTuple):
    """The number `high + low`, with about twice the digits of either."""

    high: Array
    low: Array


def exactly(value: Array) -> Sum:
    """`value` as a `Sum` with no rounding error."""
    return Sum(value, jnp.zeros_like(value))


def add(a: Sum, b: Sum) -> Sum:
    """`a + b`, with the rounding error of the high parts kept (Knuth's two-sum)."""
    high = a.high + b.high
    from_b = high - a.high
    low = (a.high - (high - from_b)) + (b.high - from_b) + (a.low + b.low)
    total = high + low
    return Sum(total, low - (total - high))


def pairwise(blocks: Array) -> Array:
    """Add along the first axis, whose length is a power of two, as a balanced tree."""
    while len(blocks) > 1:
        blocks = blocks[: len(blocks) // 2] + blocks[len(blocks) // 2 :]
    return blocks[0]


def of_blocks(statistics: list[Array]) -> list[Sum]:
    """The total of each statistic, which has one entry for each block along its first axis."""
    return [exactly(pairwise(blocks)) for blocks in statistics]


def of_chunks(chunks: Sum, counted: Array) -> Sum:
    """The total of the `counted` chunks, which lie along the first axis, as a tree of `add`."""

    def padded(part: Array) -> Array:
        spare = (1 << (len(part) - 1).bit_length()) - len(part)
        kept = jnp.where(counted.reshape(-1, *[1] * (part.ndim - 1)), part, 0)
        return jnp.concatenate([kept, jnp.zeros((spare, *part.shape[1:]), part.dtype)])

    high, low = map(padded, chunks)
    while half := len(high) // 2:
        high, low = add(Sum(high[:half], low[:half]), Sum(high[half:], low[half:]))
    return Sum(high[0], low[0])


def by_group(values: Array, codes: Array, groups: int) -> Array:
    """Each block's sum in each group, of `values` in [-1, 1]. The code -1 is in no group.

    They are cut towards zero and added as integers, since a GPU scatters floats in any order.
    """
    integer = jnp.dtype(f"i{values.dtype.itemsize}")
    unit = 2.0 ** (jnp.iinfo(integer).bits - 2) / BLOCK_ROWS
    blocks = jnp.arange(len(values), dtype=jnp.int32)[:, None]
    slots = jnp.zeros((len(values), groups, values.shape[2]), integer).at[blocks, codes]
    sums = slots.add((values * unit).astype(integer), mode="drop", wrap_negative_indices=False)
    return sums.astype(values.dtype) / unit


def rounding_allowance(width: int, chunk_rows: int, chunks: int, dtype: Any) -> float:
    """A factor on a sum's sensitivity that covers the worst rounding.

    Rows are added in blocks, the blocks of a chunk `pairwise`, and the chunks with `add`. With `u`
    the unit roundoff and a row's bound as the unit:

    - The computed norm of `width` entries, and so the bound itself, is off by under
      `2 (width + 16) u`.
    - Neighbouring tables differ in one block, and each version of it is off by under
      `(BLOCK_ROWS + 2)^2 u / 2`, in any order of addition. All other blocks agree bit for bit.
    - The partial sums above that block have at most 1, 1/2, 1/4, ... of the chunk's rows, so each
      version of the chunk is off by under `2 chunk_rows u` more.
    - Each call of `add` loses under `4 u^2` of the total, in each table. Adding zero loses nothing.
    """
    u = float(jnp.finfo(dtype).eps) / 2
    first_order = 2 * (width + 16) + (BLOCK_ROWS + 2) ** 2 + 4 * chunk_rows
    return 1 + first_order * u + 8 * chunks**2 * chunk_rows * u**2


def is_compensated(dtype: Any) -> Array:
    """Whether the running program keeps the low part of a sum. Fast math simplifies it to zero."""
    small = jnp.finfo(dtype).eps / 4
    one, tiny = computed_once(tuple, (jnp.ones((), dtype), jnp.asarray(small, dtype)))
    return add(exactly(one), exactly(tiny)).low == small
