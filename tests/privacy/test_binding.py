"""A secret key that is used twice gives two independent releases, unless the call is the same."""

import functools
import subprocess
import sys
import threading
import types
from pathlib import Path
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxtrunc as jt
from jaxtrunc._core import environment
from jaxtrunc.api.arranging import arrange
from jaxtrunc.api.fitting import bound
from jaxtrunc.api.terms import Terms
from jaxtrunc.privacy import binding
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.input import source
from jaxtrunc.privacy.input.table import read_table
from jaxtrunc.privacy.noise import hashing
from tests.support import BUDGET, exact_key

N = 2_000
X = np.random.default_rng(0).standard_normal((N, 2), np.float32)
SHARES, LABELS = jt.Categorical([0, 1, 2]), np.arange(N) % 3


def changed(x, place, value):
    x = np.array(x)
    x[place] = value
    return x


def share(key, x):
    return jt.fit(key, SHARES, x, epsilon=1.0, delta=0).params["p"][0]


def in_a_scan(key, tables):
    return jax.lax.scan(lambda _, x: (None, share(key, x)), None, tables)[1]


WAYS = {
    "eager": lambda key, tables: np.array([share(key, x) for x in tables]),
    "vmap": jax.vmap(share, (None, 0)),
    "scan": in_a_scan,
}


@pytest.mark.newest
@pytest.mark.parametrize(
    "way", ["eager", *(pytest.param(w, marks=pytest.mark.slow) for w in ("vmap", "scan"))]
)
@jax.debug_key_reuse(False)
def test_one_key_on_neighbours_does_not_give_their_difference(way):
    tables = np.float32([changed(LABELS, 3 * i, 1) for i in range(150)] + [LABELS] * 2)
    *others, first, again = N * WAYS[way](exact_key(), tables)
    fresh = [N * share(exact_key(seed), tables[-1]) for seed in range(150)]
    # With shared noise, every one would be `first - 1`.
    assert 0.7 < np.std(others) / np.std(fresh) < 1.4
    assert first == again
    # A traced fit has another precision, and so must not share a draw at a slightly other scale.
    apart = np.mean(np.abs(np.array(others[:20]) - N * WAYS["eager"](exact_key(), tables[:20])))
    assert apart == 0 if way == "eager" else apart > 1


def test_an_ordinary_key_still_shares_its_noise():
    first, other = (share(jax.random.key(0), x) for x in (LABELS, changed(LABELS, 0, 1)))
    assert N * (first - other) == pytest.approx(1, abs=0.01)


def call(family=None, x=X, **options):
    """The name of the call's key, with nothing fitted."""
    seen, family = [], family or jt.Gaussian()
    terms = Terms(admit=lambda key, _: seen.append(binding.call_id(key)))
    arrange(family, bound(exact_key(), family, x, BUDGET | options), terms)
    return seen[0]


def below(limit):
    return lambda row: row[0] < limit


def defined(text, **names):
    exec(text, names := {"jnp": jnp, "jax": jax, "jt": jt, "__name__": "notebook"} | names)
    return names["f"]


def module(limit):
    own = types.ModuleType("settings")
    own.LIMIT = limit
    return own


def frame(**changes):
    return pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "g": np.array([*"xyz"])[LABELS]} | changes)


def in_environment(limit):
    with mock.patch.dict("os.environ", LIMIT=str(limit)):
        return call(survival=defined("import os\nf = lambda r: r[0] < int(os.getenv('LIMIT'))"))


JITTED_CALL = "class f:\n __call__ = jax.jit(lambda _, row: row[0] < {}, static_argnums=0)"
SUBCLASS = "class f(jt.Exponential):\n def in_support(self, row): return row[0] > {}"
CALLS = {
    "one bit of a cell": lambda i: call(x=changed(X, (7, 1), np.float32(1 + i * 2**-23))),
    "two signs": lambda i: call(x=changed(X, 7, (-1) ** i * X[7])),
    "the order of the rows": lambda i: call(x=np.roll(X, i, 0)),
    "the shape": lambda i: call(x=X.reshape(-1, 2 + 2 * i)),
    "a mask": lambda i: call(x=np.ma.array(X, mask=changed(0 * X, i, 1))),
    "a weight": lambda i: call(weights=changed(np.ones(N), 0, 2 + i)),
    "an id": lambda i: call(person=changed(np.arange(N) + 2**60, 0, 2**61 + i)),
    "a text": lambda i: call(x=frame(b=["1" + "\0" * i, *X[1:, 1]])[["a", "b"]]),
    "an object": lambda i: call(x={"a": np.array([np.int8(i), *X[1:, 1]], object)}),
    "epsilon": lambda i: call(epsilon=1 + i * 1e-9),
    "delta": lambda i: call(delta=10.0 ** -(6 + i)),
    "the family": lambda i: call([jt.Gaussian(), jt.GaussianMean()][i]),
    "a known parameter": lambda i: call(jt.GaussianMean((1 + i) * np.eye(2))),
    "a prior": lambda i: call(prior=jt.Prior(0, 9 + i)),
    "a set": lambda i: call(survival=jt.Ball(0, 9 + i) & jt.Box(low=-9)),
    "groups": lambda i: call(by=LABELS, groups=[*range(2 + i)]),
    "a condition that all meet": lambda i: call(x=frame()[["a", "b"]], where=f"a < {99 + i}"),
    "a formula": lambda i: call(
        jt.LinearRegression(), frame(), formula=f"a ~ I(b > {i}) + C(g, levels=['x', 'y', 'z'])"
    ),
    "a closure": lambda i: call(survival=below(9 + i)),
    "a partial": lambda i: call(survival=functools.partial(lambda t, row: row[0] < t, 9 + i)),
    "a global": lambda i: call(survival=defined("f = lambda row: row[0] < T", T=9 + i)),
    "a module": lambda i: call(survival=defined("f = lambda r: r[0] < m.LIMIT", m=module(9 + i))),
    "a module that is passed on": lambda i: call(
        survival=functools.partial(lambda own, row: row[0] < own.LIMIT, module(9 + i))
    ),
    "an attribute": lambda i: call(survival=defined(f"f = lambda r: r[0] < f.T\nf.T = {9 + i}")),
    "a call under jit": lambda i: call(survival=defined(JITTED_CALL.format(9 + i))()),
    "the environment": lambda i: in_environment(9 + i),
    "a helper under jit": lambda i: call(
        survival=defined(f"g = jax.jit(lambda r: jnp.sum(r) < {9 + i})\nf = lambda r: g(r)")
    ),
    "an edited loss": lambda i: call(
        jt.Loss(defined(f"f = lambda p, r: jax.nn.softplus(p - r[{i}]) + jnp.add(p, 1) ** 2"), 0.0)
    ),
    "a subclass": lambda i: call(defined(SUBCLASS.format(i))(), X[:, 0]),
    "an optimizer": lambda i: call(method=jt.SGD(optax.adam(0.1 + i))),
    "Published": lambda i: call(jt.GaussianMean(), method=jt.Published(distance=1 + i)),
}


@pytest.mark.newest
@pytest.mark.parametrize("name", CALLS)
def test_any_difference_makes_another_call_and_none_makes_the_same(name):
    assert CALLS[name](0) == CALLS[name](0) != CALLS[name](1)


@pytest.mark.parametrize("options", [{}, {"by": "g", "groups": ["x"]}], ids=["numbers", "columns"])
def test_a_row_of_a_stream_counts_though_it_is_not_sampled(monkeypatch, options):
    monkeypatch.setattr(source, "sample_size", lambda _: 10)

    def streamed(place):
        table = frame(a=changed(X[:, 0], place, 9))[["a", "g"] if options else ["a"]]
        return call(x=lambda: (table[:900], table[900:]), **options)

    assert len({*map(streamed, [0, 899, 900, N - 1, N - 1])}) == 4


@pytest.mark.parametrize("options", [{}, {"by": "g", "groups": ["x"]}], ids=["numbers", "columns"])
def test_a_later_pass_may_be_cut_anywhere_but_must_have_the_same_rows(monkeypatch, options):
    monkeypatch.setattr(source, "sample_size", lambda _: 10)
    names = ["a", "g"] if options else ["a"]
    table, other = frame()[names], frame(a=changed(X[:, 0], 5, 9))[names]
    passes = iter([(table[:900], table[900:]), (table[:7], table[7:]), (other[:900], other[900:])])
    given = bound(exact_key(), jt.Gaussian(), lambda: next(passes), BUDGET | options)
    stream = arrange(jt.Gaussian(), given, Terms()).x
    assert len([*stream.even_chunks(500)]) == 4
    with pytest.raises(ValueError, match="changed its rows"):
        [*stream.even_chunks(500)]


def test_a_missing_cell_does_not_make_passes_differ_that_are_cut_differently():
    table, own = pd.DataFrame({"a": pd.array([None, *range(99)])}), binding.Binding(exact_key())
    for cut in (50, 20):
        assert len([*own.passed(map(read_table, (table[:cut], table[cut:])))]) == 2
    with pytest.raises(ValueError, match="changed its rows"):
        [*own.passed([read_table(table.fillna(0))])]


def test_a_secret_key_is_bound_for_fast_noise_too():
    first, other = (
        jt.fit(exact_key(), SHARES, x, epsilon=1.0, delta=0, noise="fast")
        for x in (LABELS, changed(LABELS, 0, 1))
    )
    assert first.noise == "fast" and abs(N * (first.params["p"] - other.params["p"])[0] - 1) > 0.1


def test_a_function_that_cannot_be_described_is_never_taken_for_a_replay():
    lock = threading.Lock()

    def survival(row):
        return row[0] < 9 + lock.locked()

    assert call(survival=survival) != call(survival=survival)


def test_a_program_that_is_stale_does_not_get_the_key_of_a_fresh_one():
    stale, fresh = (defined("f = lambda p, row: (p - C * row[0]) ** 2", C=c) for c in (1, 3))
    first = call(jt.Loss(stale, 0.0))
    stale.__globals__["C"] = 3  # JAX has traced it, and will not look again.
    assert len({first, call(jt.Loss(stale, 0.0)), call(jt.Loss(fresh, 0.0))}) == 3


def test_a_traced_argument_counts_too():
    def key_for(epsilon, limit):
        return jax.random.key_data(binding.bound(exact_key(), X, epsilon, below(limit)))

    keys = jax.vmap(key_for)(np.float32([1, 1, 2, 1]), np.float32([9, 8, 9, 9]))
    assert len(np.unique(keys, axis=0)) == 3 and np.all(keys[0] == keys[3])


@pytest.mark.slow
def test_another_process_repeats_the_call_and_other_source_does_not():
    code = "from tests.privacy.test_binding import *; print(*(c(0) for c in CALLS.values()))"
    root, pinned = Path(__file__).parents[2], "from jaxtrunc._core import environment; "
    pinned += "environment.description = lambda: 'any'; "
    same, other = (
        subprocess.check_output([sys.executable, "-c", start + code], cwd=root, text=True).split()
        for start in (pinned, "")
    )
    assert same == [each(0) for each in CALLS.values()] and set(same).isdisjoint(other)


def test_another_machine_or_another_compiler_flag_makes_another_call(monkeypatch):
    def words():
        environment._installation.cache_clear()
        return jax.random.key_data(binding.bound(exact_key(), X)).tobytes()

    monkeypatch.setattr(binding, "environment", environment)
    with monkeypatch.context() as patch:
        patch.setattr(environment, "_processor", lambda: "another")
        elsewhere = words()
        patch.setattr(environment, "cores", lambda: 999)
        on_more_cores = words()
    here, again = words(), words()
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=1")
    assert here == again and len({here, elsewhere, on_more_cores, words()}) == 4


@pytest.mark.parametrize("flags", ["", "--xla_gpu_deterministic_ops=true"])
def test_under_a_callers_jit_a_gpu_repeats_its_noise_only_where_it_repeats_its_bits(
    flags, monkeypatch
):
    def words(process):
        monkeypatch.setattr(environment, "_THIS_PROCESS", process)
        keys = (
            jax.jit(lambda key: binding.bound(key, X))(exact_key()),
            binding.bound(exact_key(), X),
        )
        return [jax.random.key_data(key).tobytes() for key in keys]

    words("XLA reads its flags once")
    monkeypatch.setattr(environment, "has_accelerator", lambda: True)
    monkeypatch.setenv("XLA_FLAGS", flags)
    first, again, other = map(words, "aab")
    assert first == again and first[1] == other[1]
    assert (first[0] == other[0]) == bool(flags)


def test_two_reports_from_one_key_are_both_paid_for():
    reports = [jt.describe(exact_key(), {name: X[:, 0]}, epsilon=1, delta=0) for name in "ab"]
    assert jt.compose(reports, delta=0) == 2


@pytest.mark.slow
def test_the_stages_are_bound_too():
    def centre(x, **options):
        near = {"center": 0, "radius": 9, **BUDGET} | options
        return jt.stages.warm_start(exact_key(), jt.GaussianMean(), x, **near).theta

    def noise(key, rows):
        return jax.random.normal(key, (1,))

    chex.assert_trees_all_equal(centre(X), centre(X))
    for other in (centre(changed(X, 0, X[0] + 1e-3)), centre(X, radius=9.00001)):
        assert np.abs(other - centre(X)).max() > 1e-3
    runs = [jt.stages.boost(exact_key(), noise, x, chunks=3) for x in (X, X, changed(X, 0, 1))]
    assert runs[0] == runs[1] != runs[2]


def by_python_integers(keys, words):
    for level in keys.tolist():
        words += [0] * (-len(words) % 256)
        words = [
            sum((w + a) * ((w >> 16) + b) for w, a, b in zip(words[at:], *lane, strict=False))
            % 2**32
            for at in range(0, len(words), 256)
            for lane in level
        ]
        if len(words) == 4:
            return words
    return None


@pytest.fixture
def hash_keys(rng):
    return rng.integers(2**32, size=hashing.KEYS, dtype=np.uint32)


@pytest.mark.newest
@pytest.mark.parametrize("dtype", [np.float32, np.int16, bool])
def test_the_digest_is_its_formula_on_the_host_and_when_traced(rng, hash_keys, dtype):
    x = rng.integers(-9, 9, (700, 30)).astype(dtype)
    expected = by_python_integers(hash_keys, x.view(f"u{x.itemsize}").ravel().tolist())
    assert hashing.digest(hash_keys, x).tolist() == expected
    assert jax.jit(hashing.digest)(hash_keys, x).tolist() == expected


def test_a_large_array_has_one_digest_at_any_address_and_every_piece_counts(rng, hash_keys):
    words = rng.integers(2**32, size=sum(hashing._PIECES) + 999, dtype=np.uint32)
    expected = jax.jit(hashing.digest)(hash_keys, words).tolist()
    for shift in (0, 1, 7, 15):
        moved = np.r_[np.zeros(shift, np.uint32), words][shift:]
        assert hashing.digest(hash_keys, moved).tolist() == expected


def test_the_pieces_reach_the_end_of_an_array_of_over_8_gigabytes(hash_keys, monkeypatch):
    read = []
    monkeypatch.setattr(hashing, "_of_piece", lambda _, words, __: read.append(words.size) or [0])
    hashing._on_host(hash_keys[0], np.broadcast_to(np.uint32(0), 2**31 + 2**23))
    assert sum(read) >= 2**31 + 2**23


def test_one_lane_seldom_misses_the_worst_changes(rng):
    """A multilinear hash of whole words would miss a sign, or a pair of them, half the time."""
    words = rng.integers(2**32, size=256, dtype=np.uint32)
    others = [words ^ changed(0 * words, at, 2**bit) for at in (0, [0, 1]) for bit in (15, 31)]
    for _ in range(300):
        keys = rng.integers(2**32, size=(1, *hashing.KEYS[1:]), dtype=np.uint32)
        assert all(np.all(hashing.digest(keys, x) != hashing.digest(keys, words)) for x in others)


@pytest.mark.parametrize("norm", [1, 2])
def test_both_parts_of_a_grant_have_one_kind_of_noise(norm):
    for part in Grant(jax.random.key(0), 1.0, 1e-6).part(0.5, norm):
        for misuse in (lambda p: p.open_for(3 - norm), lambda p: p.part(0.5, 3 - norm)):
            with pytest.raises(TypeError, match="same kind of noise"):
                misuse(part)
        assert part.open_for(norm).norm == norm
