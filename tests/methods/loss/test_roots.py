import numpy as np
import pytest

from jaxtrunc.methods.loss.roots import MOST_ROOTS, nystrom, probes


def roots_of(matrix):
    directions = probes(len(matrix))
    return nystrom(np.float32(directions @ matrix), np.float32(directions))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize(("size", "rank"), [(1, 1), (3, 0), (5, 5), (30, 1), (200, 3), (200, 7)])
def test_a_convex_hessian_of_low_rank_is_found_whole(rng, size, rank, scale):
    factor = rng.standard_normal((size, rank))
    roots, fails = roots_of(scale * factor @ factor.T)
    assert not fails
    np.testing.assert_allclose(roots.T @ roots / scale, factor @ factor.T, atol=0.01)


@pytest.mark.parametrize(
    "values", [[-1], [1, -0.05], [1, 1, -1, *[0] * 30], [1] * (MOST_ROOTS + 2)]
)
def test_one_that_is_indefinite_or_of_higher_rank_is_noticed(rng, values):
    axes = np.linalg.qr(rng.standard_normal((len(values), len(values))))[0]
    assert roots_of((axes * values) @ axes.T)[1]
