"""Transformations of a table that map neighbours to neighbours. The results are still secret."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.isolation import isolated
from jaxtrunc._core.purity import require_pure
from jaxtrunc.families.survival import is_inside
from jaxtrunc.privacy.noise.randomness import shuffled
from jaxtrunc.privacy.rows.compiling import compiled


def exactly_n(key: Array, table: Array, survives: Array, n: int, dummy: Array) -> Array:
    """`n` of the rows that survive, in random order, padded with copies of `dummy`.

    Whether a row `survives` must depend on that row alone. Take the same first shuffle for two
    neighbours. If the replaced row survives in both or in neither, the first `n` survivors differ
    in that row at most. If it survives in one, it pushes out the last survivor or one dummy. So the
    results differ in one row, up to their order, and the second shuffle makes every order as likely
    as any other (arXiv 2505.12541, Lemma 2.1).
    """
    first, second = jax.random.split(key)
    order = shuffled(first, len(table))
    table, survives = table[order], survives[order]
    place = jnp.where(survives, jnp.cumsum(survives) - 1, n)
    kept = jnp.broadcast_to(dummy, (n, *table.shape[1:])).at[place].set(table, mode="drop")
    return kept[shuffled(second, n)]


@compiled
def surviving_rows(key: Array, x: Array, survival: Callable, dummy: Array, *, n: int) -> Array:
    """`exactly_n` of the finite rows that the user's predicate `survival` accepts."""

    def survives(row: Array) -> Array:
        return is_inside(survival, row) & jnp.all(jnp.isfinite(row))

    x = x[:, None] if x.ndim == 1 else x
    require_pure("survival", survives, jax.ShapeDtypeStruct(x.shape[1:], x.dtype))
    return exactly_n(key, x, jax.vmap(isolated(survives, survival))(x), n, dummy)
