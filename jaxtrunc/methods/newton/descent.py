"""The direction of a step, from the pooled score and Hessian."""

import jax.numpy as jnp
from jax import Array

from jaxtrunc.methods.newton.pooling import Curvature, Evidence


def newton_step(
    evidence: Evidence,
    curvature: Curvature,
    offset: Array,
    exempt: Array,
    faint: Array,
    shrinks: bool,
    *,
    # On James and Stein's ridge. The signal is overstated where the Hessian is noisy [survey].
    ridge_factor: float = 1.3,
    # A direction whose eigenvalue stays below this has not answered to its whitening [edge_cases].
    unanswered: float = 0.2,
) -> Array:
    """Damped where the Hessian is in doubt, and drawn back along `offset` by what noise dominates.

    The ridge is the noise over the signal that stands above it, but for the direction that is
    `exempt`. One that stays flat however it is stretched may owe that to clipping, and is taken to
    have the `faint` variance.
    """
    values, axes, k = curvature.values, curvature.axes, evidence.score.size
    noise = jnp.sum(axes * (evidence.score_noise @ axes), axis=0)
    score, offset = evidence.score @ axes, offset @ axes
    target = score + values * offset  # What the score would be with no offset.
    stretch = jnp.diag(evidence.moments(curvature)) @ jnp.square(evidence.basis @ axes)
    floored = jnp.maximum(values, curvature.noise) + (values < unanswered) * faint * stretch
    signal = jnp.maximum(jnp.sum((jnp.square(target) - noise) / floored), jnp.mean(noise))
    ridge = shrinks * ridge_factor * noise * max(k - 2, 0) / signal * (1 - (exempt @ axes) ** 2)
    return axes @ ((score - ridge * offset) / (floored + ridge))


def least_variance(
    size: Array,
    *,
    # No direction is stretched until rounding is more than this part of it.
    rounding: float = 0.003,
    # Nor beyond this variance, in the parameters' own scales. A cubic in calendar years has 1e-11.
    least: float = 1e-12,
) -> Array:
    """Of a direction, for a score whose terms have that `size` before they cancel."""
    return jnp.maximum(jnp.square(jnp.finfo(size.dtype).eps * size / rounding), least)


def faint_variance(
    rows: Array,
    mu: Array,
    *,
    # At epsilon 1, one row that is 13 standard deviations out in one feature has it [survey].
    unseen: float = 40.0,
) -> Array:
    """The variance of a direction, in the parameters' own scales, that unseen rows could match."""
    return unseen / (rows * mu)
