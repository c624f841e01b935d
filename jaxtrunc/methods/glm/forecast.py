"""What a regression will do on rows that follow its model, with Gaussian features."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc.methods.glm import newton, tuning
from jaxtrunc.methods.glm.safeguards import event_radius
from jaxtrunc.methods.locating.bulk import Wanted
from jaxtrunc.methods.locating.search import expected_share, rows_to_locate

_WANTED = Wanted(center=True, scale=True, tails=True)


def advised_rows(size: int, mu: Array, to_locate: Array, cut: bool = False) -> Array:
    """About how many complete rows a fit of `size` parameters needs."""
    to_whiten = newton.hessian_noise(size, 1, mu / 2) / tuning.ADVISED_NOISE * (1 + cut)
    return jnp.ceil(jnp.hypot(to_locate, to_whiten) + 2 * tuning.ROWS_PER_PARAMETER * size)


def variances(
    family: Any, features: int, intercept: Array, mu: Array, sizes: np.ndarray
) -> tuple[Array, Array]:
    """The advised number of rows, and at each size a coefficient's variance in Fisher norm."""
    k, rows = features + 1, jnp.asarray(sizes)
    to_locate = rows_to_locate(mu, k, _WANTED)
    left = 1 - expected_share(to_locate, rows, _WANTED, mu)
    early = tuning.FORECAST_EARLY_STEPS * newton.early_share(k, rows, mu)
    last = jnp.maximum(left - early, tuning.RESERVE * left) - tuning.SPREAD_SHARE * left
    for_scores = mu * jnp.sqrt(last * (1 - sum(tuning.SPLITS[-1])))

    # A score's length is that of the features times the residual, of which few rows are clipped.
    outside = jnp.clip(tuning.FORECAST_CLIPPED * k**0.5 / (for_scores * rows), 1e-9, 0.3)
    radius = -jax.scipy.special.ndtri(outside / 2) * (k - 2 * jnp.log(outside) / 3) ** 0.5
    if not family.has_sigma:
        variance = family.predictor_for(family.mean(intercept))[1]
        radius *= 0.6 if family.is_classifier else 1  # Its residuals have no tail.
        radius = jnp.maximum(radius, event_radius(family, k, variance))
    return advised_rows(k, mu, to_locate), 1 / rows + jnp.square(2 * radius / (for_scores * rows))
