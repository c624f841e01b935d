"""Queries that treat each column by itself, in all groups at once, with Gaussian or Laplace noise.

Their sensitivities are in the `p`-norm of the account that pays: 2 for Gaussian noise and 1 for
Laplace. Their arguments and results have a first axis of groups, and all groups get the same noise
scale. Counts are summed in votes, which are integer weight units: one row is 1,024 votes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.tracing import computed_once
from jaxtrunc.privacy.accounting.account import Account, Noisy, Request, add_noise
from jaxtrunc.privacy.noise import summation
from jaxtrunc.privacy.queries.bins import BINS, Bins
from jaxtrunc.privacy.queries.blocks import squared_norms, tally
from jaxtrunc.privacy.queries.grid import POINTS, Grid
from jaxtrunc.privacy.queries.statistics import votes
from jaxtrunc.privacy.rows.base import VOTE, Subset
from jaxtrunc.privacy.rows.grouped import Grouped, by_row


class ColumnCounts(NamedTuple):
    """Noisy numbers of cells, for each group and column."""

    slots: Array  # The counts, with the slots along a last axis.
    missing: Array
    sigma: Array


class _Binning(NamedTuple):
    """How finite cells are assigned to slots."""

    positions: Callable[[Any, Array], Array]  # Maps `settings` and cells to slot positions.
    settings: Any
    slots: int
    splits: bool = False  # Whether a position may lie between two slots.


def bin_counts(
    account: Account, table: Grouped, subset: Subset | None, bins: Bins, asked: Array, share: Array
) -> tuple[ColumnCounts, Account]:
    """Histograms on `bins`. The slots are the `Bins.indices`, and then `BINS` more for integers.

    Integers are counted separately only where the bins are logarithmic. See `_count` for the
    sensitivity.
    """

    def indices(bins: Bins, cells: Array) -> Array:
        place = bins.indices(cells)
        is_apart = (cells == jnp.floor(cells)) & (bins.octaves > 0) & (place < BINS)
        return place + (BINS + 1) * is_apart

    return _count(account, table, subset, _Binning(indices, bins, 2 * BINS + 1), asked, share)


def grid_counts(
    account: Account, table: Grouped, grid: Grid, share: Array
) -> tuple[ColumnCounts, Account]:
    """Histograms by linear binning: a cell is split between two grid points. See `_count`."""
    binning, asked = (
        _Binning(Grid.positions, grid, POINTS, splits=True),
        jnp.ones(table.shape, bool),
    )
    return _count(account, table, None, binning, asked, share)


def code_counts(
    account: Account, table: Grouped, levels: int, share: Array
) -> tuple[ColumnCounts, Account]:
    """Histograms of cells that are integer codes of that many `levels`. See `_count`."""
    binning, asked = _Binning(lambda _, cells: cells, None, levels), jnp.ones(table.shape, bool)
    return _count(account, table, None, binning, asked, share)


def split_counts(
    account: Account, table: Grouped, slots: int, share: Array
) -> tuple[ColumnCounts, Account]:
    """Linear binning of cells that are fractional positions among the `slots`. See `_count`."""
    binning = _Binning(lambda _, cells: cells, None, slots, splits=True)
    return _count(account, table, None, binning, jnp.ones(table.shape, bool), share)


def group_sizes(account: Account, table: Grouped, share: Array) -> tuple[Noisy, Account]:
    """The noisy number of rows in each group. It is `_count` of one column: the group codes."""
    groups, _ = table.shape

    def code(rows: Array) -> Array:
        return jnp.zeros_like(rows[:, :1]) if table.groups is None else rows[:, -1:]

    def indices(_: None, cells: Array) -> Array:
        own = table.cells_and_codes(cells)[1]
        return 1 + (cells if own is None else own[:, None])

    codes = Grouped(table.rows.averaged(code, by_cell=True))
    binning = _Binning(indices, None, groups + 1)
    counts, account = _count(account, codes, None, binning, jnp.ones((1, 1), bool), share)
    return Noisy(counts.slots[0, 0, 1:], counts.sigma), account


def _count(
    account: Account,
    table: Grouped,
    subset: Subset | None,
    binning: _Binning,
    asked: Array,
    share: Array,
) -> tuple[ColumnCounts, Account]:
    """Count the cells of the columns that are `asked`, with a slot for those that are not finite.

    Sensitivity `(2 k)^(1/p)`, where `k` columns are asked in any group. Whatever the cell, the
    group code and the settings, a row adds to such a column's counts, over all groups, a
    non-negative vector whose entries sum to at most one. So does a weighted row, and so does a
    person, whose cells share one row's weight. Two such vectors are at most `2^(1/p)` apart, and
    each column has its own counts.
    """
    (groups, d), rows, slots = table.shape, table.rows, binning.slots + 1

    def in_votes(block: Array) -> tuple[Array, Array]:
        cells, codes = table.cells_and_codes(block)
        position = binning.positions(by_row(binning.settings, codes), cells).astype(cells.dtype)
        position = jnp.round(position * VOTE) if binning.splits else jnp.floor(position) * VOTE
        position = jnp.fmin(jnp.fmax(position, 0), (slots - 2) * VOTE).astype(jnp.int32)
        position = jnp.where(jnp.isfinite(cells), position, (slots - 1) * VOTE)
        codes = jnp.zeros(len(cells), jnp.int32) if codes is None else codes
        is_counted = by_row(asked, codes if groups > 1 else None) & (codes[:, None] >= 0)
        return jnp.where(is_counted, position, -1), jnp.maximum(codes, 0)

    def block_sums(block: Array, present: Array) -> list[Array]:
        # Kept in integers, so that the two parts of a split cell add up exactly.
        position, codes = computed_once(in_votes, block.reshape(-1, rows.width))
        parts, columns = votes(present).reshape(len(codes), -1)[:, :d], np.arange(d, dtype=np.int32)

        def ballots() -> tuple[Array, list[Array]]:
            cast, within = jnp.where(position >= 0, parts, 0), jnp.maximum(position, 0)
            index = lax.div(within, np.int32(VOTE)) + slots * (d * codes[:, None] + columns)
            # `upper` is zero in a column's last two slots, so no vote reaches another column.
            upper = lax.div(cast * (within & VOTE - 1) + VOTE // 2, np.int32(VOTE))
            return index, [cast - upper, upper] if binning.splits else [cast]

        counts = tally(groups * d * slots, ballots)
        return [counts.reshape(1, groups, d, slots).astype(block.dtype) / VOTE]

    (exact,) = rows._sum_by_cell(block_sums, subset)
    k = jnp.maximum(jnp.sum(jnp.any(asked, axis=0), dtype=rows.dtype), 1)
    sensitivity = (
        (2 * k) ** (1 / account.norm) * rows.rounding_allowance * table.overlap(account.norm)
    )
    differing = min(4 * d * rows.most_rows, exact.high.size)
    request = Request(exact, sensitivity, share, account.norm, differing)
    ((noisy, sigma),), account = add_noise(account, [request])
    return ColumnCounts(noisy[..., :-1], noisy[..., -1], sigma), account


def bounded_sum(
    account: Account, table: Grouped, share: Array, about: Array | None = None
) -> tuple[Noisy, Account]:
    """Each group's sum of rows, each clipped to a norm of one, or left out if not finite.

    Sensitivity 2, by the triangle inequality: over all groups, a row adds a vector of norm at most
    one.

    With no groups, the rows may be centred `about` a point of the unit ball. A row, with any row
    weight, then adds a point of the shifted ball, which contains zero and has the same diameter.
    """
    allowance = table.rows.rounding_allowance * table.overlap(account.norm)
    if about is not None:
        if table.groups is not None or table.rows.is_group:
            raise ValueError("about must be None with groups: the sensitivity would exceed 2")
        about = jnp.where(jnp.isfinite(about), about, 0)
        about /= jnp.maximum(jnp.linalg.norm(about, account.norm), 1)
        allowance = 2 * allowance - 1  # Its terms are up to twice as large.

    def block_sums(block: Array, present: Array) -> list[Array]:
        cells, codes = table.cells_and_codes(block)
        length = jnp.sqrt(squared_norms(cells, 2)) if account.norm == 2 else abs(cells).sum(2)
        length = length[..., None]
        scale = present[..., None] / jnp.maximum(length, 1)
        scaled = scale * cells if about is None else scale * cells - present[..., None] * about
        scaled = jnp.where(jnp.isfinite(length), scaled, 0)
        if codes is None:
            return [jnp.sum(scaled, axis=1)[:, None]]
        return [summation.by_group(scaled, codes, table.shape[0])]

    (exact,) = table.rows._sum(block_sums, None)
    request = Request(exact, 2 * allowance, share, account.norm)
    (answer,), account = add_noise(account, [request])
    return answer, account
