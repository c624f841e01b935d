import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrunc._core.whitening import Whitening
from jaxtrunc.privacy.accounting.account import open_account
from jaxtrunc.privacy.queries import moments as queries
from jaxtrunc.privacy.rows.base import Rows

RADIUS = 2.0
EDGES = np.array([0.5, 1, 2, 4])
HOSTILE = [
    *([value, 0] for value in (np.nan, np.inf, -np.inf, 3e38, 1e19, 1e-44, 0, 2, -2, 1e6, -1e6)),
    [0, 2],
    [0, 1e6],
    [3e38, -3e38],
]


@functools.partial(jax.jit, static_argnames="truncation")
def ask(x, whitener, guessed_radius, truncation):
    """The histogram and the four sums, with the same noise on every call."""
    account = open_account(jax.random.key(0), jnp.float32(1), jnp.float32(1e-6))
    share = jnp.float32(0.2)

    def plans(radius):
        return dict.fromkeys((1, 2), queries.MomentPlan(radius, share, share)), None

    moments, histogram, _, account = queries.tails_then_moments(
        account,
        Rows(x),
        None,
        Whitening(jnp.zeros(2), whitener, None),
        histogram=queries.HistogramPlan(jnp.float32(1), EDGES, share),
        plan=lambda noisy, earlier, seen: plans(
            jnp.where(seen, jnp.float32(RADIUS), guessed_radius)
        ),
        blank=plans(share),
        truncation=truncation,
    )
    return [histogram, *moments[1], *moments[2]], account.mu * jnp.sqrt(share), account.remaining


@pytest.mark.parametrize("truncation", ["tapered", "hard"])
@pytest.mark.parametrize("whitener", [np.eye(2), [[1e20, 1e20], [0, 1e-30]]], ids=["unit", "wild"])
def test_no_replaced_row_moves_an_answer_further_than_its_noise_pays_for(rng, truncation, whitener):
    x = rng.standard_normal((300, 2)).astype(np.float32)
    results = []
    for row in HOSTILE:
        x[17] = row
        answers, mu, remaining = ask(x, jnp.asarray(whitener, jnp.float32), RADIUS, truncation)
        results.append([np.asarray(answer.value / answer.sigma, float) for answer in answers])
    moves = [
        [np.linalg.norm(a - b) / mu for a, b in zip(first, second, strict=True)]
        for first, second in itertools.combinations(results, 2)
    ]
    assert np.all(np.max(moves, axis=0) <= 1.0001)
    assert remaining < 1e-6
    if np.array_equal(whitener, np.eye(2)):  # The bounds are reached, so they waste no budget.
        assert np.all(np.max(moves, axis=0) > 0.98)


@pytest.mark.parametrize("truncation", ["tapered", "hard"])
def test_the_sums_match_numpy(rng, truncation):
    x = 1.5 * rng.standard_normal((300, 2)).astype(np.float32)
    norms = np.linalg.norm(x, axis=1)
    w = np.minimum(1, RADIUS / norms) if truncation == "tapered" else 1.0 * (norms <= RADIUS)
    counts = np.histogram(norms, [0, *EDGES, np.inf])[0]
    expected = [[-300, *counts], w @ x, w.sum(), (x.T * w**2) @ x, (w**2).sum()]
    answers, noise = (ask(t, jnp.eye(2), RADIUS, truncation)[0] for t in (x, x * np.nan))
    for answer, only_noise, value in zip(answers, noise, expected, strict=True):
        np.testing.assert_allclose(answer.value - only_noise.value, value, atol=1e-3)


def test_a_wrong_guess_does_not_change_the_answer(rng):
    x = rng.standard_normal((9_000, 2)).astype(np.float32)  # Too long for one chunk.
    right, wrong = (ask(x, jnp.eye(2), guess, "tapered")[0] for guess in (RADIUS, 100.0))
    jax.tree.map(np.testing.assert_array_equal, right, wrong)


def test_a_query_cannot_be_differentiated():
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda x: ask(x, jnp.eye(2), RADIUS, "tapered")[0][1].value[0])(jnp.ones((300, 2)))
