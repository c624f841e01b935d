import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrunc._core import devices
from jaxtrunc.privacy.accounting.account import open_account
from jaxtrunc.privacy.noise import summation
from jaxtrunc.privacy.rows import base
from jaxtrunc.privacy.rows.base import Rows


def account(seed=0):
    return open_account(jax.random.key(seed), jnp.float32(1), jnp.float32(1e-6))


def visits(count, wanted=None):
    """How often a sum reads each row of a table that holds its own row numbers."""

    def mark(block, present):
        index = block[..., 0].astype(jnp.int32)
        return [jax.vmap(lambda i, p: jnp.zeros(count).at[i].add(p * 1.0))(index, present)]

    rows = Rows(jnp.arange(count, dtype=jnp.float32))
    subset = None if wanted is None else rows.resize(rows.draw_subset(account())[0], wanted)
    return np.asarray(rows._sum(mark, subset)[0].high)


@pytest.mark.parametrize("count", [2, 257, 8_192, 8_193, 50_021])
def test_a_full_pass_reads_every_row_once(count):
    assert np.all(visits(count) == 1)


def test_a_subset_holds_no_row_twice_and_is_fair_to_sorted_and_periodic_files():
    seen = visits(100_003, wanted=jnp.float32(20_000))
    assert set(np.unique(seen)) == {0, 1}
    assert 20_000 <= seen.sum() < 30_000
    for groups in (seen[:100_000].reshape(10, -1), seen[:91_000].reshape(-1, 13).T):
        assert np.ptp(groups.mean(axis=1)) < 8 * np.sqrt(0.2 / groups.shape[1])


def test_a_large_subset_becomes_the_whole_table():
    assert np.all(visits(100_003, wanted=jnp.float32(60_000)) == 1)


@pytest.mark.parametrize("size", [100, 5_000])
def test_a_sample_is_distinct_and_shuffled(size):
    sample, present, _ = Rows(jnp.arange(1_001.0))._shuffled_sample(account(), size)
    taken = np.asarray(sample)[np.asarray(present), 0]
    assert len(np.unique(taken)) == len(taken) > 0.9 * min(size, 1_001)
    assert abs(np.corrcoef(taken, np.arange(len(taken)))[0, 1]) < 4 / np.sqrt(len(taken))


@pytest.mark.parametrize("wanted", [None, 20_000.0])
def test_an_accelerator_reads_the_same_rows_several_chunks_at_a_time(wanted, monkeypatch):
    monkeypatch.setattr(devices, "has_accelerator", lambda: False)
    one_by_one = visits(100_003, wanted)
    monkeypatch.setattr(devices, "has_accelerator", lambda: True)
    monkeypatch.setattr(base, "_CHUNKS_AT_ONCE", 5)
    rows = Rows(jnp.zeros(100_003))
    assert 1 < rows._chunks_at_once(1) < rows._chunks
    assert np.array_equal(visits(100_003, wanted), one_by_one)


def test_chunks_side_by_side_keep_the_digits_that_a_float_lacks(rng):
    chunks = np.float32(rng.uniform(1, 2, (100, 3)) * 1e6)
    total = summation.of_chunks(summation.exactly(jnp.asarray(chunks)), jnp.arange(100) < 77)
    exact = chunks[:77].sum(0, dtype=float)
    np.testing.assert_allclose(np.float64(total.high) + np.float64(total.low), exact, rtol=1e-13)


def test_sums_by_group_are_the_same_in_any_order_of_the_rows(rng):
    values, codes = np.float32(rng.uniform(-1, 1, (2, 256, 3))), rng.integers(-1, 4, (2, 256))
    values[1], codes[1] = 1, 2
    order = rng.permutation(256)
    sums = summation.by_group(jnp.asarray(values), codes, 4)
    assert np.array_equal(sums, summation.by_group(values[:, order], codes[:, order], 4))
    expected = np.einsum("krg,krd->kgd", codes[..., None] == np.arange(4), np.float64(values))
    np.testing.assert_allclose(sums, expected, atol=1e-5)
