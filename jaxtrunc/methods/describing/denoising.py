"""From one column's noisy counts to its distribution. Counts are in units of their noise."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc.estimation.evidence import shifted
from jaxtrunc.estimation.hidden_tail import WINDOW, Tail, weighed
from jaxtrunc.estimation.tuning import ABRUPT
from jaxtrunc.methods.describing import tuning
from jaxtrunc.methods.describing.simplex import onto_simplex
from jaxtrunc.methods.describing.support import SIDES, Counted, Support, support_of
from jaxtrunc.privacy.queries.grid import POINTS


class Tails(NamedTuple):
    """What may lie beyond the measured points. Each field has the lower side, and the upper."""

    posterior: Tail
    places: Array  # Of its window's bins among the points.
    likely: Array  # Counts at all the points...
    heavy: Array  # ...and those of a heavy tail.

    def error(self, weights: Array) -> Array:
        """The standard error of `likely @ weights`, for both sides together."""
        return jnp.linalg.norm(jax.vmap(Tail.error)(self.posterior, weights[self.places]))

    def goes_on(self) -> Array:
        """Whether there may well be one."""
        return jax.vmap(Tail.chance)(self.posterior) > tuning.MAY_GO_ON


class Distribution(NamedTuple):
    """Of one column. Arrays have an entry for each point, and shares add up to one."""

    shares: Array
    atoms: Array  # The part of each that is exactly on its point.
    measured: Array  # Whether a share is its own noisy count, and not a tail's or zero.
    tails: Tails
    total: Array
    unexplained: Array  # The standard errors by which the counts fall short of the total.
    is_whole: Array
    found: Array


def denoised(counted: Counted, norm: int) -> Distribution:
    """Keep the counts that stand for cells, and weigh what may lie beyond them."""
    support = support_of(counted, norm)
    z, measured = counted.z, support.measured
    k, seen = jnp.sum(measured, dtype=z.dtype), jnp.sum(z, where=measured)
    short, variance = counted.total - seen, k + counted.total_variance
    tails = _hidden_tails(counted, support, short, variance, norm)
    hidden = jnp.sum(tails.likely)
    # The total is known twice, and each is weighed by its precision.
    total = counted.total - (short - hidden) * counted.total_variance / variance
    total = jnp.fmax(total, 1.1 * hidden + 1e-3)
    shares = onto_simplex(z / total, measured, 1 - hidden / total)
    shares += jnp.sum(tails.likely, axis=0) / total
    atoms, is_whole = _atoms(counted, shares, support.is_whole)
    found = (seen > tuning.LEAST_SEEN * counted.total) & (seen > tuning.APART[0] * jnp.sqrt(k))
    unexplained = (short - hidden) / jnp.sqrt(variance)
    return Distribution(shares, atoms, measured, tails, total, unexplained, is_whole, found)


def _atoms(counted: Counted, shares: Array, is_whole: Array) -> tuple[Array, Array]:
    """Whole numbers that each have a point, and a value that many cells share."""
    points, origin = counted.points(), counted.grid.origin
    # Beside a lone whole number, others that start just one away are taken to be whole too.
    others = (shares > 0) & (points != origin)
    nearest = jnp.min(jnp.abs(points - origin), where=others, initial=jnp.inf)
    is_whole |= counted.is_lone & (nearest == 1) & (origin == jnp.round(origin))
    gaps = jnp.maximum(shifted(points, 1) - points, points - shifted(points, -1))
    # The cells near a mode vote for it about as much as for its neighbours.
    at_mode = jnp.maximum(shares - shifted(shares, 1) - shifted(shares, -1), 0)
    at_mode *= counted.has_mode & (counted.grid.offsets() == 0)
    return jnp.where(is_whole & (gaps <= 1), shares, at_mode), is_whole


def _hidden_tails(
    counted: Counted, support: Support, short: Array, variance: Array, norm: int
) -> Tails:
    """Of both sides, which share the cells by which the measured points fall `short`."""
    z, points, (measured, ends, is_whole) = counted.z, counted.points(), support
    windows = ends[:, None] + SIDES * jnp.arange(1, WINDOW + 1, dtype=jnp.int32)
    places = jnp.clip(windows, 0, POINTS - 1)
    is_open = ~measured & jnp.isfinite(points) & (~is_whole | (points == jnp.round(points)))
    is_open &= (points >= 0) | jnp.any(measured & (points < 0))  # Nothing hides across zero.
    # Two values are probably all there is, however faint the second.
    last = jnp.where(jnp.sum(measured) == 2, jnp.inf, z[ends])
    # A lone value with nothing beside it does not fade, so a tail has about even odds.
    last = jnp.where(counted.is_lone & ~measured[ends], 0.8 * ABRUPT, last)
    sides = jax.vmap(functools.partial(weighed, norm=norm))(
        z[places], last, is_open[places] & (places == windows)
    )
    leverages = _leverages(counted, measured)
    # A column that has faded while its last points hold little of the variance is not heavy.
    lightness = jnp.clip(tuning.HEAVY_END / leverages[places[:, 1]], 1, tuning.LIGHTEST)
    lightness = jnp.where(counted.is_lone, 1, lightness)
    sides = jax.vmap(Tail.given_leverage)(sides, leverages[places], lightness)
    means, variances = jax.vmap(Tail.total)(sides)
    sides = jax.vmap(Tail.given_total)(sides, short - means[::-1], variance + variances[::-1])

    def at_points(counts: Array) -> Array:
        return jnp.zeros((2, POINTS), counts.dtype).at[jnp.arange(2)[:, None], places].add(counts)

    likely, heavy = (at_points(jax.vmap(read)(sides)) for read in (Tail.likely, Tail.heavy))
    # Only beside a whole number is there a likely place for values that do not show.
    likely *= (jnp.sum(measured) > 1) | ~counted.is_lone | (counted.usual_step() == 1)
    return Tails(sides, places, likely, heavy)


def _leverages(counted: Counted, measured: Array) -> Array:
    """The part by which a count of one at each point would raise the measured points' variance."""
    steps, counts = counted.grid.offsets(), jnp.where(measured, jnp.maximum(counted.z, 0), 0)
    least = jnp.where(counted.is_lone, counted.usual_step() / counted.grid.step, 1)
    span = jnp.max(jnp.abs(steps), where=measured, initial=0) + least
    offsets = jnp.clip(steps / span, -1e9, 1e9)
    squares = jnp.square(offsets - counts @ offsets / jnp.maximum(jnp.sum(counts), 1e-3))
    return squares / (counts @ squares + tuning.LEAST_SPREAD * jnp.square(least / span))
