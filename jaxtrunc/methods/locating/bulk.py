"""Close in on the bulk of each column.

A histogram of the offsets' exponents is never diluted, whatever the scale. If it shows rows on both
sides of the centre, or in many octaves, it gives the scale. If it shows them all in one place, the
column is far from the centre, and even bins across that place take its turn.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core.tracing import select
from jaxtrunc.estimation import evidence
from jaxtrunc.estimation.evidence import joined, shifted, threshold
from jaxtrunc.methods.locating import tuning
from jaxtrunc.methods.locating.columns import NUMBERS, offsets
from jaxtrunc.privacy.queries.bins import SIDE, Bins

_RUN_LENGTHS = (1, 2, 3, 4, 6, 8, 11, 16, 22, 31)


class Wanted(NamedTuple):
    """What to find, which is fixed while tracing."""

    center: bool = True  # If not, the scale is taken about zero.
    scale: bool = True  # If not, it is one.
    tails: bool = False  # If not, only columns that show a single value get a closer look.
    bulk_only: bool = False  # Whether to ignore clusters far from the main one.


class Bulk(NamedTuple):
    """What has been seen of each column."""

    low: Array
    high: Array
    mean: Array
    scale: Array  # A rough standard deviation. It is zero if only one value has been seen.
    tied: Array  # The part of the cells that are exactly at the centre of their bins.
    is_whole: Array  # Whether they are whole numbers, as far as that was looked for.
    found: Array
    small: Array  # A quarter of the cells that are not tied are about this near the centre.


class Probe(NamedTuple):
    """The next histogram of each column, and what the earlier ones showed."""

    bins: Bins
    bulk: Bulk
    done: Array


class Evidence(NamedTuple):
    """One histogram of each column, in units of its noise."""

    z: Array
    ties: Array
    signal: Array  # The number of cells, which are all somewhere.
    is_whole: Array


def first_probe(ones: Array, is_binary: Array) -> Probe:
    """Exponents about zero, but for the columns that are known to hold 0 or 1."""
    half = is_binary * ones / 2
    bulk = Bulk(0 * ones, 2 * half, half, half, 0 * ones, is_binary, is_binary, jnp.inf * ones)
    return Probe(Bins(half, ones, tuning.OCTAVES * ones), bulk, is_binary)


def absorb(
    probe: Probe,
    seen: Evidence,
    wanted: Wanted,
    norm: int = 2,
    *,
    # A column with this part of its rows in two neighbouring bins has not shown its spread yet.
    # Both sides of a centre that is right hold a half, which is 2.3 standard deviations less.
    concentrated: float = 0.7,
    # The closer look takes in the second of those bins if that has this part of the rows.
    neighbour: float = 0.08,
    # Whole numbers this close together need no closer look.
    few_values: int = 8,
    # A histogram stands if it shows the first part of the rows, and shows them all with the second.
    shown: float = 0.4,
    accounted_for: float = 0.75,
    # Rows that show in a single bin this fine, beside its place, are at one point [tuning].
    fine_bins: float = 0.01,
) -> Probe:
    """Update each column that is not done. Its noise is Laplace if `norm` is 1."""
    bins, is_even = probe.bins, probe.bins.octaves == 0
    ties = jnp.where(seen.ties > threshold(tuning.TIED, norm), seen.ties, 0)
    counts = _believed(seen, ties, is_even, wanted.bulk_only, norm)
    total = jnp.sum(counts, axis=-1) + ties
    masses, tied = counts / _column(jnp.maximum(total, 1)), ties / jnp.maximum(total, 1)
    is_whole = jnp.where(is_even, probe.bulk.is_whole, seen.is_whole & (total > ties))
    ends = _ends(bins, is_whole)

    mean, scale = _moments(bins, masses, wanted.center)
    # The outermost bins hold all that is beyond them, so their place is not known.
    inner = jnp.where(jnp.abs(NUMBERS) < SIDE, masses, 0)
    low, high = _hull(ends, inner > 0, bins.center, ties > 0)
    # Even bins that miss many cells do not narrow the bulk, and only half settle the scale.
    is_partial = is_even & (total < accounted_for * seen.signal)
    earlier = probe.bulk.low, probe.bulk.high, jnp.sqrt(probe.bulk.scale) * jnp.sqrt(scale)
    low, high, scale = select(is_partial, earlier, (low, high, scale))
    small = jnp.where(is_even, probe.bulk.small, _small(bins, masses))
    bulk = Bulk(low, high, mean, scale, tied, is_whole, total > 0, small)
    after = Probe(bins, bulk, bulk.found)

    # Parts of all the cells, since those that did not show are somewhere else.
    parts = counts / _column(jnp.maximum(total, seen.signal))
    if wanted.center:
        pairs = parts + shifted(parts, 1)
        first = jnp.argmax(pairs, axis=-1, keepdims=True) - SIDE
        fullest = (first <= NUMBERS) & (first + 1 >= NUMBERS) & (parts > neighbour)
        is_exact = is_whole & jnp.where(is_even, bins.unit <= 1, high - low <= few_values)
        # A mode that is no round number takes ten more rounds, and noise must not end them.
        is_fine = is_even & (bins.unit < fine_bins * jnp.abs(bins.center))
        is_point = is_fine & (jnp.max(masses, axis=-1) > concentrated)
        zooms = ((jnp.max(pairs, axis=-1) > concentrated) | is_point) & (tied < tuning.MODE)
        zooms &= ~is_exact
        after = select(zooms, _zoomed(after, ends, fullest, seen.signal, wanted), after)

    sizes = parts[..., SIDE + 1 :] + parts[..., SIDE - 1 :: -1]
    beyond, within = sizes[..., -1] > 0.5, (sizes[..., 0] + sizes[..., 1] > 0.5) & ~is_even
    span = jnp.where(beyond, 1, -1) * ~is_even * tuning.OCTAVES * (SIDE - 5)
    unit = _finite(bins.unit * 2.0 ** span.astype(total.dtype))
    elsewhere = probe._replace(bins=Bins(bins.center, unit, 0 * unit + tuning.OCTAVES))
    after = select(beyond | within, elsewhere, after)

    # Even bins that show too little were finer than the column needs.
    is_shown = (total > shown * seen.signal) & (seen.signal > tuning.SEEN)
    return select(probe.done, probe, select(is_shown, after, probe._replace(done=is_even)))


def across(probe: Probe, middle: Array, width: Array, count: Array, least: Array | float) -> Bins:
    """About that `count` of even bins, none narrower than `least` or than whole numbers need."""
    unit = jnp.fmax(width / count, jnp.maximum(least, probe.bulk.is_whole))
    # Multiples of a power of two, so that any float is met exactly in the end.
    unit = _finite(jnp.ldexp(jnp.ones_like(unit), jnp.frexp(unit / 2**0.5)[1]))
    center = jnp.round(middle / unit) * unit
    return Bins(jnp.where(jnp.isfinite(center), center, middle), unit, 0 * unit)


def bins_for(signal: Array, *, fewest_bins: int = 6) -> Array:
    """How many even bins that `signal` can fill: over `k`, it stands `signal / sqrt(k)` high."""
    return jnp.clip(jnp.square(signal / tuning.SURE), fewest_bins, SIDE)


def _believed(
    seen: Evidence,
    ties: Array,
    is_even: Array,
    bulk_only: bool,
    norm: int,
    *,
    # The height that is enough for a run that holds most of the cells, which must be somewhere.
    most_from: float = tuning.LIKELY,
    # The height at which three even bins together vouch for the middle one.
    smooth_from: float = tuning.BESIDE,
    # Each false bin beyond the fullest multiplies the scale, so past these it needs more height.
    free_octaves: int = 0,
) -> Array:
    """The counts of the run of bins that stands highest, its neighbours, and any that are sure."""
    is_even = _column(is_even)
    z = jnp.where((NUMBERS == 0) & ~is_even, 0, seen.z)
    runs, suit_even, suit_exponents = _runs()
    run, height = evidence.strongest_run(
        z, runs, norm, jnp.where(is_even, suit_even, suit_exponents)
    )
    holds_most = (jnp.sum(z, axis=-1, where=run) > seen.signal / 2) & (ties < seen.signal / 2)
    run &= _column(height > jnp.where(holds_most, most_from, tuning.SEEN))
    capped = jnp.minimum(z, tuning.BESIDE)  # Or a spike would vouch for its neighbours.
    is_smooth = is_even & (capped + shifted(capped, 1) + shifted(capped, -1) > 3**0.5 * smooth_from)
    peak = jnp.abs(jnp.argmax(jnp.where(run, z, -jnp.inf), axis=-1, keepdims=True) - SIDE)
    beyond = jnp.where(is_even, 0, jnp.abs(NUMBERS) - peak - free_octaves)
    needed = jnp.where(beyond > 1, threshold(tuning.TIED, norm), tuning.BESIDE)
    believed = joined(run & (beyond <= 0), (z > needed) | is_smooth & (z > 0))
    believed |= (z > threshold(tuning.SURE, norm)) & (not bulk_only)
    return jnp.where(believed, jnp.maximum(z, 0), 0)


@functools.cache
def _runs(*, longest_pair: int = 4) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which bins each has, and whether it is tried among even bins, and among exponents."""
    runs = list(evidence.runs(len(NUMBERS), _RUN_LENGTHS))
    # A column may have both signs.
    pairs = [
        run | run[::-1] for run in runs if not run[: SIDE + 1].any() and run.sum() <= longest_pair
    ]
    masks = np.array(runs + pairs)
    is_pair = np.arange(len(masks)) >= len(runs)
    return masks, ~is_pair, is_pair | (masks.sum(axis=1) <= 6)


def _ends(bins: Bins, is_whole: Array) -> tuple[Array, Array]:
    """Of each bin, or the first and the last whole number in it."""
    places, ratio = offsets(bins), _column(2 ** (bins.octaves / 2))
    half = _column(bins.octaves == 0) / 2
    ends = places / ratio - half, places * ratio + half
    low, high = jnp.minimum(*ends), jnp.maximum(*ends)
    low, high = (_column(bins.center) + _column(bins.unit) * each for each in (low, high))
    # A bin holds the end that is nearer to the centre.
    first = jnp.where(NUMBERS > 0, jnp.ceil(low), jnp.floor(low) + 1)
    last = jnp.maximum(jnp.where(NUMBERS < 0, jnp.floor(high), jnp.ceil(high) - 1), first)
    return jnp.where(_column(is_whole), first, low), jnp.where(_column(is_whole), last, high)


def _small(bins: Bins, masses: Array) -> Array:
    within = jnp.cumsum(masses[..., SIDE + 1 :] + masses[..., SIDE - 1 :: -1], axis=-1)
    reached = within > within[..., -1:] / 4
    return bins.unit * jnp.min(jnp.where(reached, offsets(bins)[..., SIDE + 1 :], jnp.inf), axis=-1)


def _hull(
    ends: tuple[Array, Array], chosen: Array, center: Array, has_center: Array
) -> tuple[Array, Array]:
    has_center |= ~jnp.any(chosen, axis=-1)
    low = jnp.min(ends[0], axis=-1, where=chosen, initial=jnp.inf)
    high = jnp.max(ends[1], axis=-1, where=chosen, initial=-jnp.inf)
    return (
        jnp.where(has_center, jnp.minimum(low, center), low),
        jnp.where(has_center, jnp.maximum(high, center), high),
    )


def _moments(
    bins: Bins,
    masses: Array,
    moves: bool,
    *,
    # Beyond one sd, a Gaussian's root mean square is 1.6, in a bin whose middle is 2.
    outermost_place: float = 0.8,
) -> tuple[Array, Array]:
    """The mean and the standard deviation. The rest of the mass is at the centre."""
    places, is_even = offsets(bins), _column(bins.octaves == 0)
    # The density falls across the outermost octaves, so their rows are nearer than their middle.
    outermost = jnp.max(jnp.abs(NUMBERS) * (masses > 0), axis=-1, keepdims=True)
    places *= jnp.where((jnp.abs(NUMBERS) == outermost) & ~is_even, outermost_place, 1)
    mean = jnp.sum(masses * places, axis=-1) * moves
    squares = jnp.where(is_even, places**2 + 1 / 12, 1.1 * places**2)
    variance = jnp.maximum(jnp.sum(masses * squares, axis=-1) - mean**2, 0)
    return bins.center + mean * bins.unit, jnp.sqrt(variance) * bins.unit


def _zoomed(
    probe: Probe,
    ends: tuple[Array, Array],
    fullest: Array,
    signal: Array,
    wanted: Wanted,
    *,
    # A column that has hidden in one even bin is narrow, and shows in any number of them.
    narrow_bins: float = 2 * SIDE / 1.5,
) -> Probe:
    """Even bins across the `fullest`."""
    bins, no = probe.bins, jnp.zeros_like(probe.done)
    low, high = _hull(ends, fullest, bins.center, no)
    # Even bins may be as fine as a float, and their ends then round.
    size, is_even = jnp.sum(fullest, axis=-1, dtype=low.dtype), bins.octaves == 0
    place = jnp.sum(offsets(bins), axis=-1, where=fullest) / size
    middle = jnp.where(is_even, bins.center + bins.unit * place, low / 2 + high / 2)
    width = jnp.where(is_even, bins.unit * size, high - low)
    count = jnp.maximum(bins_for(signal), jnp.where(is_even & (size == 1), narrow_bins, 0))
    bulk = probe.bulk._replace(low=low, high=high, mean=middle, scale=width / 4)
    # With a known scale, the centre is needed only to within that.
    is_near = (jnp.where(is_even, bins.unit, width) <= 4) & (not wanted.scale)
    closer = Probe(across(probe, middle, width, count, 2 * (not wanted.scale)), bulk, no)
    return select(is_near, probe, closer)


def _column(values: Array) -> Array:
    return values[..., None]


def _finite(unit: Array) -> Array:
    info = jnp.finfo(unit.dtype)
    return jnp.clip(unit, float(info.tiny) * 2.0**32, float(info.max) / 2.0**32)
