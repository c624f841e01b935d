"""What a release says of one column of numbers: its estimates, its status and its histogram."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc.estimation.evidence import threshold
from jaxtrunc.estimation.hidden_tail import Tail
from jaxtrunc.estimation.histogram import Histogram
from jaxtrunc.estimation.status import ColumnStatus
from jaxtrunc.families.base import Params
from jaxtrunc.methods.describing import tuning
from jaxtrunc.methods.describing.denoising import Distribution
from jaxtrunc.methods.describing.moments import Moment, Moments, error_of
from jaxtrunc.methods.describing.support import Counted
from jaxtrunc.methods.describing.tails import TailError
from jaxtrunc.privacy.accounting.account import Noisy
from jaxtrunc.privacy.queries.grid import POINTS

Z = 1.96


class Measured(NamedTuple):
    """All that is known of one column."""

    counted: Counted
    distribution: Distribution
    moments: Moments
    cells: Array
    missing: Noisy  # A number of cells.
    effects: Array  # Of clustering, on the mean and on the variance.
    has_mean: Array  # A direct sum may give one where the histogram shows nothing.


class Said(NamedTuple):
    """Of one column, or with leading axes of many."""

    params: Params
    stderr: Params
    status: Array
    histogram: Histogram


def said_of(column: Measured, norm: int) -> Said:
    """All but the quantiles, which follow from the histogram."""
    moments, rows = column.moments, column.cells / column.effects

    def error(moment: Moment, rows: Array, of_tail: TailError = Tail.error) -> Array:
        return jnp.sqrt(error_of(moment, *column[:2], norm, of_tail) ** 2 + moment.spread**2 / rows)

    # The interval reaches as far as the roots of the variance's, so it holds near zero too.
    variance = moments.variance
    sd, less = jnp.sqrt(variance.value), Z * error(variance, rows[1], Tail.downward_error)
    down = sd - jnp.sqrt(jnp.maximum(variance.value - less, 0))
    up = jnp.sqrt(variance.value + Z * error(variance, rows[1])) - sd
    params, stderr = jax.tree.map(
        lambda each: jnp.where(column.has_mean, moments.unit * each, jnp.nan),
        (
            {"mean": moments.mean.value, "sd": sd},
            {"mean": error(moments.mean, rows[0]), "sd": jnp.maximum(down, up) / Z},
        ),
    )
    params["mean"] += moments.center
    params["missing"], stderr["missing"] = _missing(column, norm)
    return Said(params, stderr, _status(column, params["missing"]), _histogram(column, rows[0]))


def claimed_missing(missing: Noisy, norm: int) -> tuple[Array, Array]:
    """Missing cells are claimed only where they plainly show. Fewer give a further error."""
    count, sigma = missing
    claimed = jnp.where(count > threshold(tuning.CLEAR, norm) * sigma, count, 0)
    return claimed, jnp.maximum(count - claimed, 0) / Z


def _missing(column: Measured, norm: int) -> tuple[Array, Array]:
    (claimed, withheld), sigma = claimed_missing(column.missing, norm), column.missing.sigma
    size = claimed + column.cells
    share = claimed / size
    noise = sigma**2 * (tuning.WIDENING[norm] ** 2 + share**2 * column.counted.total_variance)
    sampling = share * (1 - share) * size * jnp.maximum(column.effects[0], 1)
    return share, jnp.sqrt(noise + withheld**2 + sampling) / size


def _status(column: Measured, missing: Array) -> Array:
    counted, found, moments = column[:3]
    values = jnp.sum(found.shares > 0)
    is_long = _has_long_tail(found, moments) & ~(found.is_whole & (values == 2))
    overflows = found.shares[0] + found.shares[-1] > 0
    has_no_cells = counted.total < tuning.CLEAR * jnp.sqrt(counted.total_variance)
    # Any column falls on one point, if the points are much too far apart.
    is_exact = jnp.any(found.atoms > 0) | counted.is_lone & (moments.center == counted.grid.origin)
    conditions = [
        (~column.has_mean & (missing > 0) & has_no_cells, ColumnStatus.EMPTY),
        (~column.has_mean, ColumnStatus.NOT_FOUND),
        (~found.found, ColumnStatus.CLIPPED),
        ((values == 1) & (found.unexplained > tuning.BESIDE), ColumnStatus.RARE),
        ((values > 1) & counted.is_lone & (jnp.sum(found.measured) == 1), ColumnStatus.RARE),
        ((values == 1) & is_exact, ColumnStatus.CONSTANT),
        ((values == 1) | ~moments.is_resolved, ColumnStatus.NOISY),
        (is_long | overflows | (found.unexplained > tuning.CLEAR), ColumnStatus.CLIPPED),
    ]
    holds, statuses = zip(*conditions, strict=True)
    return jnp.select(holds, statuses).astype(jnp.int32)


def _has_long_tail(found: Distribution, moments: Moments) -> Array:
    """Whether the column is skewed, and much of its variance is from counts too faint to keep."""
    z = (moments.offsets - moments.mean.value) / jnp.sqrt(moments.variance.value)
    faint = jnp.sum(found.tails.likely, axis=0) @ z**2 / found.total
    return faint * jnp.abs(found.shares @ z**3) > tuning.LONG_TAIL


def _histogram(column: Measured, rows: Array) -> Histogram:
    """With the points that have a share, and those between them, moved to the front."""
    found = column.distribution
    has_share = (found.shares > 0) & found.found
    places = jnp.argmax(has_share) + jnp.arange(POINTS)
    is_used = lax.cummax(has_share.astype(jnp.int32), reverse=True) > 0
    points, shares, atoms = (
        jnp.take(jnp.where(is_used, each, jnp.nan), places, fill_value=jnp.nan)
        for each in (column.counted.points(), found.shares, found.atoms)
    )
    noise, goes_on = 1 / found.total, found.tails.goes_on()
    return Histogram(points, shares, atoms, noise, rows, found.is_whole, goes_on)
