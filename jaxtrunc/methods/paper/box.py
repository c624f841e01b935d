"""The coarse bounding box: a private histogram of each entry of the sufficient statistic."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc.estimation.limits import require_capacity_for_statistics
from jaxtrunc.estimation.problem import Problem, checked_density
from jaxtrunc.families.base import Family
from jaxtrunc.families.survival import Survival
from jaxtrunc.methods.paper import tuning
from jaxtrunc.methods.paper.assumptions import Assumptions, checked_assumptions, statistic_rows
from jaxtrunc.methods.paper.tuning import FAILURE, MASS, SPECTRUM
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.program import private
from jaxtrunc.privacy.queries.histogram import column_histograms
from jaxtrunc.privacy.rows.base import Rows


class BoundingBox(NamedTuple):
    """A cube that should hold the mean statistic."""

    center: Array  # NaN unless `ok`.
    half_width: Array
    radius: Array  # Of the ball that circumscribes the cube.
    ok: Array  # Whether every histogram had a bin above its threshold.


def bounding_box(
    key: Array,
    family: Family,
    x: Any,
    *,
    epsilon: Any,
    delta: Any,
    survival: Survival = None,
    spectrum: tuple[Any, Any] = SPECTRUM,
    mass: Any = MASS,
    failure: Any = FAILURE,
) -> BoundingBox:
    """Bound the mean of the sufficient statistic with no prior, with `(epsilon, delta)`-DP.

    Bins are `2 sqrt(spectrum[1]) log(2 n / (mass failure))` wide. The fullest bin and its two
    neighbours contain the untruncated mean, except with probability `failure`.

    Args:
        key: A secret key.
        family: The family whose sufficient statistic is binned.
        x: The rows, as for `fit`.
        epsilon: What this call costs.
        delta: Likewise.
        survival: As for `fit`.
        spectrum: As for `Published`.
        mass: As for `Published`.
        failure: As for `Published`.

    Returns:
        A cube's `center` and `half_width`, the `radius` of the ball around it, and `ok`.

    Examples:
        >>> key, mean, budget = jt.secret_key(), jt.GaussianMean(), {"epsilon": 0.9, "delta": 1e-6}
        >>> box = jt.stages.bounding_box(key, mean, z, **budget)
        >>> bool(np.all(abs(box.center - 3) < box.half_width))
        True
    """
    grant, x, problem = checked_density("bounding_box", **locals())
    require_capacity_for_statistics(x, problem)
    return find_box(grant, x, problem, checked_assumptions(spectrum, mass, failure))


@private
def find_box(grant: Grant, rows: Rows, problem: Problem, known: Assumptions) -> BoundingBox:
    """`bounding_box`, on checked arguments."""
    rows = statistic_rows(rows, problem)
    size = min(rows.count, tuning.BOX_MOST_ROWS)
    width = 2 * jnp.sqrt(known.high) * jnp.log(2 * size / (known.mass * known.failure))
    bins, _ = column_histograms(grant.open(has_thresholds=True), rows, size=size, width=width)
    ok = jnp.all(bins.mass[:, 0] > 0) & (width > 0)
    center = jnp.where(ok, (bins.labels[:, 0] + 0.5) * width, jnp.nan)
    return BoundingBox(center, 1.5 * width, 1.5 * width * rows.width**0.5, ok)
