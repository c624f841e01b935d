"""A regression's standard errors and status. All post-processing."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc.estimation.release import Outcome
from jaxtrunc.estimation.status import ColumnStatus, Status
from jaxtrunc.methods.glm import tuning
from jaxtrunc.methods.glm.evidence import Curvature
from jaxtrunc.methods.glm.fragility import is_collinear, without_fragile_directions
from jaxtrunc.methods.glm.newton import Iterate
from jaxtrunc.methods.glm.safeguards import Safeguards
from jaxtrunc.methods.glm.spread import Spread


def report(iterate: Iterate, spread: Spread, safeguards: Safeguards, count: Array) -> Outcome:
    """The parameters, as estimates of least squares or maximum likelihood on `count` rows.

    Their variance is a sandwich. Its filling has sampling, noise, what clipping cut off, and the
    score that is left, which covers both unfinished steps and shrinkage. Its bread is the least
    curvature that the noise allows.
    """
    dropped, pull, iterate = without_fragile_directions(iterate, safeguards.fragile)
    model, evidence, lengths, radius = iterate
    curvature, k = evidence.curvature(), model.size
    values, noise = curvature.values, curvature.noise
    least = jnp.maximum(
        values - noise**2 / (2 * jnp.maximum(values, noise)), tuning.LEAST_BREAD * noise
    )

    scatter, level = _scatter(iterate, spread, curvature)
    # A classifier's residuals are bounded, so there is no hidden tail of them to allow for.
    clipped = (lengths.seen() if model.family.is_classifier else lengths).clipped(radius)
    cut = tuning.WORSE_ALIGNMENT * model.clipping_bias * spread.departure * clipped
    # It may lie along one direction or be spread over all, so each gets something between.
    bias = cut / k**0.25
    filling = scatter / count + evidence.score_noise + jnp.outer(evidence.score, evidence.score)
    identity = jnp.eye(k, dtype=bias.dtype)
    slopes = jax.jacfwd(lambda step: model.moved(evidence.basis @ step).params())(0 * values)

    whole = filling + bias**2 * identity
    whole += spread.departure**2 * _has_long_tail(iterate) * jnp.outer(pull, pull)
    whole = curvature.axes.T @ whole @ curvature.axes

    def errors(slope: Array, directions: Array) -> Array:
        along = slope @ curvature.axes
        # Noise tilts a hidden axis toward the others. A parameter with no more than that part in
        # it is not in doubt.
        seen = jnp.linalg.norm(along * ~curvature.hidden, axis=-1, keepdims=True)
        stray = curvature.hidden & (
            jnp.abs(along) < jnp.minimum(3 * curvature.entry_noise, 0.3) * seen
        )
        along *= directions / jnp.where(stray, 1, least)
        return jnp.sqrt(jnp.sum((along @ whole) * along, axis=-1))

    params = model.params()
    stderr = {name: errors(slope, jnp.ones_like(least)) for name, slope in slopes.items()}
    hidden = jnp.hypot(errors(slopes["coef"], curvature.hidden), dropped) > stderr["coef"] / 2**0.5
    hidden |= is_collinear(iterate, safeguards.fragile)
    features = slice(1, model.beta.size)
    # Least squares follows the farthest rows, and a few of those cannot be seen. Far features pull
    # their own coefficient toward zero, and far responses can multiply them all.
    excess = (
        jnp.maximum(v - tuning.DOMINANT_TAIL, 0)
        for v in (
            safeguards.unseen[features],
            safeguards.response.unseen_variance * model.is_linear,
        )
    )
    own, shared = excess
    swayed = (
        tuning.TAIL_SWAY
        * (own + shared)
        * params["coef"]
        * jnp.minimum(lengths.noise / tuning.BLIND_NOISE, 1)
    )
    stderr["intercept"] = jnp.hypot(stderr["intercept"], jnp.linalg.norm(swayed * model.center))
    clipped = jnp.abs(swayed) > stderr["coef"]
    stderr["coef"] = jnp.hypot(stderr["coef"], swayed)
    status = jnp.select(
        [safeguards.frozen[features], hidden, clipped],
        [ColumnStatus.CONSTANT, ColumnStatus.NOISY, ColumnStatus.CLIPPED],
    )

    misfit = (cut**2 > tuning.UNBOUNDED_BIAS**2 * jnp.trace(filling)) | jnp.any(clipped)
    if model.is_linear:
        variance = jnp.maximum(spread.loss, spread.loss_error / 2)
        error = jnp.hypot(spread.loss_error, spread.loss_bias)
        params["sigma"] = model.sigma * jnp.sqrt(variance + spread.loss_bias / 2)
        stderr["sigma"] = params["sigma"] * error / (2 * variance)
        # Beyond a long tail that was seen there is usually more, and a square feels it most.
        misfit |= _has_long_tail(iterate) & (spread.loss_bias > spread.loss_error / 4)
    elif not model.family.has_sigma:
        # A clear histogram of the scores' lengths shows the level too, to within a factor of two.
        by_lengths = level * (0.5 + lengths.noise / tuning.CLEAR_NOISE)
        misfit |= level > tuning.OVERDISPERSED + jnp.minimum(3 * spread.scatter_noise, by_lengths)

    finite = [jnp.all(jnp.isfinite(value)) for value in jax.tree.leaves((params, stderr))]
    failures = [
        (_is_separable(iterate, spread), Status.NOT_IDENTIFIED),
        (~jnp.all(jnp.stack(finite)), Status.NOT_CONVERGED),
    ]
    return Outcome(params, stderr, misfit, failures, status)


def _scatter(iterate: Iterate, spread: Spread, curvature: Curvature) -> tuple[Array, Array]:
    """The scores' second moment, and its level beside the Hessian's.

    Under the model it has the Hessian's shape. Its own is believed as far as its noise allows.
    """
    k, noise = iterate.model.size, spread.scatter_noise
    hessian = curvature.matrix(curvature.values)
    rough = iterate.lengths.mean_square(iterate.radius)
    trust = 1 / (1 + k * jnp.square(noise / (tuning.USUAL_DEPARTURE * rough)))
    level = (trust * jnp.trace(spread.scatter) + (1 - trust) * rough) / jnp.trace(hessian)
    departure = jnp.linalg.norm(spread.scatter - level * hessian) / k
    usual = jnp.maximum(jnp.square(tuning.USUAL_DEPARTURE * level) / k, departure**2 - noise**2)
    trust = usual / (usual + noise**2)
    values, axes = jnp.linalg.eigh(trust * spread.scatter + (1 - trust) * level * hessian)
    return (axes * jnp.maximum(values, 0)) @ axes.T, level


def _has_long_tail(iterate: Iterate) -> Array:
    lengths, radius = iterate.lengths, iterate.radius
    squares = jnp.minimum(lengths.middles(), radius) ** 2 / lengths.mean_square(radius)
    return lengths.masses @ squares**2 > tuning.LONG_TAIL


def _is_separable(iterate: Iterate, spread: Spread) -> Array:
    """Whether the predictor is steep, and wrong far less often than so steep a model would be."""
    model, evidence = iterate.model, iterate.evidence
    if not model.family.is_classifier:
        return jnp.zeros((), bool)
    size = jnp.linalg.norm(model.beta[1:])
    # Across a boundary, the chance of an error adds up to `2 log 2` times the variance.
    expected = 2 * jnp.log(2.0) * evidence.mean_variance()
    few = spread.loss < jnp.maximum(expected / 2, 2 * spread.loss_error)
    return few & (size > tuning.STEEP)
