"""R squared, from the Hessian and the residuals' sd that a fit has already. It sees no row."""

import jax.numpy as jnp
from jax import Array

from jaxtrunc.methods.newton.model import Iterate
from jaxtrunc.methods.regression.residuals import Sigma


def r_squared(iterate: Iterate, covariance: Array, sigma: Sigma, count: Array) -> dict[str, Array]:
    """The predictor's variance `E` gives `E / (E + sigma^2)`.

    The coefficients have that `covariance`, in the whitened coordinates.
    """
    model, evidence = iterate.model, iterate.evidence
    slopes, along = model.shrinkage(evidence)
    curvature = evidence.curvature()
    hessian = curvature.matrix(curvature.values)
    # Less its part along the intercept, it is the features' covariance.
    means, weight = hessian @ along, along @ hessian @ along
    centred = hessian - jnp.outer(means, means) / weight
    slopes -= along * (means @ slopes) / weight
    pull, noise = centred @ slopes, evidence.hessian_noise
    explained = slopes @ pull
    # From the errors of the slopes, of the Hessian along them, and of its scale and sampling.
    variance = 4 * pull @ covariance @ pull + 2 * jnp.square(slopes @ noise @ slopes)
    variance += 2 * explained**2 * (jnp.square(along @ noise @ along / weight) + 1 / count)
    left = jnp.square(sigma.value / model.dispersion * jnp.linalg.norm(evidence.inverse[:, 0]))
    total = explained + left * weight
    of_sigma = 2 * explained * sigma.stderr / sigma.value
    error = left * weight / total * jnp.sqrt(variance + of_sigma**2) / total
    return {"estimate": explained / total, "stderr": error}
