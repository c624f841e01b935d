"""Every layout of a block gives NumPy's sums."""

import jax
import numpy as np
import pytest

from jaxtrunc._core.whitening import Whitening
from jaxtrunc.privacy.queries.blocks import tally, whiten_blocks
from jaxtrunc.privacy.queries.statistics import NormCounts


@pytest.mark.parametrize("kind", ["none", "diagonal", "full"])
@pytest.mark.parametrize("width", [1, 3, 4, 13, 25])
def test_whitened_moments_leave_out_the_rows_that_are_not_finite(rng, width, kind):
    x, scale = rng.normal(5, 1, (2, 24, width)).astype("f"), rng.random((2, 24), "f")
    x[0, 3, 0], x[1, 7, -1] = np.nan, np.inf
    matrix = {"none": np.eye(width), "diagonal": np.diag(rng.random(width) + 1)}.get(
        kind, rng.normal(size=(width, width))
    )

    @jax.jit
    def sums(x, whitener):
        z = whiten_blocks(Whitening(np.full(width, 5, "f"), whitener, None), x)
        return z.squared, *(z.moments(scale, jax.numpy.isfinite(z.squared), k) for k in (1, 2))

    squared, first, second = sums(x, None if kind == "none" else matrix.astype("f"))
    usable = np.isfinite(x).all(axis=2)
    z = np.where(usable[..., None], x - 5, 0) @ matrix.T
    y = scale[..., None] * z
    np.testing.assert_array_equal(np.isfinite(squared), usable)
    np.testing.assert_allclose(squared[usable], np.sum(z**2, axis=2)[usable], rtol=1e-4)
    np.testing.assert_allclose(first, y.sum(axis=1), atol=1e-3)
    np.testing.assert_allclose(second, y.swapaxes(1, 2) @ y, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("shape", [(1, 15), (1, 20), (1, 64), (2, 15), (4, 250), (32, 16)])
def test_norms_are_counted_as_numpy_counts_them(rng, shape):
    edges, squared = np.array([0.5, 1, 2, 4]), rng.exponential(4, shape).astype("f")
    squared[0, :5] = 0, 1, np.nan, np.inf, np.finfo("f").max
    parts = rng.integers(5, size=shape).astype("f") / 4
    bins = np.where(np.isfinite(squared), 1 + np.searchsorted(edges**2, squared), 0)
    expected = np.bincount(bins.ravel(), parts.ravel(), minlength=6)
    np.testing.assert_array_equal(jax.jit(NormCounts(edges).of)(squared, parts)[0], expected)


def test_a_second_vote_goes_to_the_next_place(rng):
    places, (own, other) = (
        rng.integers(7, size=(40, 3), dtype="i"),
        rng.integers(9, size=(2, 40, 3)),
    )
    expected = np.bincount(np.r_[places, places + 1].ravel(), np.r_[own, other].ravel())[:7]
    counts = jax.jit(lambda: tally(7, lambda: (places, [own.astype("i"), other.astype("i")])))()
    np.testing.assert_array_equal(counts, expected)
