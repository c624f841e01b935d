"""The covariance of the estimates. It is all post-processing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxtrunc.methods.newton.clipping_bias import mean_square_bias
from jaxtrunc.methods.newton.model import Iterate
from jaxtrunc.methods.newton.pooling import Curvature, Evidence
from jaxtrunc.methods.newton.spread import Spread

# With fewer, a sandwich's standard errors mean little.
ROWS_PER_PARAMETER = 8


class Errors(NamedTuple):
    """Of the parameters, in the order of `ravel_pytree`."""

    covariance: Array
    is_hidden: Array  # For each, whether most of its error lies where noise hides the curvature.
    is_cut: Array  # Whether clipping may have moved them by more than can be allowed for.
    level: Array  # The scores' variance over the Hessian. It is one under a true likelihood.
    of_a_step: Array  # The covariance again, in the whitened coordinates.


def sandwich(
    iterate: Iterate,
    spread: Spread,
    count: Array,
    further: Array | float = 0.0,
    uncorrected: float = 1.0,
    *,
    # A hidden direction's interval is that of an eigenvalue this part of the noise's norm [survey].
    least_bread: float = 0.08,
    # An eigenvalue of zero passes this many standard deviations once in 700 fits.
    flagged_below: float = 3.0,
    # Clipping cannot be allowed for once its bias is this many times all other errors [survey].
    unbounded_bias: float = 2.5,
) -> Errors:
    """As estimates of the minimiser of the mean loss on `count` rows.

    The meat has sampling, noise, the `uncorrected` part of what clipping cut off, any `further`
    error in the score, and the residual score, which covers unfinished steps and shrinkage. The
    bread is the least curvature that the noise allows.
    """
    model, evidence = iterate.model, iterate.evidence
    curvature = evidence.curvature()
    values, noise, hidden = curvature.values, curvature.noise, curvature.hidden
    least = jnp.maximum(values - noise**2 / (2 * jnp.maximum(values, noise)), least_bread * noise)

    scatter, level = _scatter(iterate, spread, curvature)
    meat = scatter / count + evidence.score_noise + jnp.outer(evidence.score, evidence.score)
    bias = uncorrected**2 * mean_square_bias(iterate, spread)
    whole = curvature.axes.T @ (meat + bias + further) @ curvature.axes

    def flat_params(step: Array) -> Array:
        return ravel_pytree(model.moved(evidence.basis @ step).params())[0]

    along = jax.jacfwd(flat_params)(0 * values) @ curvature.axes
    # Noise tilts a hidden axis toward the others. A parameter with no more than that part in it is
    # not in doubt.
    seen = jnp.linalg.norm(along * ~hidden, axis=-1, keepdims=True)
    stray = hidden & (jnp.abs(along) < jnp.minimum(3 * curvature.entry_noise, 0.3) * seen)
    along /= jnp.where(stray, 1, least)
    covariance = along @ whole @ along.T
    faint = along * (values < flagged_below * curvature.entry_noise)
    unseen = jnp.sum((faint @ whole) * faint, axis=-1)
    is_cut = jnp.trace(bias) > unbounded_bias**2 * values.size**0.5 * jnp.trace(meat)
    is_hidden, bread = unseen > jnp.diag(covariance) / 2, curvature.axes / least
    return Errors(
        (covariance + covariance.T) / 2, is_hidden, is_cut, level, bread @ whole @ bread.T
    )


def _scatter(
    iterate: Iterate,
    spread: Spread,
    curvature: Curvature,
    *,
    # A departure of the scatter from the Hessian's shape is taken to be this large [regression].
    usual_departure: float = 0.15,
) -> tuple[Array, Array]:
    """The scores' second moment, and its level beside the Hessian's.

    Under a true model it has the Hessian's shape. Its own counts as far as its noise allows.
    """
    (scatter, noise), k = spread.scatter, curvature.signed.size
    hessian, rough = curvature.matrix(curvature.values), k * iterate.level
    weight = 1 / (1 + k * jnp.square(noise / (usual_departure * rough)))
    level = (weight * jnp.trace(scatter) + (1 - weight) * rough) / jnp.trace(hessian)
    shown = jnp.sum(jnp.square(scatter - level * hessian)) / k**2 - noise**2
    usual = jnp.maximum(jnp.square(usual_departure * level) / k, shown)
    weight = usual / (usual + noise**2)
    values, axes = jnp.linalg.eigh(weight * scatter + (1 - weight) * level * hessian)
    return (axes * jnp.maximum(values, 0)) @ axes.T, level


def is_collinear(evidence: Evidence, faint: Array) -> Array:
    """For each of the model's coordinates, whether the others leave it far less than `faint`."""
    own = jnp.sum(jnp.square(evidence.inverse), axis=0)
    return own * jnp.sum(jnp.square(evidence.basis), axis=1) * faint > 10
