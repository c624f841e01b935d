import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrunc.privacy.accounting.account import Request, add_noise, open_account
from jaxtrunc.privacy.noise.summation import Sum, exactly


def account():
    return open_account(jax.random.key(0), jnp.float32(1), jnp.float32(1e-6))


def request(share, value=0.0, size=50_000):
    return Request(exactly(jnp.full(size, value, jnp.float32)), 3.0, jnp.float32(share))


def test_the_noise_matches_the_charge():
    answers, after = add_noise(account(), [request(0.1), request(0.4)])
    for answer, share in zip(answers, [0.1, 0.4], strict=True):
        assert (3 / answer.sigma / after.mu) ** 2 == pytest.approx(share, rel=1e-5)
        assert np.std(answer.value) == pytest.approx(answer.sigma, rel=4 / np.sqrt(100_000))
    assert after.remaining == pytest.approx(0.5)


def test_the_account_cannot_be_overdrawn():
    answers, after = add_noise(account(), [request(0.9), request(np.inf)])
    assert sum((3 / answer.sigma / after.mu) ** 2 for answer in answers) <= 1 + 1e-6
    (late,), _ = add_noise(after, [request(0.5, value=7.0)])
    assert not np.any(late.value)


@pytest.mark.parametrize("share", [0, -1, np.nan])
def test_a_senseless_share_buys_nothing(share):
    (answer,), after = add_noise(account(), [request(share, value=7.0)])
    assert not np.any(answer.value)
    assert after.remaining == 1


def test_noise_is_added_before_the_last_rounding():
    # Floats near 2^30 are 128 apart, so the low part shows only through the noise.
    exact = Sum(jnp.full(50_000, 2.0**30), jnp.full(50_000, 40.0))
    (answer,), _ = add_noise(account(), [Request(exact, 30.0, jnp.float32(1))])
    offsets = np.asarray(answer.value, float) - 2.0**30
    assert offsets.mean() == pytest.approx(40, abs=4 * offsets.std() / np.sqrt(50_000))
