"""Try out a user's family and survival predicate, so that no error follows a noisy answer."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxtrunc._core.isolation import is_built_in
from jaxtrunc._core.purity import rehearsal, require_pure
from jaxtrunc.families.base import Family
from jaxtrunc.families.follow_up import Ending
from jaxtrunc.families.response import Regression, regression_of
from jaxtrunc.families.survival import Survival, is_inside


def rehearsed(family: Any, survival: Survival, columns: int, is_double: bool) -> list[ClosedJaxpr]:
    """The programs of the user's functions of one row. Raises if one is faulty or refused."""
    if family.is_loss:
        return [] if family.layout is None else [family.rehearsed(is_double)]
    if family.has_response and not is_built_in(family):
        return [_try_regression(2, is_double, regression_of(family), survival)]
    if family.has_response or family.is_descriptive or family.has_curve:
        return []
    density = [] if is_built_in(family) else [_try_density(columns, is_double, family)]
    return density if survival is None else [*density, _try_survival(columns, is_double, survival)]


@rehearsal
def _try_density(row: Array, family: Family) -> None:
    family.try_out(row)


@rehearsal
def _try_survival(row: Array, survival: Callable[[Array], Array]) -> None:
    require_pure("survival", functools.partial(is_inside, survival), row)


@rehearsal
def _try_regression(row: Array, family: Regression, survival: Survival) -> None:
    if survival is not None:
        family = family.truncated_to(row[0], row[1])

    def on_one_row(row: Array, predictor: Array, dispersion: Array) -> None:
        own, y = family.given(Ending().follow_up(row[None]))
        found = own.derivatives(predictor, y, dispersion)
        results = [y, *found.score, *found.curvature, own.largest_score(found.score[0])]
        if family.safe_step is None:
            results.append(own.loss(predictor, y, dispersion))
        if family.is_classifier:
            results.append(own.mean(predictor))
        if any(jnp.shape(each) not in ((), (1,)) for each in results):
            raise ValueError("family must have methods that return one value for each row")

    require_pure("family", on_one_row, row, row[:1], row[0])
    family.start(row[0], row[1])
