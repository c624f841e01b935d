"""The means and the variances again, as sums of clipped cells, to correct the histogram's.

A histogram's noise adds up over its points, and it cannot see a thin tail. A sum has neither
fault, and the histogram shows where to clip it.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.tracing import select
from jaxtrunc.estimation.hidden_tail import Tail
from jaxtrunc.methods.describing import tuning
from jaxtrunc.methods.describing.denoising import Distribution
from jaxtrunc.methods.describing.moments import Moment, Moments, error_of, moments_at
from jaxtrunc.methods.describing.support import SIDES, Counted, for_each_column
from jaxtrunc.methods.describing.tails import TailError
from jaxtrunc.privacy.accounting.account import Account, Noisy
from jaxtrunc.privacy.queries.column_queries import bounded_sum
from jaxtrunc.privacy.rows.grouped import Grouped

# For `t` from -1 to 1, the pair `t` and `1 - t^2` times this has a norm of at most one. So the
# second comes free with the first.
_ARCH = {1: 0.5, 2: 1.0}


class _Clipped(NamedTuple):
    """What the histogram says of a column's cells once they are clipped."""

    middle: Array
    half: Array
    mean: Moment
    variance: Moment

    def expected(self, norm: int) -> Array:
        """The mean of the pair that is summed."""
        t = jnp.clip((self.mean.value - self.middle) / self.half, -1, 1)
        arch = jnp.maximum(1 - t**2 - self.variance.value / self.half**2, 0)
        return jnp.stack([t, _ARCH[norm] * arch], axis=-1)


def direct_part(signal: Array, means_only: bool, norm: int) -> Array:
    """Of what is left, if all of that would give a histogram this `signal`."""
    if means_only:
        return jnp.where(signal < tuning.SIGNAL_FOR_TAILS, *tuning.FOR_MEANS_ALONE)
    return tuning.MOST_FOR_SUMS[norm] * jnp.clip(1 - (tuning.SIGNAL_FOR_SUMS / signal) ** 2, 0, 1)


def with_sums(
    account: Account,
    table: Grouped,
    sizes: Noisy,
    counted: Counted,
    found: Distribution,
    moments: Moments,
    cells: Array,
) -> Moments:
    """Spend what is left. The last four have axes of groups and columns, and `cells` is a count."""
    norm = account.norm
    gain = table.shape[1] ** (-1 / norm)
    cost = account.sigma_for(1 / gain, account.remaining) / cells
    clipped = for_each_column(_clipped)(counted, found, moments, cost)
    expected = clipped.expected(norm)
    in_own_units = moments.center + moments.unit * clipped.middle, moments.unit * clipped.half

    def pairs(block: Array, of_group: Any) -> Array:
        middle, half = of_group(in_own_units)
        t = jnp.clip((block - middle) / half, -1, 1)
        t = jnp.where(jnp.isfinite(block), t, jnp.nan)
        return jnp.hstack([t, _ARCH[norm] * (1 - t**2)])

    def filled(means: Array, of_group: Any) -> Array:
        # A missing cell stands at what is expected, so that the number of cells hardly matters.
        stand_in = of_group(expected.mT.reshape(len(expected), -1))
        return gain * jnp.where(jnp.isnan(means), stand_in, means)

    about = None
    if table.rows.is_weighted and table.groups is None:  # Then the noise in the size drops out.
        about, sizes = gain * expected.mT.ravel(), Noisy(0 * sizes.value, 0 * sizes.sigma)
    shown = table.averaged(pairs, filled)
    (total, sigma), _ = bounded_sum(account, shown, account.remaining, about)
    total = total.reshape(len(total), 2, -1).mT / gain
    surplus = Noisy(
        (total - sizes.value[:, None, None] * expected) / cells[..., None],
        jnp.hypot(tuning.WIDENING[norm] * sigma / gain, sizes.sigma * expected) / cells[..., None],
    )
    return for_each_column(functools.partial(_corrected, norm=norm))(
        counted, found, moments, clipped, surplus
    )


def _corrected(
    counted: Counted,
    found: Distribution,
    moments: Moments,
    clipped: _Clipped,
    surplus: Noisy,
    norm: int,
) -> Moments:
    """By the `surplus` of the pair's mean over what was expected."""
    half, t = clipped.half, clipped.expected(norm)[0]
    slopes = jnp.array([[half, 0], [-2 * t * half**2, -(half**2) / _ARCH[norm]]])
    surprises, noises = slopes @ surplus.value, jnp.linalg.norm(slopes * surplus.sigma, axis=1)

    applies = (moments.variance.value > 0) & jnp.all(jnp.isfinite(noises) & (noises > 0))

    def corrected(whole: Moment, part: Moment, which: int, of_tail: TailError) -> Moment:
        surprise, noise = surprises[which], noises[which]
        doubt = error_of(part, counted, found, norm, of_tail) ** 2
        # A plain surprise shows that the histogram was less sure than it seemed.
        doubt = jnp.maximum(doubt, (surprise / tuning.CLEAR) ** 2 - noise**2)
        weight = doubt / (doubt + noise**2)
        both = Moment(
            whole.value + weight * surprise,
            whole.influence - weight * part.influence,
            whole.between - weight * part.between,
            weight * noise,
            whole.spread,
        )
        return select(applies, both, whole)

    mean = corrected(moments.mean, clipped.mean, 0, Tail.error)
    # Rare tails rule a variance's error, and to heed them would bring in much noise for nothing.
    variance = corrected(moments.variance, clipped.variance, 1, Tail.typical_error)
    # Noise must not leave a column that varies with no variance.
    variance = variance._replace(value=jnp.maximum(variance.value, moments.variance.value / 4))
    seen = jnp.where(found.shares > 0, moments.offsets, jnp.nan)
    mean = mean._replace(value=jnp.clip(mean.value, jnp.nanmin(seen), jnp.nanmax(seen)))
    value = clipped.middle + jnp.clip(surprises[0], -half, half)
    error = jnp.hypot(noises[0], tuning.CUT_UNSEEN * half)
    alone = Moment(value, 0 * moments.offsets, 0 * half, error, half / 2)
    return moments._replace(mean=select(found.found, mean, alone), variance=variance)


def _clipped(counted: Counted, found: Distribution, moments: Moments, cost: Array) -> _Clipped:
    limits = _best_limits(counted, found, moments, cost), _ends_of_bulk(counted, moments, cost)
    low, high = jnp.where(found.found, *limits)
    middle, half = (low + high) / 2, jnp.maximum((high - low) / 2, 1e-15)
    mean, variance, _ = moments_at(jnp.clip(moments.offsets, low, high), moments.unit, found)
    mean = mean._replace(value=jnp.where(found.found, mean.value, middle))
    return _Clipped(middle, half, mean, variance)


def _best_limits(counted: Counted, found: Distribution, moments: Moments, cost: Array) -> Array:
    """For the mean, if the noise is `cost` times their distance. The histogram has the rest."""
    grid, steps, mean = counted.grid, counted.grid.offsets(), moments.mean.value

    def inwards(table: Array) -> Array:
        """For each side, from its outermost point."""
        return jnp.stack([table, table[::-1]])

    distance = SIDES * inwards(moments.offsets - mean)
    core = inwards(found.measured & (steps >= grid.low) & (steps <= grid.high))
    inner = jnp.max(distance, axis=1, where=core, initial=0, keepdims=True)
    likely, heavy = jnp.sum(found.tails.likely, axis=0), jnp.sum(found.tails.heavy, axis=0)
    unseen = likely + tuning.OF_A_HEAVY_TAIL * (heavy - likely)
    powers = jnp.stack([jnp.ones_like(distance), distance, distance**2])
    kept, feared = (
        jnp.cumsum(powers * inwards(each), axis=-1) for each in (found.measured, unseen)
    )
    noise = kept[2] - 2 * distance * kept[1] + distance**2 * kept[0]
    bias = feared[1] - distance * feared[0]
    errors = (cost * found.total * (distance + inner[::-1])) ** 2 + noise + bias**2
    best = jnp.argmin(jnp.where(distance >= inner, errors, jnp.inf), axis=1)
    return inwards(moments.offsets)[jnp.arange(2), best]


def _ends_of_bulk(counted: Counted, moments: Moments, cost: Array) -> Array:
    """As locating saw it, or a little wider where that is cheap."""
    grid, steps = counted.grid, counted.grid.offsets()
    pad = grid.stride * (cost < tuning.CHEAP)
    # A column that starts at zero has its tail on the other side.
    from_zero = grid.origin + grid.step * grid.low == 0
    inside = (steps >= grid.low - pad * ~from_zero) & (steps <= grid.high + pad * (1 + from_zero))
    offsets = jnp.where(inside, moments.offsets, jnp.nan)
    return jnp.stack([jnp.nanmin(offsets), jnp.nanmax(offsets)])
