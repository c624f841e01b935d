import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

from jaxtrunc._core.whitening import Whitening
from jaxtrunc.privacy.accounting.account import open_account
from jaxtrunc.privacy.queries import batches
from jaxtrunc.privacy.queries.moments import MomentPlan
from jaxtrunc.privacy.rows.base import Rows
from tests.support import keys


def account(key):
    return open_account(key, jnp.float32(1), jnp.float32(1e-6))


def test_every_subset_has_its_poisson_probability():
    index = jax.vmap(lambda key: batches.poisson_batch(account(key), 5, 2)[0])(keys(40_000))
    members = np.sum(np.asarray(index)[..., None] == np.arange(5), axis=1)
    assert members.max() == 1
    assert stats.chisquare(np.sum(index == 0, axis=0)).pvalue > 1e-3  # In any slot alike.
    sizes = np.bitwise_count(np.arange(32))
    expected = 40_000 * 0.4**sizes * 0.6 ** (5 - sizes)
    assert stats.chisquare(np.bincount(members @ 2 ** np.arange(5)), expected).pvalue > 1e-3


@pytest.mark.parametrize(("count", "size"), [(5, 2), (10**5, 1), (10**5, 2_000), (10**9, 500)])
def test_the_cap_never_makes_one_more_draw_likelier_than_poisson(count, size):
    ends = [
        int(h) << 32 | int(low) for h, low in zip(*batches.thresholds(count, size), strict=True)
    ]
    weights = [b - a for a, b in itertools.pairwise([0, *ends, 2**64])]
    with mpmath.workdps(40):
        mean = -mpmath.log1p(-mpmath.mpf(size) / count) * 2**32 / ((2**32 - 1) // count)
        assert all(weights[k + 1] * (k + 1) <= weights[k] * mean for k in range(len(ends)))
    exact = stats.poisson.pmf(np.arange(len(weights)), float(mean))
    assert np.abs(np.array(weights, float) / 2**64 - exact).sum() < 1e-8


@jax.jit
def ask(table, left):
    steps, share = batches.Steps(account(jax.random.key(0)), left), jnp.float32(0.25)
    moments, after = batches.batch_moments(
        steps,
        Rows(table),
        jnp.nan_to_num,
        Whitening(jnp.zeros(2), None, None),
        dict.fromkeys((1, 2), MomentPlan(jnp.float32(2), share, share)),
        batch_size=1,
        truncation="tapered",
    )
    scores = [jnp.ravel(part.value / part.sigma) for moment in moments.values() for part in moment]
    return jnp.concatenate(scores) / steps.account.mu, after.left


def test_a_row_adds_no_more_than_the_accountant_is_told():
    absent, _ = ask(jnp.full((1, 2), jnp.inf), 1)
    moves = [np.linalg.norm(ask(jnp.array([[v, 0]]), 1)[0] - absent) for v in (0.0, 1.0, 2.0, 1e9)]
    assert 0.49 < max(moves) <= 0.5


def test_an_empty_batch_is_noised_and_charged_and_a_spent_budget_answers_zeros():
    answer, left = ask(jnp.full((10, 2), jnp.inf), 3)
    assert np.all(answer != 0) and left == 2
    answer, left = ask(jnp.ones((10, 2)), 0)
    assert np.all(answer == 0) and left == 0
