"""The arguments that give each row one more number, laid beside the table's own columns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._core.precision import in_precision, native_float, needs_double
from jaxtrunc._core.tracing import is_traced
from jaxtrunc.privacy.input.table import Role, Table

SIDE_ROLES = (Role.WEIGHT, Role.ENTRY, Role.EVENT)


def having_side_columns(table: Table, weights: Any, entry: Any = None, event: Any = None) -> Table:
    """With those arguments in their roles. Raises unless each has a number for every row."""
    for role, given in zip(SIDE_ROLES, (weights, entry, event), strict=True):
        table = table.having(role, given)
        if (column := table.get(role)) is not None:
            column.require_numbers(role.value)
    return table


def with_side_columns(x: Any, table: Table) -> Any:
    """The numbers `x` between the `table`'s weights, which come first, and its entries and events.

    A row whose weight is not a positive number is all NaN, as a person's padding is.
    """
    given = {role: column.numbers() for role in SIDE_ROLES if (column := table.get(role))}
    if not given:
        return x
    # They follow the table, which would lose its precision on a device.
    xp: Any = jnp if isinstance(x, jax.Array) or is_traced([*given.values()]) else np
    given = {role: np.asarray(each) if xp is np else each for role, each in given.items()}
    wide = needs_double(x)
    dtype = np.float64 if wide and xp is np else native_float(wide)
    x = x if x.ndim > len(table.rows) else x[..., None]
    sides = {role: each.reshape(*table.rows, 1) for role, each in given.items()}
    parts = [sides.get(Role.WEIGHT), x, sides.get(Role.ENTRY), sides.get(Role.EVENT)]
    with jax.debug_nans(False), jax.debug_infs(False):
        whole = xp.concatenate([in_precision(p, dtype) for p in parts if p is not None], -1)
        if Role.WEIGHT not in given:
            return whole
        return xp.where((whole[..., :1] > 0) & (whole[..., :1] < np.inf), whole, np.nan)
