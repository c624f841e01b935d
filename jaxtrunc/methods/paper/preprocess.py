"""Lemma 2.1: from any table to exactly `n` truncated rows."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxtrunc._core import checks
from jaxtrunc.privacy.binding import bound
from jaxtrunc.privacy.input import table
from jaxtrunc.privacy.queries.preprocessing import surviving_rows


def preprocess(
    key: Array, x: Any, n: int, *, survival: Callable[[Array], Array], dummy: Any
) -> Array:
    """Return an `(n, d)` table of rows in the set `survival`, padded with `dummy` if too few.

    The result is not private: it is as secret as `x`. Neighbouring tables give neighbouring
    results, so whatever is private for tables within the set is then private for any table.

    Args:
        key: A secret key, for the shuffles.
        x: The rows. Those with a NaN or an infinity do not survive.
        n: The number of rows to return, chosen without looking at `x`. Padding causes bias, so
            choose it small enough to make padding rare.
        survival: A jittable predicate on one row.
        dummy: A public row in the set.

    Returns:
        The rows, in random order.

    Examples:
        >>> rows = jt.stages.preprocess(jt.secret_key(), z, 99, survival=jt.Box(low=3), dummy=3)
        >>> rows.shape, bool(rows.min() >= 3)
        ((99, 2), True)
    """
    x = table.as_table(x)
    checks.one_key(key)
    dummy = checks.real_array("dummy", dummy, ranks=(0, 1))
    checks.matches_columns("dummy", dummy, 1 if x.ndim == 1 else x.shape[1])
    survival = checks.function("survival", survival)
    key = bound(key, x, "preprocess", n, survival, dummy)
    return surviving_rows(key, x, survival, dummy, n=checks.whole_number("n", n))
