"""From one column's noisy counts to its distribution. Counts are in units of their noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc.estimation.evidence import shifted
from jaxtrunc.methods.describing import tuning
from jaxtrunc.methods.describing.simplex import onto_simplex
from jaxtrunc.methods.describing.support import Counted, support_of
from jaxtrunc.methods.describing.tails import Tails, hidden_tails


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
    tails = hidden_tails(counted, support, short, variance, norm)
    hidden = jnp.sum(tails.likely)
    # The total is known twice, and each is weighed by its precision.
    total = counted.total - (short - hidden) * counted.total_variance / variance
    total = jnp.fmax(total, 1.1 * hidden + 1e-3)
    shares = onto_simplex(z / total, measured, 1 - hidden / total)
    shares += jnp.sum(tails.likely, axis=0) / total
    atoms, is_whole = _atoms(counted, shares, support.is_whole)
    found = (seen > tuning.LEAST_SEEN * counted.total) & (seen > tuning.APART[0] * jnp.sqrt(k))
    found &= shares[0] + shares[-1] < 0.5  # These hold all that is beyond the grid.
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
