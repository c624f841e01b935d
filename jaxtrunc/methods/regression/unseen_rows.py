"""A few rows that no private query can see decide least squares where the features barely vary.

Where two features nearly agree, the other rows may favour large coefficients of opposite sign. One
row in which they disagree, such as a slip in typing, then gets a wild prediction. Such rows act as
a ridge. It is applied where it costs little, and elsewhere it is only an error.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrunc.methods.newton.model import Iterate
from jaxtrunc.methods.regression.coefficients import mean_curvature


def with_unseen_rows(
    iterate: Iterate,
    ridge: Array,
    *,
    # The most that is given up in one direction, in the loss of a standard response [survey].
    premium: float = 0.005,
) -> tuple[Iterate, Array]:
    """After the step that such a `ridge` asks for, and the score that it would still add."""
    model, evidence = iterate.model, iterate.evidence
    curvature, slopes = evidence.curvature(), slice(1, model.beta.size)
    floored, moments = jnp.maximum(curvature.values, curvature.noise), evidence.moments(curvature)
    variances = jnp.maximum(jnp.diag(moments) - moments[0] ** 2 / mean_curvature(evidence), 0)
    root = curvature.matrix(floored**-0.5)
    exposed = jnp.sqrt(ridge * variances[slopes, None]) * (evidence.basis @ root)[slopes]
    ratios, axes = jnp.linalg.eigh(exposed.T @ exposed)  # Of the ridge to the curvature.
    along = model.shrinkage(evidence)[0] @ curvature.matrix(floored**0.5) @ axes
    taken = along / (1 + ratios**-4) / (1 + (along**2 / premium) ** 4)
    step, pull = (-root @ axes @ each for each in (taken, (along - taken) * ratios / (1 + ratios)))
    step, hessian = model.unfrozen(evidence, step), curvature.matrix(curvature.values)
    evidence = evidence._replace(score=evidence.score - hessian @ step)
    moved = iterate._replace(model=model.moved(evidence.basis @ step), evidence=evidence)
    return moved, hessian @ pull
