"""With next to no noise, the counts of each column and group are NumPy's."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrunc.privacy.accounting.account import open_account
from jaxtrunc.privacy.queries import column_queries
from jaxtrunc.privacy.queries.bins import BINS, SIDE, Bins
from jaxtrunc.privacy.queries.grid import POINTS, Grid
from jaxtrunc.privacy.rows.base import Rows
from jaxtrunc.privacy.rows.grouped import Grouped
from jaxtrunc.privacy.rows.person_rows import PersonRows

GRID = Grid(*np.float32([[5, 0], [0.5, 2], [-4, 0], [6, 0], [3, 1], [2, 1], [3, 0]])[..., None])


@functools.partial(jax.jit, static_argnums=0)
def ask(query, x):
    account = open_account(jax.random.key(0), jnp.float32(1e8), jnp.float32(1e-6))
    return query(account, Grouped(PersonRows(x) if x.ndim == 3 else Rows(x), 2))[0]


def on_the_grid(account, table):
    return column_queries.grid_counts(account, table, GRID, account.remaining)


def points_of(group):
    grid = jax.tree.map(lambda field: jnp.asarray(field[group, 0]), GRID)
    return np.asarray(grid.origin + grid.step * grid.offsets(), float)


def test_the_points_are_even_and_then_widen():
    assert {3, 3.5, 8, 9.5, 11, 12.5, 14, 17, 20, 1.5, 0, -1.5, -3, -6} <= set(points_of(0))
    assert np.array_equal(
        points_of(0)[np.abs(points_of(0) - 5.5) <= 0.5] - 5, [0, 1 / 16, 1 / 8, 1 / 4, 0.5, 1]
    )
    assert {-8, -4, -2, 0, 2, 4, 8, 16} <= set(points_of(1)) and 6 not in points_of(1)


def test_split_votes_are_linear_interpolation_and_keep_each_groups_mean(rng):
    x = np.float32(np.c_[30 * rng.standard_t(2, 5_000), rng.integers(-1, 3, 5_000)])
    x[:200, 0] = np.nan
    counts = ask(on_the_grid, x)
    for group in range(2):
        cells = x[x[:, 1] == group, 0].astype(float)
        present, points = cells[np.isfinite(cells)], points_of(group)
        expected = [np.interp(present, points, one).sum() for one in np.eye(POINTS)]
        np.testing.assert_allclose(counts.slots[group, 0], expected, atol=0.05)
        assert counts.missing[group, 0] == pytest.approx(len(cells) - len(present), abs=0.01)


def test_a_person_shares_one_vote_among_their_cells():
    x = np.full((300, 3, 2), np.nan, np.float32)
    x[..., 1], x[:100, 0, 0], x[100:200, :, 0] = 0, 3.25, [4, 4, 8]
    counts, places = ask(on_the_grid, x), np.searchsorted(points_of(0), [3, 3.5, 4, 8])
    np.testing.assert_allclose(counts.slots[0, 0, places], [50, 50, 200 / 3, 100 / 3], atol=0.1)
    np.testing.assert_allclose(counts.missing[:, 0], [100, 0], atol=0.01)


def test_whole_numbers_and_ties_are_counted_apart_in_bins_by_exponent():
    def in_bins(account, table):
        bins, asked = (
            Bins(*jnp.float32([[0, 0], [1, 1], [2, 0]])[..., None]),
            jnp.ones((2, 1), bool),
        )
        return column_queries.bin_counts(account, table, None, bins, asked, account.remaining)

    cells = np.repeat([0, 1, 1.25], [10, 20, 40])
    slots = ask(in_bins, np.float32(np.c_[np.tile(cells, 2), np.repeat([0, 1], 70)])).slots[:, 0]
    one = SIDE + (SIDE + 1) // 2
    np.testing.assert_allclose(slots[0, [BINS, BINS + 1 + one, one]], [10, 20, 40], atol=0.01)
    np.testing.assert_allclose(slots[1, [BINS, SIDE + 1]], [10, 60], atol=0.01)
