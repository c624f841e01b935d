"""Padding, and reading in place, change no row of a sum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrunc.privacy.rows import host_rows
from jaxtrunc.privacy.rows.base import Rows, Subset
from jaxtrunc.privacy.rows.feeds import feeding
from jaxtrunc.privacy.rows.host_rows import HostRows
from jaxtrunc.privacy.rows.size_classes import padded, size_class
from jaxtrunc.privacy.rows.streamed_rows import StreamedRows


def sums(rows, layers):
    """Of each column and of the rows present, over all rows or a subset."""

    def block_sums(block, present):
        return [jnp.sum(jnp.where(present[..., None], block, 0), axis=1), jnp.sum(1.0 * present, 1)]

    subset = Subset(jnp.arange(rows._chunk_rows, dtype=jnp.uint32) * 7, jnp.int32(layers))
    return [each.high + each.low for each in rows._sum(block_sums, subset)]


@pytest.mark.parametrize("layers", [0, 2])
def test_every_layout_gives_the_same_sums(rng, monkeypatch, layers):
    monkeypatch.setattr(host_rows, "_FEWEST_ENTRIES", 0)
    n, room = 50_001, rng.integers(99, size=50_001 * 3 + 16).astype(np.float32)
    x = room[(20 - room.ctypes.data % 64) % 64 // 4 :][: 3 * n].reshape(n, 3)
    entries, head, skipped = host_rows.in_place(x)
    assert entries.ctypes.data % 64 == 0 and np.shares_memory(entries, x)
    plain = jax.jit(lambda x: sums(Rows(x), layers))(x)
    for other in (
        jax.jit(lambda *parts: sums(host_rows.HostRows(*parts, skipped), layers))(entries, head),
        jax.jit(lambda x, n: sums(Rows(x, filled=n), layers))(padded(x, size_class(n, 3)), n),
    ):
        np.testing.assert_array_equal(np.hstack(other), np.hstack(plain))
    assert layers or np.hstack(plain).tolist() == [*x.sum(axis=0, dtype=float), n]


def test_a_size_class_is_its_own_and_at_most_half_as_long_again():
    for length in [*range(257, 5_000), 10**6, 10**8]:
        assert (
            length <= size_class(length, 1) == size_class(size_class(length, 1), 1) <= 1.5 * length
        )


@pytest.mark.parametrize("layers", [1, 3, 5])
def test_a_subset_has_neighbouring_rows_of_every_run_and_none_twice(rng, layers):
    runs, length = 8192, 16
    rows = Rows(jnp.arange(runs * length, dtype="f"))
    subset = Subset(jnp.asarray(rng.integers(2**32, size=runs, dtype="uint32")), jnp.int32(layers))
    taken = np.vstack([rows._scattered(subset, jnp.int32(turn))[0] for turn in range(layers)])
    offsets = (np.asarray(subset.starts)[:, None] % length + np.arange(layers)) % length
    expected = length * np.arange(runs)[:, None] + offsets
    np.testing.assert_array_equal(np.sort(taken.ravel()), np.sort(expected.ravel()))


def count_present(rows, subset):
    return rows._sum(lambda _, present: [jnp.sum(present, axis=1, dtype="f")], subset)[0].high


def test_a_streams_subset_has_as_many_rows_as_it_says():
    x = np.zeros((84_481, 100), np.float32)
    with feeding(lambda _, size: x[:size]) as feed:
        rows = StreamedRows(jnp.asarray(x[:20_000]), feed, len(x))
        subset = rows.resize(rows.draw_subset(None)[0], jnp.inf)
        assert count_present(rows, subset) == rows.count_in(subset) == 9 * 2048


def test_a_table_of_one_chunk_is_read_where_it_lies():
    x = np.zeros((250, 40), np.float32)
    assert count_present(HostRows(jnp.asarray(x.ravel()[4:]), jnp.asarray(x[:16]), 4), None) == 250
