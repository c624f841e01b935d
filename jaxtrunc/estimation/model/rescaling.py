"""Bring a `Custom` family's starting parameter to the units of the data.

Many families are closed under a change of units. The parameter of the rescaled distribution then
follows by least squares from its score, the gradient of the log density in `x`. Newton's method
would need many steps for that, along the boundary of the valid parameters.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.isolation import isolated
from jaxtrunc._core.whitening import Whitening
from jaxtrunc.families.custom import Custom

# test_custom checks these from distant starts.
_RESCALING_ROWS = 256
_RESCALING_SWEEPS = 3
# 1e-6 to 1e6, and fine near one.
_RESCALING_FACTORS = 2.0 ** np.sinh(np.linspace(-3.7, 3.7, 41))


def rescaled(key: Array, family: Custom, theta: Array, whitening: Whitening) -> Array:
    """`theta` with each column rescaled to match `whitening`, or unchanged if that fails."""
    rows = family.sample(key, theta, _RESCALING_ROWS)
    columns, factors = rows.shape[1], jnp.asarray(_RESCALING_FACTORS, theta.dtype)

    def mismatch(scales: Array) -> Array:
        mean = jnp.mean(jax.vmap(isolated(family.sufficient_statistic))(rows * scales), axis=0)
        total = jnp.sum(jnp.abs(jnp.arcsinh((mean - whitening.center) / whitening.scales())))
        return jnp.where(jnp.isfinite(total), total, jnp.inf)

    def improve(turn: Array, scales: Array) -> Array:
        # Each sweep moves all columns together, and then each by itself.
        which = turn % (columns + 1) - 1
        moved = (which < 0) | (jnp.arange(columns) == which)
        candidates = scales * jnp.where(moved, factors[:, None], 1)
        return candidates[jnp.argmin(jax.vmap(mismatch)(candidates))]

    scales = lax.fori_loop(
        0, _RESCALING_SWEEPS * (columns + 1), improve, jnp.ones(columns, theta.dtype)
    )

    def kernel_slope(theta: Array, rows: Array) -> Array:
        return jax.vmap(isolated(jax.grad(family.log_kernel, 1)), (None, 0))(theta, rows)

    # Scores with respect to the unscaled rows, which keeps the columns comparable.
    stretched = rows * scales
    wanted = (kernel_slope(theta, rows) - kernel_slope(0 * theta, stretched) * scales).ravel()
    slopes = jax.vmap(isolated(jax.jacfwd(family.sufficient_statistic)))(stretched) * scales
    design = slopes.swapaxes(1, 2).reshape(-1, theta.size)
    lengths = jnp.linalg.norm(design, axis=0)
    found = jnp.linalg.lstsq(design / lengths, wanted)[0] / lengths
    exact = jnp.linalg.norm(design @ found - wanted) < 1e-3 * jnp.linalg.norm(wanted)
    supported = jnp.all(jax.vmap(isolated(family.in_support))(stretched))
    return jnp.where(exact & supported, family.project(found), theta)
