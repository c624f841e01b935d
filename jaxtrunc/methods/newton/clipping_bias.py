"""What clipping takes from the mean score: how much, by the histogram, and in which direction."""

import jax.numpy as jnp
from jax import Array

from jaxtrunc.methods.newton.model import Iterate
from jaxtrunc.methods.newton.spread import Spread


def corrected(iterate: Iterate, spread: Spread) -> Iterate:
    """After the step that gives it back. That is sound only where all long scores point alike."""
    model, evidence, curvature = iterate.model, iterate.evidence, iterate.evidence.curvature()
    lost = _cut(iterate) * _departure(spread, iterate.has_long_tail())[0]
    slopes = jnp.where(curvature.hidden, 0, 1 / jnp.maximum(curvature.values, 1))
    step = model.limited(evidence, curvature.matrix(slopes) @ lost, iterate.level)[0]
    return iterate._replace(model=model.moved(evidence.basis @ step))


def mean_square_bias(
    iterate: Iterate,
    spread: Spread,
    *,
    # Clipping hides a long tail, so it is looked for up to this many radii [losses].
    tail_radii: float = 3.0,
) -> Array:
    """As a matrix."""
    cut, k = _cut(iterate), iterate.model.traits.size
    direction, doubt = _departure(spread, iterate.has_long_tail())
    if not iterate.model.traits.foresees_long_scores:
        # No floor widens its radius, so such a tail's rows lie far beyond those that were measured.
        doubt = jnp.where(iterate.has_long_tail(tail_radii), 1, doubt)
    # It may lie along one direction or be spread over all, so each gets something between.
    anywhere = doubt**2 / k**0.5 * jnp.eye(k, dtype=cut.dtype)
    return cut**2 * (jnp.outer(direction, direction) + anywhere)


def _cut(iterate: Iterate) -> Array:
    """Where clipping counts for less, the scores are bounded, and there is no hidden tail."""
    norms, scale = iterate.norms, iterate.model.traits.clipping_bias
    return scale * (norms if scale == 1 else norms.seen()).clipped(iterate.radius)


def _departure(
    spread: Spread,
    has_long_tail: Array,
    *,
    # The clipped rows may be this many times as aligned as those that were measured, in another
    # direction. The second is for a long tail, whose far rows are another matter [edge_cases].
    unlike: tuple[float, float] = (0.3, 3.0),
    # The noise in that measurement counts this many times [survey].
    unsure: float = 5.0,
    # No table is trusted further than this [survey].
    least_departure: float = 0.1,
) -> tuple[Array, Array]:
    """Where the clipped rows point, and from 0 to 1 how far they may point anywhere else."""
    (mean, sigma), k = spread.alignment, spread.alignment.value.size
    squared = jnp.maximum(mean @ mean - k * sigma**2, 0)
    weight = 1 / (1 + unsure**2 * sigma**2 * k**0.5)
    other = jnp.where(has_long_tail, *unlike[::-1]).astype(sigma.dtype)
    doubt = jnp.sqrt(weight * other**2 * squared + 1 - weight + least_departure**2)
    direction = weight * mean * jnp.sqrt(squared / (mean @ mean))
    return direction / jnp.maximum(jnp.linalg.norm(direction), 1), jnp.minimum(doubt, 1)
