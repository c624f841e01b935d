"""The tails and the rare values of each column.

Only cells far from the centre vote. A row has few of those, so this histogram has far less noise
than one of every cell, most of all on a wide table.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxtrunc.estimation.evidence import joined
from jaxtrunc.methods.locating import tuning
from jaxtrunc.methods.locating.columns import NUMBERS, Location, offsets
from jaxtrunc.privacy.queries.bins import SIDE, Bins
from jaxtrunc.privacy.queries.cell_counts import CellCounts, Voters

# The height that a rare value of a flag's size needs. A constant column shows a false one in about
# 2% of fits, which only widens its interval.
_RARE = 3.0
# The outskirts start this many scales out, where a Gaussian has one row in a hundred.
_OUTSKIRTS = 2.5

# From where the outskirts start, the bins' unit is this many bins out.
_BINS_TO_UNIT = (SIDE + 1) // 2 - 0.5


def bins_for(location: Location) -> Bins:
    """Octaves beyond the bulk, or if a column has no spread yet, every exponent."""
    spread, start = location.scale > 0, _OUTSKIRTS * location.scale
    # Single octaves would end before the values that lie around a bulk this narrow.
    is_point = start * 2.0 ** (SIDE - 4) < jnp.abs(location.center)
    octaves = jnp.where(spread & ~is_point, 1, tuning.OCTAVES).astype(start.dtype)
    unit = jnp.where(spread, start * 2 ** (octaves * _BINS_TO_UNIT), usual_step(location.center))
    return Bins(location.center, unit, octaves)


def voters_for(location: Location, asked: Array) -> Voters:
    """The cells beyond the bulk, in the columns that are `asked`."""
    crowd = jnp.maximum(jnp.sum(asked, dtype=location.scale.dtype) / tuning.COLUMNS_PER_FAR_CELL, 1)
    return Voters(jnp.where(asked, _OUTSKIRTS * location.scale, jnp.inf), crowd)


def usual_step(center: Array) -> Array:
    """How far values that were not seen are taken to be: as in a flag, or a code for none."""
    return jnp.maximum(jnp.abs(center), 1)


def absorb(
    location: Location,
    asked: Array,
    counts: CellCounts,
    rows: Array,
    bulk_only: bool,
    *,
    # Sparse columns that must show their values before those stand for the others' [survey].
    fewest_alike: int = 4,
    # A tail starts here, where a Gaussian has one row in a thousand.
    tail_from: float = 3.3,
    # One false bin would decide a fourth moment, so that takes only firmer ones.
    firm_from: float = _RARE,
    # A column whose two sides differ by this much may have a tail that does not show.
    skewed_from: float = tuning.LIKELY,
) -> Location:
    """Add what the histogram of `bins_for` shows of that many usable `rows`."""
    bins, z, spread = bins_for(location), counts.bins / counts.sigma, location.scale > 0
    z = jnp.where(NUMBERS == 0, 0, z)
    lone = asked & ~spread
    believed = jnp.where(spread[:, None], _in_a_tail(z, bulk_only), _among_rare_values(z))
    mass = jnp.where(believed, z, 0) * (counts.sigma / rows)

    # In units of the farthest bin, so that no power overflows.
    sizes = jnp.abs(offsets(bins)) * bins.unit[:, None]
    farthest = jnp.maximum(jnp.max(jnp.where(believed, sizes, 0), axis=1), location.scale)
    unit = jnp.where(farthest > 0, farthest, 1)
    squares = jnp.square(jnp.minimum(sizes / unit[:, None], 1))
    far, inner = jnp.sum(mass * squares, axis=1), jnp.square(location.scale / unit)
    second = jnp.maximum(inner, far + inner / 2)
    firm = (z > firm_from) | (jnp.abs(NUMBERS) == 1) | lone[:, None]
    fourth = jnp.sum(jnp.where(firm, mass, 0) * squares**2, axis=1) + 2 * inner**2
    scale = unit * jnp.sqrt(second)
    reach = unit * jnp.sqrt(fourth / jnp.where(second > 0, second, 1))

    # A tail has more rows far out than a Gaussian. Rare values in one bin are no tail.
    inner_edges = sizes / (2**0.5 * scale[:, None])
    beyond = (inner_edges > tail_from) & (mass > 10 * ndtr(-inner_edges / 1.25))
    has_tail = jnp.any(believed & beyond & (z > tuning.LIKELY), axis=1) | ~spread
    has_tail &= jnp.sum(believed, axis=1) > 1
    tail = jnp.where(has_tail, farthest * 2 ** (bins.octaves / 2), 0)
    # Beyond its last bin, a tail is taken to be the heaviest that leaves a variance nearly finite.
    last = jnp.sum(jnp.where(squares == 1, mass, 0), axis=1)
    is_skewed = jnp.abs(z[:, SIDE + 1] - z[:, SIDE - 1]) > skewed_from * 2**0.5
    last = jnp.where(has_tail | is_skewed & ~location.has_mode, last, 0)
    weight = jnp.sqrt(last / (2**bins.octaves - 2**-bins.octaves)) * unit
    # On a wide table, what the sparse columns show stands for those that show nothing.
    shown = location.has_mode & (jnp.where(asked, scale, location.scale) > 0)
    logs = jnp.log(jnp.where(shown, jnp.where(asked, reach, location.reach), 1))
    count = jnp.sum(shown, dtype=logs.dtype)
    common = jnp.where(count >= fewest_alike, jnp.exp(jnp.sum(logs) / count), 0)
    reach = jnp.where(scale > 0, reach, jnp.maximum(usual_step(location.center), common))
    return location._replace(
        scale=jnp.where(asked, scale, location.scale),
        reach=jnp.where(asked, reach, location.reach),
        tail=jnp.where(asked, tail, location.tail),
        tail_weight=jnp.where(asked, weight, location.tail_weight),
    )


def _in_a_tail(z: Array, bulk_only: bool) -> Array:
    """The plausible bins that reach the bulk, or a bin that is sure, with no gap."""
    believed = joined((NUMBERS == 0) | (z > tuning.SURE), z > tuning.BESIDE) & (NUMBERS != 0)
    return believed & (jnp.abs(NUMBERS) <= 3) if bulk_only else believed


def _among_rare_values(
    z: Array,
    *,
    # A false bin does more harm the farther it is from a flag's, and needs this much more height.
    sigmas_per_bin: float = 0.3,
) -> Array:
    """The bin that stands out most, its plausible neighbours, and whatever is sure."""
    steps = jnp.abs(jnp.abs(NUMBERS) - (SIDE + 1) // 2)
    excess = z - jnp.minimum(_RARE + sigmas_per_bin * steps, tuning.SURE)
    stands = jnp.max(excess, axis=1, keepdims=True) > 0
    steps = jnp.abs(jnp.arange(len(NUMBERS)) - jnp.argmax(excess, axis=1)[:, None])
    return stands & (steps <= 1) & ((steps == 0) | (z > tuning.BESIDE)) | (z > tuning.SURE)
