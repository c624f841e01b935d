"""Parallel composition over groups: one fit for each group, at the privacy cost of one fit.

A replaced row either stays in its group, or leaves one and joins another. In the first case one fit
sees a replacement. In the second, two fits each see a row added or removed, and each chooses its
shares independently. So every query is charged for the larger of its sensitivity under replacement
and `2^(1/p)` times its sensitivity under adding a row (`p` is 2 for Gaussian noise and 1 for
Laplace). Each of the two fits then costs at most half of the budget. The usual sensitivities of
sums of vectors, second moments and histograms are large enough already. That of a total weight is
not, and is raised when `Rows.is_group`.

Every group is read from the whole table, so its secret size sets no array shape and no subset. A
fit is given a noisy size. Histograms need no separate fits, and count all groups `all_at_once`: see
`column_queries`. A condition on the rows makes one group, of the rows that meet it.

Under user-level privacy, a person in up to `g` groups has `g` entries in the table, no two in the
same group. When the person is replaced, each group sees a replacement, an addition or a removal,
with at most `g` entries added and `g` removed. So the cost in `mu^2`, or for Laplace noise in
epsilon, is at most `g` times that of one entry, and `Grant.in_each_of` divides the budget by `g`.
For a query that pools the groups, see `Grouped.overlap`.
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
# The target noise in a group's size, as a fraction of the mean size, and the range of its share.
_AIMED_NOISE, _SHARES = 0.01, (0.02, 0.05)
# With more counts than this, adding up the chunks takes longer than counting.
_MANY_COUNTS = 2**13
# Exact noise holds many words for each count while it is drawn, so this bounds its memory.
_MOST_COUNTS = 2**19


def for_each_group(grant: Grant, rows: Rows, count: int, fit: Callable[[Grant, Rows], T]) -> T:
    """Run `fit` on each group, coded 0 to `count - 1` in the last column, and stack the results."""
    sizes, rest = measure_sizes(identified(grant), Grouped(rows, count), 2)

    def next_group(key: Array, group: tuple[Array, Array]) -> tuple[Array, T]:
        (own, key), (code, size) = fork(key), group
        members = rows._group(code, Noisy(size, sizes.sigma))
        return key, fit(rest._replace(key=own), members)

    return lax.scan(next_group, rest.key, (jnp.arange(count), sizes.value))[1]


def all_at_once(grant: Grant, table: Grouped, slots: int, fit: Callable[[Grant, Grouped], T]) -> T:
    """Run `fit` on all groups together. It keeps `slots` counts for each group and column.

    Its results must have a first axis of groups. If the counts would take too much memory, it is
    run on disjoint sets of groups in turn, which compose in parallel as single groups do.
    """
    grant, (count, columns) = identified(grant), table.shape
    if count * columns * slots > _MANY_COUNTS and not table.rows.are_people:
        # The rows' `rounding_allowance` covers casting a longer chunk's counts to floats.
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
    """Each group's noisy number of rows (or total row weight), and the remaining grant.

    With neither groups nor weights the number is public, and costs nothing.
    """
    count = jnp.asarray(table.rows.count, table.rows.dtype)
    if table.groups is None and not table.rows.is_weighted:
        return Noisy(count[None], 0 * count), grant
    noise, each = grant.sigma_for(norm, 2 ** (1 / norm)), count / (table.among or table.shape[0])
    own, rest = grant.part(jnp.clip((noise / (_AIMED_NOISE * each)) ** norm, *_SHARES), norm)
    return group_sizes(own.open_for(norm), table, jnp.ones_like(count))[0], rest


def identified(grant: Grant) -> Grant:
    """The same grant, with a `fit_id`."""
    words, grant = _draw_public_words(grant, 1)
    return grant._replace(fit_id=words[0])


def report_id(grant: Grant) -> tuple[np.uint64, Grant]:
    """A random 64-bit `fit_id` for the releases of one report, and the grant. Eager only."""
    words, grant = _draw_public_words(grant, 2)
    return np.array(words).view(np.uint64)[0], grant


@functools.partial(jax.jit, static_argnums=1)
def _words(key: Array, count: int) -> tuple[Array, Array]:
    own, key = fork(key)
    return public_words(Grant(own, 1.0, 0.0).open_for(1), count)[0], key


def _draw_public_words(grant: Grant, count: int) -> tuple[Array, Grant]:
    words, key = _words(grant.key, count)
    return words, grant._replace(key=key)
