"""A user's function cannot carry one row into another, hang, or raise after a query."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.scipy import linalg, special

import jaxtrunc as jt
from jaxtrunc._core import isolation
from jaxtrunc._core.devices import has_accelerator
from jaxtrunc._core.factorisations import batch_of
from jaxtrunc._core.isolation import isolated
from jaxtrunc.api import arranging
from jaxtrunc.estimation.problem import problem_for
from tests import support
from tests.compiling import FULL_EFFORT
from tests.privacy.batched import every_primitive
from tests.support import BUDGET, fit

# Not a whole number of SIMD vectors. The bad row takes the first place, a middle one and the last.
ROWS, PLACES = 67, (0, 21, 66)


def primitives(function, *arguments):
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    return {each.primitive.name for each in isolation.equations(jaxpr)}


def spoiled(of_table, dtype, rows=ROWS):
    """The results of `of_table` in which one bad row changes any bit of another row."""
    table, huge = np.random.default_rng(0).uniform(0.05, 0.95, (rows, 6)), np.finfo(dtype).max
    table, found = table.astype(dtype), set()
    with jax.enable_x64(dtype == np.float64), jax.debug_key_reuse(False):
        run = jax.jit(of_table, compiler_options=FULL_EFFORT | {"xla_gpu_deterministic_ops": True})
        clean = jax.tree.leaves_with_path(jax.device_get(run(table)))
        for value in (np.nan, np.inf, -np.inf, huge, -huge, huge**0.6, 1e9, -2, 0):
            for place in PLACES:
                for cells in (slice(None), slice(1), slice(3, None)):
                    bad, others = table.copy(), np.arange(rows) != place
                    bad[place, cells] = value
                    after = jax.tree.leaves(jax.device_get(run(bad)))
                    found |= {
                        jax.tree_util.keystr(path)
                        for (path, old), new in zip(clean, after, strict=True)
                        if old[others].tobytes() != new[others].tobytes()
                    }
    return found


@pytest.mark.newest
def test_every_primitive_that_is_vectorised_has_a_case():
    missing = isolation.BATCHABLE - primitives(every_primitive, np.ones(6, np.float32))
    newer = isolation._KINDS["in newer JAX"].split() if jax.__version_info__ < (0, 12) else ()
    assert missing <= {name for name in newer if not hasattr(lax, f"{name}_p")}


@pytest.mark.newest
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_keeps_the_other_rows_bit_for_bit(dtype):
    assert not spoiled(jax.vmap(every_primitive), dtype)


def smoothed(row):
    return jnp.convolve(row, jnp.array([0.25, 0.5, 0.25], row.dtype), "same")


def self_convolved(row):
    return jnp.convolve(row, row)


@pytest.mark.skipif(has_accelerator(), reason="A GPU's convolution keeps the rows apart.")
def test_that_check_sees_a_vectorised_convolution():
    assert spoiled(jax.vmap(self_convolved), np.float64)


@pytest.mark.newest
def test_an_isolated_convolution_keeps_the_rows_apart_under_a_vmap_over_tables_too():
    def of_table(table, scale):
        return jax.vmap(isolated(lambda row: self_convolved(scale * row)))(table)

    def of_tables(table):
        return jax.vmap(of_table)(table.reshape(17, 4, 6), jnp.ones(17)).reshape(68, -1)

    assert not spoiled(lambda table: of_table(table, 1), np.float64)
    assert not spoiled(of_tables, np.float64, rows=68)


@pytest.mark.newest
def test_only_listed_primitives_are_vectorised_however_deep_the_others_lie():
    def loops(function):
        return "scan" in primitives(jax.vmap(isolated(function)), np.ones((5, 6), np.float32))

    def hidden(row):
        return lax.cond(row[0] > 0, jax.jit(smoothed), jnp.exp, row)

    unknown = Primitive("unknown")  # It has no rule for `vmap`.
    unknown.def_abstract_eval(lambda row: row)
    assert loops(hidden) and loops(unknown.bind) and loops(jnp.fft.fft)
    assert not loops(jax.grad(lambda row: -jax.nn.log_softmax(row)[row[0].astype(int)]))
    assert not loops(jax.hessian(lambda row: special.log_ndtr(row @ row) + special.gammaln(row[0])))


@pytest.mark.newest
def test_an_accelerator_takes_one_row_at_a_time_if_floats_may_be_added_to_one_place(monkeypatch):
    def loops(function):
        return "scan" in primitives(jax.vmap(isolated(function)), np.ones((5, 6), np.float32))

    def histogram(row):
        return row.at[row.astype(int)].add(row)

    monkeypatch.setattr("jaxtrunc._core.devices.has_accelerator", lambda: False)
    assert not loops(histogram)
    monkeypatch.setattr("jaxtrunc._core.devices.has_accelerator", lambda: True)
    assert loops(histogram) and not loops(lambda row: jnp.bincount(row.astype(int), length=3))
    assert not loops(jax.hessian(lambda row: -jax.nn.log_softmax(row)[row[0].astype(int)]))


def test_only_this_packages_own_classes_are_trusted():
    class Mine(jt.Box):
        pass

    assert isolation.is_built_in((jt.Weibull(2), jt.Box(0) & jt.Ball(0, 1), None))
    for own in (jt.Box(0) & Mine(), Centred(), jt.Custom(jnp.exp, initial_theta=0), np.exp):
        assert not isolation.is_built_in((jt.Gamma(), own))


def with_bad_rows(x):
    x = x.copy()
    x[3], x[500] = np.nan, 1e200  # The second is finite, and overflows.
    return x


def test_a_statistic_and_a_predicate_that_convolve_lose_only_the_bad_rows(rng):
    x = rng.standard_normal((1_000, 3))
    convolving = jt.Custom(self_convolved, initial_theta=np.zeros(5))

    def is_small(row):
        return jnp.sum(self_convolved(row)) < 1e3

    for family, survival in [(convolving, None), (jt.Gaussian(), is_small)]:
        with jax.enable_x64():
            features = jax.jit(problem_for(family, np.zeros(3, bool), survival).features())
            clean, bad = np.asarray(features(x)), np.asarray(features(with_bad_rows(x)))
        assert np.isfinite(clean).all()
        assert np.flatnonzero((clean != bad).any(axis=1)).tolist() == [3, 500]
    kept = jt.stages.preprocess(
        jax.random.key(0), with_bad_rows(x), 999, survival=is_small, dummy=0
    )
    assert np.sum(np.all(kept == 0, axis=1)) == 1


@pytest.mark.slow
def test_a_loss_that_convolves_loses_only_the_bad_rows(rng):
    def loss(taps, row):
        return jnp.sum((jnp.convolve(row[:6], taps, "valid") - row[6:]) ** 2)

    x = rng.standard_normal((1_000, 6))
    y = 2 * x[:, 1:] - x[:, :-1] + rng.standard_normal((1_000, 5))
    release = fit(jt.Loss(loss, np.zeros(2)), with_bad_rows(np.c_[x, y]), epsilon=5.0)
    assert release.ok and release.usable > 0.95
    assert np.all(np.abs(release.params - np.array([2, -1])) < 5 * release.stderr)


def gaussian_process(params, row):
    """Minus twice the log likelihood of eight values, at the row's own eight times."""
    times, values = row[:8], row[8:]
    kernel = jnp.exp(params[0] - (times[:, None] - times) ** 2) + jnp.exp(params[1]) * jnp.eye(8)
    return values @ jnp.linalg.solve(kernel, values) + jnp.linalg.slogdet(kernel)[1]


def solved(row):
    """The row itself, by way of a factorisation that depends on it."""
    matrix = jnp.diag(1 + row.ravel() ** 2)
    return jnp.linalg.solve(matrix, matrix @ row.ravel()).reshape(row.shape)


class Solved(jt.Exponential):
    def sufficient_statistic(self, row):
        return solved(row)


class SolvedRegression(jt.LogisticRegression):
    def mean(self, predictor):
        return jax.nn.sigmoid(solved(predictor))

    def possible(self, y):
        return super().possible(jnp.round(solved(y)))


def has_batched_lu(function, *arguments):
    equations = isolation.equations(jax.make_jaxpr(function)(*arguments).jaxpr)
    return max(each.invars[0].aval.ndim for each in equations if each.primitive.name == "lu") > 2


def batches_a_factorisation_of_rows(family, columns, **options):
    def call(x, key):
        return jt.fit(key, family, x, **BUDGET, **options)

    x = jax.ShapeDtypeStruct((300, columns), np.float32)
    return has_batched_lu(call, x, jax.random.key(0))


@pytest.mark.parametrize(
    ("family", "columns", "options"),
    [
        (jt.Custom(solved, initial_theta=[-1, -1]), 2, {}),
        *support.slow(
            (jt.Custom(solved, initial_theta=[0, 0], values=[0, 1]), 2, {}),
            (jt.Custom(solved, initial_theta=np.zeros(13), values=[0, 1]), 13, {}),
            (jt.Gaussian(), 2, {"survival": lambda row: solved(row)[0] > 0}),
            (Solved(), 1, {}),
            (Solved(), 1, {"censoring": jt.Box(high=3)}),
            (Solved(), 1, {"method": jt.Published((0.5, 2), chunks=2)}),
            (SolvedRegression(), 2, {}),
        ),
    ],
)
def test_no_factorisation_is_batched_over_rows_or_the_models_points(family, columns, options):
    assert not batches_a_factorisation_of_rows(family, columns, **options)


@pytest.mark.newest
def test_nor_is_one_batched_within_a_row(rng):
    def of_row(row):
        matrices = jnp.eye(3) + row.reshape(2, 2, 3, 1) * row.reshape(2, 2, 1, 3)
        inverse = lax.cond(row[0] > 0, jnp.linalg.inv, jnp.negative, matrices)
        return jnp.sum(inverse @ jnp.linalg.cholesky(matrices) * jnp.linalg.qr(matrices)[0])

    both, x = jax.value_and_grad(of_row), rng.standard_normal((4, 12), np.float32)
    safe = jax.vmap(isolated(both))
    assert has_batched_lu(both, x[0])
    assert not any(map(batch_of, isolation.equations(jax.make_jaxpr(safe)(x).jaxpr)))
    for found, wanted in zip(jax.jit(safe)(x), jax.jit(jax.vmap(both))(x), strict=True):
        np.testing.assert_allclose(found, wanted, 1e-4, 1e-4)


@pytest.mark.slow
def test_a_loss_that_factorises_a_matrix_for_each_row_is_fitted(rng):
    family, times = jt.Loss(gaussian_process, np.zeros(2)), rng.uniform(0, 5, (5_000, 8))
    assert not batches_a_factorisation_of_rows(family, 16)  # Or else the fit might never end.
    kernels = np.exp(0.5 - (times[:, :, None] - times[:, None]) ** 2) + np.exp(-0.5) * np.eye(8)
    values = np.linalg.cholesky(kernels) @ rng.standard_normal((5_000, 8, 1))
    release = fit(family, np.c_[times, values[..., 0]])
    assert release.ok and np.all(
        np.abs(release.params - np.array([0.5, -0.5])) < 5 * release.stderr
    )


class Centred(jt.PoissonRegression):
    """Each method would mix the rows if it were given a column. On one row it changes nothing."""

    safe_step, is_classifier, has_bounded_scores = None, True, True
    shapes_seen = set()

    def seeing(self, values):
        self.shapes_seen.add(jnp.shape(values))
        return jnp.mean(values) + 0 * values

    def possible(self, y):
        return super().possible(self.seeing(y))

    def loss(self, predictor, y, dispersion):
        return super().loss(self.seeing(predictor), self.seeing(y), dispersion)

    def mean(self, predictor):
        return super().mean(self.seeing(predictor))

    def largest_score(self, score):
        return self.seeing(score)


@pytest.mark.parametrize("method", [None, *support.slow(jt.SGD())])
def test_a_users_regression_never_sees_two_rows(method):
    x = jax.ShapeDtypeStruct((300, 2), np.float32)
    jax.eval_shape(lambda x: fit(Centred(), x, method=method), x)
    assert Centred.shapes_seen == {(), (1,)}


def printing(row):
    jax.debug.print("{}", row)
    return row


def raising(row):
    raise ZeroDivisionError("faulty")


def in_single_precision(row):
    return lax.fori_loop(0, 2, lambda _, total: total + row, jnp.zeros(row.shape, jnp.float32) + 0)


FAULTS = [
    (lambda row: jnp.tile(row, 3), "must (return|have)|broadcast"),
    (raising, "faulty"),
    (in_single_precision, "carry"),
    (printing, "prints"),
    (lambda row: jax.pure_callback(np.abs, row, lax.stop_gradient(row)), "callback"),
    (jax.custom_batching.sequential_vmap(jnp.exp), "custom_vmap"),
    (lambda row: lax.while_loop(lambda v: v.sum() > 9, jnp.sqrt, lax.stop_gradient(row)), "loop"),
    (lambda row: jnp.linalg.pinv(row.reshape(1, 1))[0], "SVD"),
    (lambda row: linalg.schur(lax.stop_gradient(row).reshape(1, 1))[0][0], "Schur"),
    (lambda row: special.gammainc(2.0, row), "incomplete gamma"),
    (lambda row: special.gammaincc(2.0, row), "incomplete gamma"),
]


def subclass(base, **methods):
    return type("Mine", (base,), methods)()


USES = {
    "loss": lambda f: {"family": jt.Loss(lambda p, row: (p - f(row)) ** 2, 0.0)},
    "statistic": lambda f: {"family": jt.Custom(f, initial_theta=-1)},
    "base": lambda f: {"family": jt.Custom(jnp.abs, initial_theta=-1, log_base_measure=f)},
    "survival": lambda f: {"family": jt.Gamma(), "survival": lambda row: f(row) > 0},
    "family": lambda f: {"family": subclass(jt.Exponential, in_support=lambda _, row: f(row) > 0)},
    "regression": lambda f: {
        "family": subclass(jt.PoissonRegression, possible=lambda _, y: f(y) > 0),
        "x": np.ones((2_000, 2)),
    },
}


@pytest.fixture
def fit_before_queries(monkeypatch):
    """A fit with labels to find, which fails the test if it gets as far as finding them."""
    monkeypatch.setattr(arranging, "find_labels", lambda *_: pytest.fail("a query was asked"))
    return lambda **given: fit(**{"x": np.ones((2_000, 1)), "by": np.arange(2_000) % 2} | given)


@pytest.mark.newest
@pytest.mark.parametrize("use", USES)
def test_a_faulty_function_of_a_row_raises_before_any_query(fit_before_queries, use):
    for fault, cause in FAULTS:
        with pytest.raises((TypeError, ValueError, ZeroDivisionError), match=cause):
            fit_before_queries(**USES[use](fault))
    with pytest.raises(pytest.fail.Exception, match="a query was asked"):
        fit_before_queries(**USES[use](jnp.sin))


@pytest.mark.parametrize("name", ["project", "sample", "moment_match"])
def test_so_does_any_other_function_of_a_custom_family(fit_before_queries, name):
    family = jt.Custom(jnp.abs, initial_theta=-1, **{name: lambda *_: jnp.ones(3)})
    with pytest.raises(ValueError, match=f"^{name} must return"):
        fit_before_queries(family=family)


def test_so_does_a_set_of_another_dimension(fit_before_queries):
    with pytest.raises(ValueError, match="3 entries"):
        fit_before_queries(family=jt.Gaussian(), survival=jt.Box(np.zeros(3)))


def test_the_stages_refuse_the_same_functions():
    key, x, family = jax.random.key(0), np.ones((9, 1)), jt.Custom(printing, initial_theta=-1)
    with pytest.raises(ValueError, match="^sufficient_statistic must .* prints"):
        jt.stages.bounding_box(key, family, x, **BUDGET)
    with pytest.raises(ValueError, match="^survival must .* prints"):
        jt.stages.preprocess(key, x, 3, survival=lambda row: printing(row) > 0, dummy=1)
