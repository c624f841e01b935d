"""Every path from the rows to an output or a loop condition passes through a noisy query."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxtrunc as jt
from experiments.populations import POPULATIONS
from experiments.regression import MODELS
from jaxtrunc.methods.describing import entry
from jaxtrunc.privacy.accounting import account
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.noise.summation import exactly
from jaxtrunc.privacy.queries import discovery, memberships, votes
from jaxtrunc.privacy.rows.person_rows import PersonRows
from tests.privacy.dataflow import leaks
from tests.support import BUDGET, exact_key, hostile_loss

METHODS = {"default": None, "SGD": jt.SGD(), "Published": jt.Published((0.5, 2), chunks=2)}
CASES = [(name, method) for name in POPULATIONS for method in METHODS]
CASES.remove(("Custom", "Published"))  # It is refused.


def leaks_of_fit(family, shape, **options):
    def call(x, key):
        return jt.fit(key, family, x, **BUDGET, **options)

    return leaks(call, jax.ShapeDtypeStruct(shape, np.float32), exact_key())


@pytest.mark.parametrize(("name", "method"), CASES)
def test_no_family_leaks_under_any_method(rng, name, method):
    population = POPULATIONS[name]
    columns = population.rows(rng, 2).shape[1]
    assert not leaks_of_fit(population.family, (300, columns), method=METHODS[method])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise": "fast"},
        {"survival": jt.Ball(0, 3), "truncation": "hard"},
        {"prior": jt.Prior(0, 9, (0.1, 10))},
    ],
    ids=["plain", "fast", "cut", "prior"],
)
def test_nor_does_a_table_that_is_read_in_chunks_and_subsets(options):
    assert not leaks_of_fit(jt.Gaussian(), (10**6, 20), **options)


@pytest.mark.parametrize("method", ["default", "SGD"])
@pytest.mark.parametrize("name", MODELS)
def test_nor_does_a_regression(name, method):
    model, rows = MODELS[name], 10**6 if method == "default" else 300
    survival = None if model.low is None else jt.Box(model.low)
    assert not leaks_of_fit(model.family, (rows, 3), survival=survival, method=METHODS[method])


@pytest.mark.newest
@pytest.mark.parametrize(
    ("family", "shape"),
    [
        (jt.NegativeBinomialRegression(), (300, 3)),
        (jt.QuantileRegression(0.9), (300, 3)),
        (jt.Loss(hostile_loss, np.ones(2)), (10**6, 3)),
        (jt.Loss(lambda taps, row: jnp.sum(jnp.convolve(row, taps) ** 2), np.ones(2)), (300, 3)),
    ],
)
def test_nor_does_any_other_loss(family, shape):
    assert not leaks_of_fit(family, shape)


@pytest.mark.parametrize(
    ("family", "shape", "delta"),
    [
        (jt.Summary(quantiles=[0.5]), (10**5, 2), 0),
        (jt.Summary(), (300, 20), 1e-6),
        (jt.Categorical(["a", "b", "c"]), (300,), 0),
        (jt.Summary(), (300, 4, 2), 0),
        (jt.Summary(sd=False), (300, 4, 2), 0),
        (jt.Categorical([1, 2]), (300, 4, 1), 0),
        (jt.Gaussian(), (300, 4, 2), 1e-6),
        (jt.LinearRegression(), (300, 4, 2), 1e-6),
        (jt.Loss(hostile_loss, np.ones(2)), (300, 4, 2), 1e-6),
    ],
)
def test_nor_do_summaries_people_and_the_labels_of_groups(family, shape, delta):
    def call(x, key):
        by = x.reshape(len(x), -1)[:, 0]
        return jt.fit(key, family, x, epsilon=1, delta=delta, by=by, groups=[0, 1])

    assert not leaks(call, jax.ShapeDtypeStruct(shape, np.float32), exact_key())


@pytest.mark.parametrize(
    ("family", "shape", "roles"),
    [
        (jt.Summary(), (300, 2), "weights by"),
        (jt.KaplanMeier(), (300,), "weights event entry by"),
        (jt.Gamma(), (300, 3, 1), "weights event"),
        (jt.Gaussian(), (10**6, 3), "weights"),
        pytest.param(jt.Categorical([1, 2]), (300, 3, 1), "weights", marks=pytest.mark.slow),
        pytest.param(
            jt.HazardRegression(), (10**6, 3), "weights event entry", marks=pytest.mark.slow
        ),
        pytest.param(jt.LinearRegression(), (300, 3, 2), "weights event", marks=pytest.mark.slow),
        pytest.param(
            jt.Loss(hostile_loss, np.ones(2)), (300, 2), "weights", marks=pytest.mark.slow
        ),
    ],
)
def test_nor_do_weights_events_and_entries(family, shape, roles):
    def call(x, key):
        given = dict.fromkeys(roles.split(), x if x.ndim == 1 else x[..., 0])
        groups = [0, 1] if "by" in given else None
        return jt.fit(key, family, x, groups=groups, **given, **BUDGET)

    assert not leaks(call, jax.ShapeDtypeStruct(shape, np.float32), exact_key())


@pytest.mark.parametrize(
    ("family", "shape", "roles"),
    [
        (jt.Summary(totals=True), (300, 2), "where weights"),
        (jt.Counts([1, 2]), (300,), "where by"),
        (jt.Summary(), (300, 3, 1), "where"),
        (jt.Gaussian(), (10**6, 2), "where"),
        pytest.param(jt.LinearRegression(), (300, 2), "where by", marks=pytest.mark.slow),
        pytest.param(jt.KaplanMeier(), (300,), "where event", marks=pytest.mark.slow),
    ],
)
def test_nor_does_a_condition_or_the_number_of_rows_that_meet_it(family, shape, roles):
    test_nor_do_weights_events_and_entries(family, shape, roles)


@pytest.mark.parametrize("norm", [1, 2])
def test_nor_do_people_in_several_groups_or_the_search_for_their_limit(norm):
    def call(x, key):
        grant = Grant(key, 1.0, 1e-6)
        own, rest = grant.part(0.1, norm)
        rows, options = PersonRows(x, most_groups=3), {"groups": 4, "is_weighted": False}
        described = entry._describe(
            rest.in_each_of(3), rows, jt.Summary(), None, norm=norm, **options
        )
        return memberships.noisy_bins(own, x[:13, 0, 0], norm=norm), described

    assert not leaks(call, jax.ShapeDtypeStruct((300, 2, 3), np.float32), exact_key())


@pytest.mark.newest
def test_nor_does_a_summary_with_no_groups_or_with_several_sets_of_them():
    def call(x, key):
        keys, family = jax.random.split(key), jt.Summary(quantiles=[0.5])
        many = {"by": x[:, 0], "groups": range(2_000)}
        return [
            jt.fit(k, family, x, epsilon=1, delta=0, **m)
            for k, m in zip(keys, ({}, many), strict=True)
        ]

    assert not leaks(call, jax.ShapeDtypeStruct((10**5, 2), np.float32), exact_key())


def test_nor_does_the_search_for_labels():
    def call(counts, key):
        return discovery.shown_counts(Grant(key, 1.0, 1e-6), counts, 5.0, 1.0, norm=1)

    assert not leaks(call, jax.ShapeDtypeStruct((2, 300), np.float32), exact_key())


@pytest.mark.parametrize("norm", [1, 2])
def test_nor_do_the_votes_on_a_layout(norm):
    def call(counts, key):
        return votes.noisy_counts(Grant(key, 1.0, 1e-6), counts, 2.0, norm=norm)

    assert not leaks(call, jax.ShapeDtypeStruct((256,), np.float32), exact_key())


def test_nor_does_tight_published():
    method = jt.Published(accounting="tight")
    assert not leaks_of_fit(jt.GaussianMean(), (300, 2), method=method)


def test_nor_do_the_stages_and_the_steps_of_a_users_own_loop():
    def call(x, key):
        keys, mean, budget = (
            jax.random.split(key, 5),
            jt.GaussianMean(),
            {"epsilon": 0.5, "delta": 1e-6},
        )
        state = jt.stages.sgd_init(keys[0], mean, x, method=jt.SGD(), **budget)
        return (
            jt.stages.sgd_step(state, x)[1],
            jt.stages.bounding_box(keys[1], mean, x, **budget),
            jt.stages.warm_start(keys[2], mean, x, center=0, radius=9, **budget),
            jt.stages.precondition(keys[3], jt.GaussianCovariance(), x, spectrum=(1, 9), **budget),
            jt.stages.dp_sgd(keys[4], mean, x, theta=0, **budget),
        )

    assert not leaks(call, jax.ShapeDtypeStruct((300, 3), np.float32), jax.random.key(0))


def query(x, key, sensitivity=1.0):
    request = account.Request(exactly(jnp.sum(x)), sensitivity, jnp.float32(1))
    opened = account.open_account(key, jnp.float32(1), jnp.float32(1e-6))
    return account.add_noise(opened, [request])[0][0].value


def count_up_to(limit):
    lax.while_loop(lambda i: i < limit, lambda i: i + 1, 0.0)
    return 0


def two_turns_later(x):
    return lax.scan(lambda c, _: ((c[1], c[2], x[0]), None), (0.0, 0.0, 0.0), length=9)[0][0]


@pytest.mark.newest
@pytest.mark.parametrize(
    ("function", "place"),
    [
        (lambda x, key: query(x, key) + x[0], "an output"),
        (lambda x, key: (jax.random.key_data(key), query(x, key)), "the key, in an output"),
        (lambda x, key: query(x, key) + two_turns_later(x), "an output"),
        (lambda x, key: query(x, key) + count_up_to(x[0]), "the condition of a loop"),
        (lambda x, key: (query(x, key), lax.cond(x[0] > 0, int, int)), "the choice of a branch"),
        (lambda x, key: query(x, key, jnp.max(x)), "the scale of the noise"),
        (lambda x, key: (query(x, key), jax.debug.print("{}", x)), "the host"),
    ],
)
def test_the_check_sees_each_kind_of_leak(function, place):
    assert place in leaks(function, jnp.ones(3), jax.random.key(0))
