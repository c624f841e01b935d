"""Queries that treat each column by itself, with Gaussian or Laplace noise.

Their sensitivities are in the norm of the account that pays: `p` is 2 or 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc.privacy.accounting.account import Account, Noisy, Request, add_noise
from jaxtrunc.privacy.noise.summation import Sum
from jaxtrunc.privacy.queries.statistics import votes
from jaxtrunc.privacy.rows.base import VOTE, Rows


class ColumnCounts(NamedTuple):
    """Noisy numbers of cells, for each column."""

    bins: Array
    missing: Array
    sigma: Array


def column_counts(
    account: Account, rows: Rows, edges: Array, asked: Array, share: Array
) -> tuple[ColumnCounts, Account]:
    """Count the cells between the `edges` of each column that is `asked`, and those not finite.

    Sensitivity `(2 k)^(1/p)` for `k` such columns. Whatever the edges, a row has one vote in one
    place of each, so replacing it lowers `k` counts by one and raises `k` others. A
    person divides each of those votes among their own finite cells of that column.
    """
    d, slots = rows.width, edges.shape[1] + 2

    def block_sums(block: Array, present: Array) -> list[Array]:
        cells = block.reshape(-1, d).T
        places = jax.vmap(lambda own, x: jnp.searchsorted(own, x, "right"))(edges, cells)
        places = jnp.where(jnp.isfinite(cells), jnp.clip(places, 0, slots - 2), slots - 1)
        index = places.astype(jnp.int32) + slots * jnp.arange(d, dtype=jnp.int32)[:, None]
        cast = jnp.where(asked[:, None], votes(present).reshape(cells.shape[1], -1).T, 0)
        counts = jnp.zeros(d * slots, jnp.int32).at[index].add(cast, mode="promise_in_bounds")
        return [counts.reshape(1, d, slots).astype(block.dtype) / VOTE]

    moved = 2 * jnp.maximum(jnp.sum(asked, dtype=rows.dtype), 1)
    (exact,) = rows._sum_by_cell(block_sums)
    (noisy, sigma), account = _release(account, rows, exact, moved ** (1 / account.norm), share)
    return ColumnCounts(noisy[:, :-1], noisy[:, -1], sigma), account


def bounded_sum(account: Account, rows: Rows, share: Array) -> tuple[Noisy, Account]:
    """The sum of the rows, each scaled down to a norm of one, or left out if that is not finite.

    Sensitivity 2, by the triangle inequality.
    """

    def block_sums(block: Array, present: Array) -> list[Array]:
        length = jnp.linalg.norm(block, account.norm, axis=-1, keepdims=True)
        scale = present[..., None] / jnp.maximum(length, 1)
        return [jnp.sum(jnp.where(jnp.isfinite(length), scale * block, 0), axis=1)]

    return _release(account, rows, rows._sum(block_sums, None)[0], 2.0, share)


def _release(
    account: Account, rows: Rows, exact: Sum, sensitivity: Array | float, share: Array
) -> tuple[Noisy, Account]:
    request = Request(exact, sensitivity * rows.rounding_allowance, share, account.norm)
    (answer,), account = add_noise(account, [request])
    return answer, account
