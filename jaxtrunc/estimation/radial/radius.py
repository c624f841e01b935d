"""The radius with the least predicted error, from noise, sampling and the real tails."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc.estimation import tuning
from jaxtrunc.estimation.radial import spherical
from jaxtrunc.estimation.radial.correction import predicted_variances
from jaxtrunc.estimation.radial.tails import Tails, grid
from jaxtrunc.privacy.queries.clipping import Truncation


class Choice(NamedTuple):
    """A radius, in units of the histogram's edges, and how to split its budget."""

    candidate: Array  # Its place in the list of radii.
    radius: Array
    weight_fraction: Array  # The part that goes to the total weight.


def choose_radius(
    order: int,
    tails: Tails,
    mu: Array,
    dimension: int,
    truncation: Truncation,
    *,
    least: Array,
    favorite: Choice,
    tolerance: Array,
    generous: bool,
) -> Choice:
    """Choose for the moment of that `order`, when its sum and weight may together spend `mu`.

    The radius is at least `least`. The `favorite` stands if its squared error is within the
    fraction `tolerance` of the best. Be `generous` where the tails are expected to be long.
    """
    bins = grid(dimension)
    radii = jnp.asarray(bins.median * bins.scales, mu.dtype)
    reach = radii / tails.scale
    if order == 1:
        weight_fraction = jnp.full_like(reach, min(0.05, 0.2 / math.sqrt(dimension)))
        sensitivity = 2 * reach
    else:
        weight_fraction = jnp.clip(1 / (1 + reach**2 * math.sqrt(dimension + 1)), 0.005, 0.3)
        sensitivity = math.sqrt(2) * reach**2
    variances = predicted_variances(
        order,
        spherical.moments_at(reach, dimension, truncation),
        sensitivity / (mu * jnp.sqrt(1 - weight_fraction)),
        1 / (mu * jnp.sqrt(weight_fraction)),
        tails.usable,
        dimension,
    )
    noise, sampling = (variance.total(order, dimension) for variance in variances)
    bias = tail_bias(order, tails, radii, dimension, truncation)
    error = noise + sampling + lax.cummax(bias, reverse=True) ** 2

    wide = reach >= spherical.smallest_radius(dimension, truncation)
    # A favourite that is nearly wide enough saves a pass.
    is_favorite = (jnp.arange(radii.size) == favorite.candidate) & (tolerance > 0)
    wide &= radii >= least * jnp.where(is_favorite, tuning.NEARLY_WIDE, 1)
    wide = wide.at[-1].set(True)
    noise_norm = variances[0].noise_norm(order, dimension) * jnp.minimum(tails.scale, 1) ** order
    sharp = noise_norm <= jnp.maximum(
        tuning.MOST_NOISE_NORM[order], 1.5 * jnp.min(jnp.where(wide, noise_norm, jnp.inf))
    )
    error = jnp.where(wide & sharp, error, jnp.inf)

    # Norms cannot show every departure from the model, skew least of all. Where a wider radius
    # is nearly free, take it: the fit then tends to maximum likelihood as the budget grows.
    best = jnp.argmin(error)
    nearly_free = error <= error[best] + jnp.minimum(
        tuning.NEARLY_FREE * error[best], (30 if generous else 3) * noise[best]
    )
    index = jnp.max(jnp.where(nearly_free, jnp.arange(radii.size), best))
    leeway = jnp.minimum(tolerance * error[best], 100 * noise[best] if generous else jnp.inf)
    stands = error[favorite.candidate] < error[best] + leeway
    index = jnp.where(stands, favorite.candidate, index)
    return Choice(index, radii[index], weight_fraction[index])


def tail_bias(
    order: int, tails: Tails, radius: Array, dimension: int, truncation: Truncation
) -> Array:
    """The bias from tail mass that the model does not expect, in units of the bulk's scale."""
    edges = grid(dimension).edges
    ends = jnp.asarray(np.concatenate([[0], edges, [4 * edges[-1]]]) ** order, radius.dtype)
    low, high, limit = ends[:-1], ends[1:], radius[..., None] ** order
    # Within a bin, the rows are taken to be spread evenly.
    start = jnp.clip(limit, low, high)
    lost = (start + high) / 2 - (0 if truncation == "hard" else limit)
    lost *= (high - start) / (high - low)
    return tuning.ALIGNMENT[order] * jnp.abs(lost @ tails.excess) / tails.scale**order
