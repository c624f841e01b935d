"""The identities of an exponential family, for every family that has a log-partition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxtrunc as jt
from experiments.populations import POPULATIONS, SURVIVAL
from jaxtrunc.families.catalogue import BUILT_IN

MEAN, COVARIANCE = np.array([1.0, -2.0]), np.array([[2.0, 0.6], [0.6, 0.5]])
GAUSSIAN = stats.multivariate_normal(MEAN, COVARIANCE)


class ByQuadrature:
    """The little of a SciPy distribution that is needed here, from an unnormalised density."""

    def __init__(self, log_kernel, high):
        self.grid = np.linspace(0, high, 400_001)
        self.below = integrate.cumulative_simpson(
            np.exp(log_kernel(self.grid)), x=self.grid, initial=0
        )
        self.log_kernel = log_kernel

    def logpdf(self, x):
        return self.log_kernel(x) - np.log(self.below[-1])

    def cdf(self, x):
        return np.interp(x, self.grid, self.below / self.below[-1])


def continuous_poisson(rate, high):
    reference = ByQuadrature(lambda x: x * np.log(rate) - rate - special.gammaln(x + 1), high)
    return jt.ContinuousPoisson(), {"rate": rate}, reference


def continuous_bernoulli(p):
    return jt.ContinuousBernoulli(), {"p": p}, ByQuadrature(lambda x: x * special.logit(p), 1)


CASES = {
    "gaussian mean": (jt.GaussianMean(COVARIANCE), {"mean": MEAN}, GAUSSIAN),
    "gaussian covariance": (jt.GaussianCovariance(MEAN), {"covariance": COVARIANCE}, GAUSSIAN),
    "gaussian": (jt.Gaussian(), {"mean": MEAN, "covariance": COVARIANCE}, GAUSSIAN),
    "exponential": (jt.Exponential(), {"rate": 0.02}, stats.expon(scale=50)),
    "gamma": (jt.Gamma(), {"shape": 2.5, "rate": 1e-4}, stats.gamma(2.5, scale=1e4)),
    "gamma, small shape": (jt.Gamma(), {"shape": 0.1, "rate": 2.0}, stats.gamma(0.1, scale=0.5)),
    "gamma, large shape": (jt.Gamma(), {"shape": 1e5, "rate": 2.0}, stats.gamma(1e5, scale=0.5)),
    "weibull": (jt.Weibull(1.7), {"scale": 9.0}, stats.weibull_min(1.7, scale=9)),
    "log-normal": (jt.LogNormal(), {"mu": 3.0, "sigma": 0.7}, stats.lognorm(0.7, scale=np.exp(3))),
    "beta": (jt.Beta(), {"a": 0.6, "b": 40.0}, stats.beta(0.6, 40)),
    "dirichlet": (jt.Dirichlet(), {"concentration": [0.5, 2, 30]}, stats.dirichlet([0.5, 2, 30])),
    "poisson": (jt.Poisson(), {"rate": 14.0}, stats.poisson(14)),
    "continuous poisson": continuous_poisson(2.0, 40),
    "continuous poisson, small": continuous_poisson(1e-4, 5),
    "continuous poisson, large": continuous_poisson(300.0, 500),
    "bernoulli": (jt.Bernoulli(), {"p": 0.1}, stats.bernoulli(0.1)),
    "continuous bernoulli": continuous_bernoulli(0.999),
    "continuous bernoulli, flat": continuous_bernoulli(0.51),
}
DRAWS = 20_000


@jax.jit
def everything(family, params, key):
    theta = family.from_params(params)
    tau = jax.grad(family.log_partition)(theta)
    rows = family.sample(key, theta, DRAWS)
    statistics = jax.vmap(family.sufficient_statistic)(rows)
    mended = family.project(-theta)
    return {
        "theta": theta,
        "tau": tau,
        "rows": rows,
        "statistics": statistics,
        "matched": family.to_params(family.moment_match(tau)),
        "projected": family.project(theta),
        "mended": mended,
        "mended twice": family.project(mended),
        "mended log-partition": family.log_partition(mended),
        "supported": jax.vmap(family.in_support)(rows),
        "by definition": statistics[:20] @ theta
        + jax.vmap(family.log_base_measure)(rows[:20])
        - family.log_partition(theta),
        "log density": jax.vmap(family.log_density_at, (None, 0))(params, rows[:20]),
    }


@pytest.fixture(params=CASES, scope="module")
def case(request):
    family, params, reference = CASES[request.param]
    with jax.enable_x64():
        arrays = {name: jnp.asarray(value, float) for name, value in params.items()}
        return params, reference, jax.device_get(everything(family, arrays, jax.random.key(0)))


def test_every_family_has_a_reference_and_a_population():
    densities = {name for name in BUILT_IN if not getattr(jt, name).has_response}
    densities -= {"Summary", "Categorical", "Counts", "KaplanMeier"}  # tests/methods has these.
    assert densities == {type(family).__name__ for family, *_ in CASES.values()}
    assert densities <= POPULATIONS.keys() & SURVIVAL.keys()


def test_the_gradient_of_the_log_partition_is_the_mean_statistic(case):
    _, _, found = case
    error = found["statistics"].std(axis=0) / np.sqrt(DRAWS)
    assert np.all(np.abs(found["statistics"].mean(axis=0) - found["tau"]) < 4 * error)


def test_moment_matching_inverts_it(case):
    params, _, found = case
    for name, value in params.items():
        np.testing.assert_allclose(found["matched"][name], value, rtol=1e-7)


def test_projection_keeps_a_valid_parameter_mends_another_and_is_idempotent(case):
    _, _, found = case
    np.testing.assert_allclose(found["projected"], found["theta"])
    np.testing.assert_allclose(found["mended twice"], found["mended"], atol=1e-12)
    assert not np.isnan(found["mended log-partition"])


def test_the_density_matches_the_reference(case):
    _, reference, found = case
    log_density = getattr(reference, "logpmf", None) or reference.logpdf
    expected = np.ravel([log_density(row) for row in found["rows"][:20]])
    np.testing.assert_allclose(found["log density"], expected, atol=1e-8)
    np.testing.assert_allclose(found["by definition"], expected, atol=1e-8)


def test_samples_follow_the_reference(case):
    _, reference, found = case
    first = found["rows"][:, 0]
    if reference is GAUSSIAN:
        reference = stats.norm(MEAN[0], np.sqrt(COVARIANCE[0, 0]))
    elif hasattr(reference, "alpha"):
        reference = stats.beta(reference.alpha[0], reference.alpha[1:].sum())
    points = np.quantile(first, np.linspace(0.02, 0.98, 30), method="nearest")
    below = np.mean(first[:, None] <= points, axis=0)
    np.testing.assert_allclose(below, reference.cdf(points), atol=2 / np.sqrt(DRAWS))
    assert np.all(found["supported"])


@pytest.mark.parametrize(
    ("family", "rows"),
    [
        (jt.Exponential(), [[-1], [np.inf], [np.nan]]),
        (jt.Gamma(), [[0], [-2]]),
        (jt.LogNormal(), [[0]]),
        (jt.Poisson(), [[2.5], [-1], [np.inf]]),
        (jt.ContinuousPoisson(), [[-0.1]]),
        (jt.Bernoulli(), [[0.5], [2]]),
        (jt.ContinuousBernoulli(), [[1.1]]),
        (jt.Beta(), [[0], [1]]),
        (jt.Dirichlet(), [[0, 1], [0.5, 0.6], [-0.5, 1.5]]),
    ],
)
def test_impossible_rows_are_outside_the_support(family, rows):
    assert not np.any(jax.jit(jax.vmap(family.in_support))(np.float32(rows)))
