import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special, stats

import jaxtrunc as jt
from jaxtrunc.methods.paper.sampling import sampling_for
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.queries.batches import batch_sums
from jaxtrunc.privacy.queries.sampled_budget import steps_alone
from jaxtrunc.privacy.rows.base import Rows
from tests.support import assert_near, fit, fit_each


def delta_by_saddle_point(epsilon, mu, rate, steps):
    """Of `steps` Poisson batches under replacement, by inverting the loss's Laplace transform."""
    x, width = np.linspace(-12, 12, 4_001, retstep=True)
    p, q = ((1 - rate) * stats.norm.pdf(x) + rate * stats.norm.pdf(x - s * mu / 2) for s in (1, -1))
    loss, masses = np.log(p / q), p * width
    tilts = np.geomspace(1, 300, 200)
    bounds = steps * special.logsumexp(tilts[:, None] * loss, b=masses, axis=1) - tilts * epsilon
    t, step = np.linspace(0, 200, 2_001, retstep=True)
    s = tilts[np.argmin(bounds)] + 1j * t
    terms = np.exp(steps * np.log(np.exp(s[:, None] * loss) @ masses) - s * epsilon) / (s * (s + 1))
    return np.trapezoid(terms.real, dx=step) / np.pi


@pytest.mark.slow
def test_the_steps_are_those_that_are_accounted_for_by_an_independent_computation():
    sampling, grant = (
        sampling_for("tight", None, 2_000),
        Grant(jax.random.key(0), *jnp.float32([0.5, 1e-6])),
    )
    steps = steps_alone(grant, 2_000, steps=sampling.steps, batch_size=sampling.batch_size)
    spent = delta_by_saddle_point(
        0.5, float(steps.account.mu), sampling.batch_size / 2_000, sampling.steps
    )
    assert 0.7e-6 < spent <= 1e-6

    # With rows of ones, a sum is the size of its batch plus the noise.
    draw = functools.partial(batch_sums, batch_size=sampling.batch_size, count=9_000)
    sums, after = jax.jit(lambda steps: draw(steps, Rows(jnp.ones(2_000))))(steps)
    assert sums.sigma >= 2 / steps.account.mu and after.left == 0
    used, unused = np.split(np.ravel(sums.value), [sampling.steps])
    variance = float(sums.sigma) ** 2 + sampling.batch_size
    assert used.mean() == pytest.approx(sampling.batch_size, abs=4 * np.sqrt(variance / used.size))
    assert used.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / used.size))
    assert abs(unused.mean()) < 4 * sums.sigma / np.sqrt(unused.size)


@pytest.mark.slow
def test_a_mean_is_accurate_and_knows_its_error(rng):
    tables = (3 + rng.standard_normal((10_000, 5), np.float32) for _ in range(16))
    releases = fit_each(jt.GaussianMean(), tables, method=jt.Published(accounting="tight"))
    errors = releases.params["mean"] - 3
    assert np.sqrt(np.mean(np.sum(errors**2, axis=1))) < 0.1
    assert np.std(errors / releases.stderr["mean"]) == pytest.approx(1, abs=4 / np.sqrt(160))


@pytest.mark.slow
def test_a_custom_family_with_the_papers_oracles_at_a_large_epsilon(rng):
    family = jt.Custom(
        lambda row: row,
        initial_theta=-1,
        in_support=lambda row: row[0] > 0,
        project=jt.Box(-4, -0.2),
        sample=lambda key, theta, n: jax.random.exponential(key, (n, 1)) / -theta,
        moment_match=lambda tau: -1 / tau,
    )
    method = jt.Published((0.2, 1), accounting="tight", steps=5_000)
    release = fit(family, rng.exponential(1 / 1.5, 3_000), epsilon=8, method=method)
    assert_near(release, theta=-1.5)
    assert release.stderr["theta"] < 0.15


def test_wrong_settings_are_refused_by_name():
    with pytest.raises(ValueError, match="^steps must"):
        jt.Published(steps=9)
    with pytest.raises(ValueError, match="^accounting must"):
        jt.Published(accounting="loose")
    for optimizer in (optax.lbfgs(), optax.polyak_sgd()):
        with pytest.raises(TypeError, match="^optimizer must .* needs .*value"):
            jt.SGD(optimizer)
