"""Which rows are usable. The same test applies to the data and to points from the model."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core import checks
from jaxtrunc._core.isolation import isolated
from jaxtrunc.families.base import Family

Survival = Callable[[Array], Array] | None


def is_inside(survival: Callable[[Array], Array], row: Array) -> Array:
    """Whether the predicate accepts `row`."""
    return checks.result_of("survival", survival, (), row).astype(bool)


def survives(family: Family, survival: Survival, row: Array) -> Array:
    """Whether `row` is in the family's support and in the survival set. It is safe to `vmap`."""
    possible = isolated(family.in_support, family)(row)
    if survival is None:
        return possible
    return possible & isolated(functools.partial(is_inside, survival), survival)(row)


def features_of(
    feature: Callable[[Array], Array], family: Family, survival: Survival
) -> Callable[[Array], Array]:
    """A function that maps a table to each row's `feature`, or NaN unless that row `survives`.

    The `feature` is a method of `family`.
    """
    of_row = isolated(feature, family)
    return jax.vmap(lambda row: jnp.where(survives(family, survival, row), of_row(row), jnp.nan))
