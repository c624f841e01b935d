"""Beside SciPy's fits of censored data, and the truth."""

import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from experiments import censoring
from experiments.losses import flat
from tests.support import assert_near, fit

N = 20_000


def test_a_large_budget_gives_the_maximum_of_the_likelihood(rng):
    x, ends = rng.gamma(2.5, 40, N), rng.uniform(0, 400, N)
    x, event = np.minimum(x, ends), 1.0 * (x <= ends)
    seen = stats.CensoredData.right_censored(np.minimum(x, 200), (event == 0) | (x >= 200))
    shape, _, scale = stats.gamma.fit(seen, 2, floc=0, scale=50)
    release = fit(jt.Gamma(), x, event=event, censoring=jt.Box(high=200), epsilon=1e4)
    assert_near(release, 0.4, shape=shape, rate=1 / scale)
    assert not release.misfit

    wrong = fit(jt.Gamma(), 1 / x, event=0 * event + 1, censoring=jt.Box(high=200), epsilon=1e4)
    assert wrong.misfit
    coded = fit(jt.Gamma(), x, event=event + 1, censoring=jt.Box(high=200))
    assert coded.status == jt.Status.INVALID_EVENT


def test_a_zero_may_stand_for_a_value_below_a_limit_of_detection(rng):
    x = rng.lognormal(1, 0.7, N)
    release = fit(jt.LogNormal(), np.where(x < 4, 0, x), censoring=jt.Box(low=4))
    assert_near(release, mu=1, sigma=0.7)
    assert release.stderr["mu"] < 0.03 and release.usable == 1
    assert not fit(jt.LogNormal(), 0 * x, censoring=jt.Box(low=4)).ok


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("Gaussian", "cut too"),
        ("LogNormal", "both ends"),
        ("Exponential", "at random"),
        ("Weibull", "top 30%"),
        ("Beta", "both ends"),
    ],
)
def test_intervals_cover_the_truth(rng, name, scheme):
    (family, distribution, truth), held = censoring.POPULATIONS[name], []
    for seed in range(150):
        x, given = censoring.SCHEMES[scheme](distribution, rng, 5_000)
        low, high = map(flat, jt.confidence_interval(fit(family, x, seed, **given)))
        held.append((low <= flat(truth)) & (flat(truth) <= high))
    assert abs(np.mean(held) - 0.95) < 3 * (0.95 * 0.05 / 150) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "truth"),
    [
        (jt.GaussianMean([[4.0]]), {"mean": [1e4]}),
        (jt.GaussianCovariance([1e4]), {"covariance": [[4.0]]}),
    ],
)
def test_what_a_gaussian_knows_is_used_in_float32(rng, family, truth):
    x = np.float32(np.minimum(rng.normal(1e4, 2, N), 9_999))
    assert_near(fit(family, x, censoring=jt.Box(high=9_999)), **truth)
