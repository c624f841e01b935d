"""Which points of one column's histogram hold cells. Counts are in units of their noise."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc.estimation import evidence
from jaxtrunc.estimation.evidence import joined, shifted, threshold
from jaxtrunc.estimation.hidden_tail import WINDOW
from jaxtrunc.methods.describing import tuning
from jaxtrunc.privacy.queries.grid import POINTS, Grid

SIDES = np.array([[-1], [1]], np.int32)
_PLACES = np.arange(POINTS, dtype=np.int32)


class Counted(NamedTuple):
    """What is known of one column."""

    z: Array  # At each point.
    total: Array  # Of its present cells, as known apart from those...
    total_variance: Array  # ...and how well.
    grid: Grid
    is_whole: Array  # As far as locating could tell...
    has_mode: Array  # ...and whether many cells are exactly at the grid's origin.

    @property
    def is_lone(self) -> Array:
        """Whether locating saw no more than one value."""
        return self.grid.density == 1

    def points(self) -> Array:
        """In the column's own units."""
        return self.grid.origin + self.grid.step * self.grid.offsets()

    def is_fractional(self) -> Array:
        """Which points would get no votes from whole numbers."""
        return (self.grid.step < 1) & (self.points() != jnp.round(self.points()))

    def usual_step(self) -> Array:
        """How far from a lone value others are taken to be: as in a binary column, or at zero."""
        size = jnp.abs(self.grid.origin)
        return jnp.where((size == jnp.round(size)) & (size < 2**20), 1, size)


def for_each_column(function: Callable) -> Callable:
    """Of arguments with first axes of groups and columns."""
    return jax.vmap(jax.vmap(function))


class Support(NamedTuple):
    """Of one column."""

    measured: Array  # Whether each point's own count is kept.
    ends: Array  # The places after which the lower tail and the upper one start.
    is_whole: Array


def support_of(counted: Counted, norm: int) -> Support:
    """The points that plainly hold cells, and those among them."""
    z, offsets = counted.z, counted.grid.offsets()
    core = (offsets >= counted.grid.low) & (offsets <= counted.grid.high)
    beside, starts = _beside_a_lone_value(counted, core, norm)
    bulk = _bulk(counted, core, norm)
    clear, before = (jnp.where(counted.is_lone, each, bulk) for each in (core | beside, starts))
    ends = jnp.max(SIDES * _PLACES, axis=1, where=before, initial=-POINTS) * SIDES[:, 0]
    # A false point does more harm the farther out it is, and there are more places for one.
    is_near = (ends[0] - WINDOW / 2 <= _PLACES) & (ends[1] + WINDOW / 2 >= _PLACES)
    near, far = (threshold(each, norm) for each in tuning.APART)
    is_sure = (z > far) | is_near & (z > near)
    measured = clear | joined(is_sure & ~clear, z > tuning.BESIDE)

    def hold_nothing(chosen: Array, sigmas: float) -> Array:
        return jnp.sum(z, where=chosen) <= sigmas * jnp.sqrt(jnp.sum(chosen, dtype=z.dtype))

    # A discrete column leaves points empty, whose noise would otherwise count.
    halves = (core | measured) & counted.is_fractional()
    is_whole = counted.is_whole & hold_nothing(halves, threshold(tuning.CLEAR, norm))
    measured &= ~(is_whole & halves)
    faint = measured & (z < tuning.BESIDE)
    is_sparse = hold_nothing(faint, tuning.EMPTY) & (jnp.sum(faint) > 1)
    is_sparse &= jnp.sum(z, where=measured & ~faint) > tuning.NEARLY_ALL * counted.total
    measured &= ~(
        is_sparse & (z < threshold(tuning.CLEAR, norm)) & (faint | _is_alone(measured & ~faint))
    )
    return Support(measured, ends, is_whole)


def _is_alone(chosen: Array) -> Array:
    return chosen & ~(
        shifted(chosen, 1) | shifted(chosen, -1) | shifted(chosen, 2) | shifted(chosen, -2)
    )


def _bulk(counted: Counted, core: Array, norm: int) -> Array:
    """The core and what plainly goes on from it. Faint counts at its ends are left to the tails."""
    z, offsets = counted.z, counted.grid.offsets()
    stands = z > threshold(tuning.CLEAR, norm)
    is_lower = offsets < offsets[jnp.argmax(jnp.where(core, z, -jnp.inf))]
    # The cap keeps a tall count far away from vouching for the gap before it.
    surplus = jnp.minimum(z, tuning.CLEAR) - tuning.FAINT
    surplus = jnp.where(counted.is_whole & counted.is_fractional(), 0, surplus)
    stands |= jnp.where(is_lower, _starts_a_run(surplus[::-1])[::-1], _starts_a_run(surplus))
    clear = joined(core, stands | jnp.where(is_lower, shifted(stands, -1), shifted(stands, 1)))
    fullest = z == jnp.max(z, where=core, initial=-jnp.inf)
    held = (clear & (stands | fullest)).astype(jnp.int32)
    return clear & (lax.cummax(held) * lax.cummax(held, reverse=True) > 0)


def _starts_a_run(surplus: Array) -> Array:
    """Whether the counts from each on stand out together, as in a CUSUM test."""
    sums = jnp.cumsum(surplus)
    return lax.cummax(sums, reverse=True) - (sums - surplus) > tuning.RUN


def _beside_a_lone_value(counted: Counted, core: Array, norm: int) -> tuple[Array, Array]:
    """The run of other values, which may be anywhere, and for each side what precedes its tail."""
    z, offsets = jnp.where(core, 0, counted.z), counted.grid.offsets()
    run, height = evidence.strongest_run(z, evidence.runs(POINTS, (1, 2, 3, 4, 6)), norm)
    distances = jnp.abs(offsets) * counted.grid.step / counted.usual_step()
    is_nearer = distances < 0.75
    # If the lone value lacks cells, others exist, and a run that could be they needs less height.
    lacking = counted.total - jnp.sum(counted.z, where=core)
    could_be = (lacking > tuning.CLEAR) & (jnp.sum(z, where=run) < 2 * lacking)
    octaves = jnp.abs(jnp.log2(jnp.max(distances, where=run, initial=0)))
    could_be &= height > tuning.LACKING + tuning.SIGMAS_PER_OCTAVE * octaves
    is_sure = height > tuning.APART[1]
    # The place of a binary column's other value is known, so one count there needs less still.
    is_next = ~is_nearer & (shifted(is_nearer, 1) | shifted(is_nearer, -1))
    other = is_next & (z > threshold(tuning.CLEAR, norm))
    run &= jnp.where(
        jnp.any(other),
        is_sure & (z > tuning.BESIDE),
        is_sure | could_be,
    )
    run |= other
    run = joined(run, z > threshold(tuning.CLEAR, norm))
    shows = jnp.any(run & (SIDES * offsets > 0) & (~is_nearer | is_sure), axis=1, keepdims=True)
    return run, jnp.where(shows, core | run, is_nearer)
