"""One column's mean and variance, and their errors, from its distribution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc.estimation.histogram import beside_points
from jaxtrunc.methods.describing import tuning
from jaxtrunc.methods.describing.denoising import Distribution
from jaxtrunc.methods.describing.support import Counted


class Moment(NamedTuple):
    """An estimate, and the parts of its error."""

    value: Array
    noise: Array
    unseen: Array  # From the tails, and from where cells lie between the points.
    spread: Array  # The standard deviation of what one row adds.

    def error(self, rows: Array) -> Array:
        """With the sampling error of that many `rows`."""
        return jnp.sqrt(self.noise**2 + self.unseen**2 + self.spread**2 / rows)


class Moments(NamedTuple):
    """Of the offsets from `center`, in a `unit` in which no power overflows."""

    center: Array
    unit: Array
    offsets: Array  # Of the points.
    mean: Moment
    variance: Moment
    in_tails: Array  # For each side, the variance that a heavy tail would add.
    is_resolved: Array  # Whether the points are fine enough to show the spread.


def moments_of(counted: Counted, found: Distribution, norm: int) -> Moments:
    """A split vote leaves the mean as it is, and adds a variance that is taken out here."""
    grid, shares, tails = counted.grid, found.shares, found.tails
    steps = grid.offsets()
    fullest = steps[jnp.argmax(shares)]
    reached = jnp.abs(steps - fullest)
    span = jnp.max(
        reached,
        where=(shares + jnp.sum(tails.heavy, axis=0) > 0)
        | (steps == grid.low)
        | (steps == grid.high),
        initial=1,
    )
    offsets = jnp.clip((steps - fullest) / span, -1e3, 1e3)
    mean = shares @ offsets
    squares = jnp.square(offsets - mean)

    below, above = beside_points(offsets, shares, found.atoms)
    between = above[:-1] + below[1:]
    # Cells that are spread evenly over a gap, or over its whole numbers, add this (Sheppard).
    gaps = jnp.diff(offsets) ** 2 - jnp.where(found.is_whole, 1 / (span * grid.step) ** 2, 0)
    raw = shares @ squares
    added = jnp.minimum(between @ jnp.maximum(gaps, 0) / 6, 0.75 * raw)
    is_resolved = added < tuning.UNRESOLVED * raw

    def moment(value: Array, influence: Array, further: Array | float) -> Moment:
        own, k = jnp.where(found.measured, influence, 0), jnp.sum(found.measured, dtype=raw.dtype)
        # The counts' errors are independent, but for what is known of their total.
        noise = jnp.maximum(own @ own - jnp.sum(own) ** 2 / (k + counted.total_variance), 0)
        return Moment(
            value,
            tuning.WIDENING[norm] * jnp.sqrt(noise) / found.total,
            jnp.hypot(tails.error(influence) / found.total, further),
            jnp.sqrt(shares @ influence**2),
        )

    return Moments(
        center=grid.origin + grid.step * fullest,
        unit=grid.step * span,
        offsets=offsets,
        mean=moment(mean, offsets - mean, 0.0),
        variance=moment(raw - added, squares - raw, jnp.where(is_resolved, added / 2, raw / 2)),
        in_tails=(tails.heavy - tails.likely) @ squares / found.total,
        is_resolved=is_resolved | (raw == 0),
    )
