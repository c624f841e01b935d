"""One fit for each group of rows, for the price of one.

A replaced row either stays in its group, or leaves one and joins another. In the first case one fit
sees a replacement. In the second, two fits each see a row added or removed, and they choose their
shares apart. So every query is charged for the larger of its sensitivity under replacement and
`2^(1/p)` times that under adding a row, and each of the two then has at most half of the budget.
Sums of vectors, second moments and histograms have that already. A total weight asks `is_group`.

Every group is read from the whole table, so its size sets no shape and no subset. A fit is told a
noisy size. Histograms need none of this, and count `all_at_once`: see `column_queries`. A condition
on the rows makes one group, of those that meet it.

A person in up to `g` groups has `g` entries in the table, no two in the same group. Replacing them
shows each group a replacement, an addition or a removal, with at most `g` of them added and `g`
removed. So the cost in `mu^2`, or for Laplace noise in epsilon, is at most `g` times that of one
entry, which `Grant.in_each_of` divides by. Where groups are pooled, see `Grouped.overlap`.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc.privacy.accounting.account import Noisy, public_words
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.noise.randomness import fork
from jaxtrunc.privacy.queries.column_queries import group_sizes
from jaxtrunc.privacy.rows.base import Rows
from jaxtrunc.privacy.rows.grouped import Grouped

T = TypeVar("T")
# The noise that a size aims for, as a part of an average group, and the range of what it spends.
_AIMED_NOISE, _SHARES = 0.01, (0.02, 0.05)
# With more counts than this, adding up the chunks takes longer than counting.
_MANY_COUNTS = 2**13
# Exact noise holds many words for each count while it is drawn, so this bounds its memory.
_MOST_COUNTS = 2**19


def for_each_group(grant: Grant, rows: Rows, count: int, fit: Callable[[Grant, Rows], T]) -> T:
    """The stacked results of `fit` for the rows whose last column is 0, 1, ... up to `count`."""
    sizes, rest = measure_sizes(identified(grant), Grouped(rows, count), 2)

    def next_group(key: Array, group: tuple[Array, Array]) -> tuple[Array, T]:
        (own, key), (code, size) = fork(key), group
        members = rows._group(code, Noisy(size, sizes.sigma))
        return key, fit(rest._replace(key=own), members)

    return lax.scan(next_group, rest.key, (jnp.arange(count), sizes.value))[1]


def all_at_once(grant: Grant, table: Grouped, slots: int, fit: Callable[[Grant, Grouped], T]) -> T:
    """`fit`, whose results have a first axis of groups, each with `slots` counts for a column.

    If those would be too many at a time, it is run on several sets of groups, as on single ones.
    """
    grant, (count, columns) = identified(grant), table.shape
    if count * columns * slots > _MANY_COUNTS and not table.rows.are_people:
        # Their `rounding_allowance` covers the cast of a longer chunk's counts.
        table = table._replace(rows=table.rows._in_long_chunks())
    turns = min(-(-count * columns * slots // _MOST_COUNTS), count)
    if turns == 1:
        return fit(grant, table)
    each = -(-count // turns)

    def next_set(key: Array, first: Array) -> tuple[Array, T]:
        own, key = fork(key)
        return key, fit(
            grant._replace(key=own), table._replace(groups=each, first=first, among=count)
        )

    _, sets = lax.scan(next_set, grant.key, jnp.arange(0, count, each, dtype=jnp.int32))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], sets)


def measure_sizes(grant: Grant, table: Grouped, norm: int) -> tuple[Noisy, Grant]:
    """Each group's number of rows, or total of their parts, and what is left.

    With neither groups nor weights it is public.
    """
    count = jnp.asarray(table.rows.count, table.rows.dtype)
    if table.groups is None and not table.rows.is_weighted:
        return Noisy(count[None], 0 * count), grant
    noise, each = grant.sigma_for(norm, 2 ** (1 / norm)), count / (table.among or table.shape[0])
    own, rest = grant.part(jnp.clip((noise / (_AIMED_NOISE * each)) ** norm, *_SHARES))
    return group_sizes(own.open_for(norm), table, jnp.ones_like(count))[0], rest


def identified(grant: Grant) -> Grant:
    """The same grant, with a `fit_id`."""
    words, grant = _shown_words(grant, 1)
    return grant._replace(fit_id=words[0])


def report_id(grant: Grant) -> tuple[np.uint64, Grant]:
    """A longer one, for releases that are not kept in one batch. In an eager call."""
    words, grant = _shown_words(grant, 2)
    return np.array(words).view(np.uint64)[0], grant


@functools.partial(jax.jit, static_argnums=1)
def _words(key: Array, count: int) -> tuple[Array, Array]:
    own, key = fork(key)
    return public_words(Grant(own, 1.0, 0.0).open_for(1), count)[0], key


def _shown_words(grant: Grant, count: int) -> tuple[Array, Grant]:
    words, key = _words(grant.key, count)
    return words, grant._replace(key=key)
