"""Close in on the bulk of each column.

A histogram of the offsets' exponents is never diluted, whatever the scale. If it shows rows on both
sides of the centre, or in many octaves, it gives the scale. If it shows them all in one place, the
column is far from the centre, and even bins across that place give a better one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.tracing import select
from jaxtrunc.methods.locating import tuning
from jaxtrunc.methods.locating.columns import NUMBERS, at, offsets, shifted
from jaxtrunc.privacy.queries.cell_counts import SIDE, Bins, CellCounts


class Probe(NamedTuple):
    """The next histogram of each column, and what the last one showed."""

    center: Array
    unit: Array
    even: Array  # Whether its bins are even, and not by exponent.
    zooms: Array  # How many even histograms in a row have shown one place.
    scale: Array
    has_mode: Array
    seen: Array
    done: Array

    def bins(self) -> Bins:
        """For the columns that are not done."""
        octaves = jnp.where(self.even, 0, tuning.OCTAVES).astype(self.unit.dtype)
        quiet = jnp.where(self.done, jnp.inf, -jnp.ones_like(self.unit))
        crowd = jnp.maximum(jnp.sum(~self.done), 1).astype(self.unit.dtype)
        return Bins(self.center, self.unit, octaves, quiet, crowd)


def absorb(
    probe: Probe,
    counts: CellCounts,
    rows: Array,
    *,
    moves: bool,
    scale_known: bool,
    bulk_only: bool,
) -> Probe:
    """Update each column from its histogram of about that many usable `rows`.

    Unless the centre `moves`, the scale is taken about it. With `bulk_only`, clusters far from the
    main one do not count toward the scale.
    """
    bins, signal = probe.bins(), rows / counts.sigma
    z, ties = counts.bins / counts.sigma, counts.ties / counts.sigma
    z = z.at[:, SIDE].set(jnp.where(probe.even, z[:, SIDE] + ties, 0))
    places = offsets(bins)

    pairs = z + shifted(z, 1)
    first = jnp.argmax(pairs, axis=1)
    top = first + (at(z, first + 1) > at(z, first))
    peak, pair = at(z, top), at(pairs, first)
    clear = jnp.maximum(peak, pair / 2**0.5) > tuning.SEEN
    concentrated = clear & (pair > tuning.CONCENTRATED * signal)
    one_value = (ties > tuning.SEEN) & (ties > signal / 2)

    mean, scale, seen = _by_exponent(z, ties, places, moves, bulk_only)
    shift = jnp.where(one_value, 0, mean) * probe.unit
    resolved = probe._replace(center=probe.center + shift, scale=scale * probe.unit)
    resolved = resolved._replace(seen=seen | one_value, done=seen | one_value, has_mode=one_value)

    # The bulk may lie beyond the outermost or the innermost exponents.
    sizes = z[:, SIDE + 1 :] + z[:, SIDE - 1 :: -1]
    beyond = jnp.sum(sizes[:, -2:], axis=1) > signal / 2
    within = jnp.sum(sizes[:, :2], axis=1) > signal / 2
    span = jnp.where(beyond, 1, -1) * tuning.OCTAVES * (SIDE - 5)
    respanned = probe._replace(unit=_finite(probe.unit * 2.0 ** span.astype(z.dtype)))

    after = resolved
    if moves:
        zoomed = _zoomed(probe, z, places, first, top, signal, scale_known)
        # Even bins that show no one place are finer than the spread, so their middle will do.
        middle = probe.center + probe.unit * _densest(z, top, peak > signal / 2)
        centred = probe._replace(center=middle, even=~probe.even, zooms=0 * probe.zooms)
        centred = centred._replace(done=probe.done | scale_known)
        after = select(probe.even & ~one_value, centred, after)
        after = select(concentrated & ~one_value, zoomed, after)
    after = select((beyond | within) & ~probe.even & ~one_value, respanned, after)
    return select(probe.done, probe, after)


def _by_exponent(
    z: Array, ties: Array, places: Array, moves: bool, bulk_only: bool
) -> tuple[Array, Array, Array]:
    """The mean and the spread of the bins that can be believed, and whether there is a bulk."""
    both = z + z[:, ::-1]
    outward = jnp.where(NUMBERS < 0, shifted(z, -1), shifted(z, 1))
    near = z + outward
    scores = jnp.stack([z, near / 2**0.5, both / 2**0.5, (near + near[:, ::-1]) / 2]).max(axis=0)
    best = jnp.argmax(jnp.where(NUMBERS == 0, 0, scores), axis=1)
    seen = at(scores, best) > tuning.SEEN
    steps = jnp.abs(NUMBERS) - jnp.abs(best - SIDE)[:, None]
    beside = seen[:, None] & (steps >= -2) & (steps <= 1)
    sure = (z > tuning.SURE) & ((steps <= 2) | (not bulk_only))
    believed = (z > tuning.BESIDE) & beside | sure
    mass = jnp.where(believed, z, 0)
    total = jnp.sum(mass, axis=1) + jnp.where(ties > tuning.BESIDE, ties, 0)
    mass /= jnp.maximum(total, 1)[:, None]
    # The density falls across the outermost bin, so its rows are nearer than its middle.
    outermost = jnp.max(jnp.where(believed, jnp.abs(NUMBERS), 0), axis=1, keepdims=True)
    places *= jnp.where(jnp.abs(NUMBERS) == outermost, tuning.OUTERMOST_PLACE, 1)
    mean = jnp.sum(mass * places, axis=1) * moves
    variance = jnp.sum(mass * (places**2 * 1.1), axis=1) - mean**2
    return mean, jnp.sqrt(jnp.maximum(variance, 0)), seen


def _zoomed(
    probe: Probe,
    z: Array,
    places: Array,
    first: Array,
    top: Array,
    signal: Array,
    scale_known: bool,
) -> Probe:
    """Even bins across the fullest bin, and across its neighbour if that is not empty."""
    other = 2 * first + 1 - top
    other = jnp.where(at(z, other) > jnp.maximum(tuning.BESIDE, signal / 20), other, top)
    ends = at(places, top), at(places, other)
    low, high = jnp.minimum(*ends), jnp.maximum(*ends)
    ratio = 2.0 ** (tuning.OCTAVES / 2)
    low = jnp.where(probe.even, low - 0.75, jnp.minimum(low * ratio, low / ratio))
    high = jnp.where(probe.even, high + 0.75, jnp.maximum(high * ratio, high / ratio))
    width = (high - low) * probe.unit
    # A spread across `k` bins stands `signal / sqrt(k)` high. One that has hidden twice is narrow.
    across = jnp.where(probe.zooms > 0, 2 * SIDE - 4, jnp.clip(signal**2 / 12, 8, 2 * SIDE - 4))
    unit = jnp.fmax(width / across, 2 * scale_known * jnp.ones_like(width))
    # Multiples of a power of two, so that whole numbers are met exactly.
    unit = _finite(jnp.ldexp(jnp.ones_like(unit), jnp.frexp(unit)[1]))
    center = (
        probe.center
        + jnp.where(probe.even & (other == top), ends[0], (low + high) / 2) * probe.unit
    )
    done = scale_known & (jnp.where(probe.even, probe.unit, width) <= 4)
    rounded = jnp.round(center / unit) * unit
    center = jnp.where(done | ~jnp.isfinite(rounded), center, rounded)
    yes = jnp.ones_like(done)
    return Probe(center, unit, yes, probe.zooms + probe.even, width / 3, ~yes, yes, done)


def _densest(z: Array, top: Array, has_spike: Array) -> Array:
    """The middle of the run of even bins that stands highest above its noise."""
    below = jnp.cumulative_sum(z, axis=1, include_initial=True)
    scores, middles = [], []
    for length in (2, 4, 7, 12, 20, 32):
        scores.append((below[:, length:] - below[:, :-length]) / length**0.5)
        middles.append(NUMBERS[: len(NUMBERS) - length + 1] + (length - 1) // 2)
    best = jnp.argmax(jnp.concatenate(scores, axis=1), axis=1)
    return jnp.where(has_spike, top - SIDE, jnp.concatenate(middles)[best]).astype(z.dtype)


def _finite(unit: Array) -> Array:
    info = jnp.finfo(unit.dtype)
    return jnp.clip(unit, float(info.tiny) * 2.0**32, float(info.max) / 2.0**32)
