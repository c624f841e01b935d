"""One fit for each group of rows, for the price of one.

A replaced row either stays in its group, or leaves one and joins another. In the first case one fit
sees a replacement. In the second, two fits each see a row added or removed, and they choose their
shares apart. So every query is charged for the larger of its sensitivity under replacement and
`2^(1/p)` times that under adding a row, and each of the two then has at most half of the budget.
Sums of vectors, second moments and histograms have that already. A total weight asks `is_group`.

Every group is read from the whole table, so its size sets no shape and no subset. A fit is told a
noisy size.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc.privacy.accounting.account import Noisy, public_words
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.noise.randomness import fork
from jaxtrunc.privacy.queries.column_queries import column_counts
from jaxtrunc.privacy.rows.base import Rows

T = TypeVar("T")
# The noise that a size aims for, as a part of an average group, and the range of what it spends.
_AIMED_NOISE, _SHARES = 0.01, (0.02, 0.05)


def for_each_group(
    grant: Grant, rows: Rows, codes: Array, count: int, norm: int, fit: Callable[[Grant, Rows], T]
) -> T:
    """The stacked results of `fit` for the rows whose code is 0, 1, ... up to `count`."""
    noise = grant.sigma_for(norm, 2 ** (1 / norm))
    share = jnp.clip((noise * count / (_AIMED_NOISE * rows.count)) ** norm, *_SHARES)
    for_sizes, rest = grant.part(share)
    edges, one = jnp.arange(count + 1, dtype=rows.dtype)[None] - 0.5, jnp.ones_like(share)
    of_codes = Rows(codes.astype(rows.dtype), filled=rows._filled)
    sizes, spent = column_counts(for_sizes.open_for(norm), of_codes, edges, one[None] > 0, one)
    fit_id = public_words(spent, 1)[0][0]

    def next_group(key: Array, group: tuple[Array, Array]) -> tuple[Array, T]:
        (own, key), (code, size) = fork(key), group
        members = rows._group(codes == code, Noisy(size, sizes.sigma))
        return key, fit(rest._replace(key=own, fit_id=fit_id), members)

    return lax.scan(next_group, rest.key, (jnp.arange(count), sizes.bins[0, 1:-1]))[1]
