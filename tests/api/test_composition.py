import dp_accounting
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrunc as jt
from jaxtrunc.privacy.accounting.account import open_account
from jaxtrunc.privacy.accounting.cost import Budget


def release(epsilon, delta=1e-6, gaussian=True):
    epsilon, delta = jnp.broadcast_arrays(jnp.float32(epsilon), jnp.float32(delta))
    mu, threshold = jnp.vectorize(lambda e, d: open_account(jax.random.key(0), e, d, True)[1::2])(
        epsilon, delta
    )
    budget = Budget(epsilon, delta, mu if gaussian else mu * np.nan, threshold, {})
    return jt.Release(jt.Gaussian(), {}, {}, 0, False, 0, 1, budget)


@pytest.mark.parametrize("epsilon", [1e-4, 1, 1e3])
def test_one_release_costs_what_it_says(epsilon):
    assert 0.999 * epsilon < jt.compose(release(epsilon), delta=1e-6) <= np.float32(epsilon)


def test_gaussian_releases_compose_as_tightly_as_an_accountant_says():
    releases = [release(0.5), release(1), release(np.full(8, 0.25))]
    accountant = dp_accounting.pld.PLDAccountant()
    for mu in np.hstack([each.budget.mu for each in releases]):
        accountant.compose(dp_accounting.GaussianDpEvent(1 / float(mu)))
    total = jt.compose(releases, delta=1e-5)
    assert total == pytest.approx(accountant.get_epsilon(1e-5 - 1e-6), rel=2e-4)
    assert total < 1.3  # Adding them up gives 3.5.


def test_other_releases_are_added_whole_and_invalid_ones_cost_nothing():
    sampled = [release(0.5, gaussian=False), release([0.25, -1, np.nan], gaussian=False)]
    assert jt.compose(sampled, delta=2e-6) == 0.75
    assert jt.compose([*sampled, release(1)], delta=3e-6) == pytest.approx(1.75, abs=1e-3)
    assert jt.compose([], delta=1e-6) == 0


def test_a_delta_that_is_too_small_is_told_what_is_needed():
    with pytest.raises(ValueError, match="delta must be above 1.1e-06"):
        jt.compose([release(1), release(1, gaussian=False)], delta=1e-6)
    with pytest.raises(TypeError, match="releases must"):
        jt.compose([1.0], delta=1e-6)
