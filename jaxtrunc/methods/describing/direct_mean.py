"""The means again, as sums of clipped cells. Where nothing else is asked, that has less noise."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc.methods.describing import tuning
from jaxtrunc.methods.describing.denoising import Distribution
from jaxtrunc.methods.describing.moments import Moment, Moments
from jaxtrunc.methods.describing.support import Counted
from jaxtrunc.privacy.accounting.account import Account, Noisy
from jaxtrunc.privacy.queries.column_queries import bounded_sum
from jaxtrunc.privacy.rows.grouped import Grouped


def direct_part(signal: Array) -> Array:
    """Of what is left, if all of that would give a histogram this `signal`."""
    return jnp.where(signal < tuning.SIGNAL_FOR_TAILS, *tuning.DIRECT_PARTS)


def summed_means(
    account: Account,
    table: Grouped,
    sizes: Noisy,
    counted: Counted,
    found: Distribution,
    moments: Moments,
    cells: Array,
) -> Moment:
    """Spend what is left. The last four have axes of groups and columns, and `cells` is a count."""
    norm, rough = account.norm, moments.mean
    gain = table.shape[1] ** (-1 / norm)
    cost = account.sigma_for(1 / gain, account.remaining) / cells
    low, high, lost = jax.vmap(jax.vmap(_limits))(counted, found, moments, cost)
    middle, half = (low + high) / 2, jnp.maximum((high - low) / 2, 1e-6)
    # A missing cell stands at the rough mean, so that the number of cells hardly matters.
    anchor = jnp.where(found.found, jnp.clip(rough.value, low, high), middle)

    def scaled(block: Array, of_group: Any) -> Array:
        center, unit, own = of_group((moments.center, moments.unit, (low, high, middle, half)))
        values = (jnp.clip((block - center) / unit, *own[:2]) - own[2]) / own[3]
        stand_in = of_group((anchor - middle) / half)
        return gain * jnp.where(jnp.isfinite(block), values, stand_in)

    (total, sigma), _ = bounded_sum(account, table.averaged(scaled, jnp.asarray), account.remaining)
    value = anchor + (total * half / gain - sizes.value[:, None] * (anchor - middle)) / cells
    noise = jnp.hypot(sigma * half / gain, sizes.sigma * (anchor - middle)) / cells
    lost = jnp.where(found.found, lost, tuning.CUT_UNSEEN * half)
    spread = jnp.where(found.found, rough.spread, half / 2)
    return Moment(jnp.clip(value, low, high), tuning.WIDENING[norm] * noise, lost, spread)


def _limits(
    counted: Counted, found: Distribution, moments: Moments, cost: Array
) -> tuple[Array, Array, Array]:
    """The two that minimise the mean squared error, and what they may cut from the mean.

    The noise is `cost` times their distance. If the histogram shows nothing, they are the ends of
    what locating saw, or a little wider where that is cheap.
    """
    offsets, grid, steps = moments.offsets, counted.grid, counted.grid.offsets()
    extra = jnp.sum(found.tails.heavy - found.tails.likely, axis=0) / found.total
    feared = jnp.maximum(found.shares + tuning.OF_A_HEAVY_TAIL * extra, 0)
    side = jnp.asarray([-1, 1], offsets.dtype)[:, None]
    distance = side * (offsets - moments.mean.value)
    beyond = jnp.maximum(distance[:, None] - distance[..., None], 0)
    pad = grid.stride * (~found.found & (cost < tuning.CHEAP))
    # A column that starts at zero has its tail on the other side.
    from_zero = grid.origin + grid.step * grid.low == 0
    low, high = grid.low - pad * ~from_zero, grid.high + pad * (1 + from_zero)
    core = (steps >= low) & (steps <= high) & (found.measured | ~found.found)
    inner = jnp.max(distance, axis=1, where=core, initial=-jnp.inf, keepdims=True)
    inner = jnp.where(found.found, jnp.maximum(inner, 0), inner)
    errors = jnp.where(
        found.found, jnp.hypot(cost * (distance + inner[::-1]), beyond @ feared), distance
    )
    best = jnp.argmin(jnp.where(distance >= inner, errors, jnp.inf), axis=1)
    cut = side[:, 0] @ beyond[jnp.arange(2), best]
    lost = jnp.hypot(cut @ found.shares, found.tails.error(cut) / found.total)
    return offsets[best[0]], offsets[best[1]], lost
