"""Roots of one row's Hessian, from a few of its products with vectors.

Most losses are convex in a few linear predictors. A row's Hessian is then a short sum of squares
`y y^T`, which takes less noise than a matrix does, and far less time if there are many parameters.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Enough for a multinomial logit of nine classes.
MOST_ROOTS = 8


def probes(size: int) -> np.ndarray:
    """Orthonormal rows: one for each root, and if those do not span the space one more."""
    draws = np.random.default_rng(0).standard_normal((size, min(size, MOST_ROOTS + 1)))
    return np.linalg.qr(draws)[0].T


def nystrom(
    products: Array,
    directions: Array,
    *,
    # Rounding leaves less than this part, and a curve's own bend more [losses].
    unexplained: float = 0.003,
) -> tuple[Array, Array]:
    """The roots, as rows, and whether they fail to give the Hessian's `products` with `directions`.

    This is Cholesky's elimination with pivoting. It leaves nothing of a matrix that is positive
    semi-definite and has a rank of at most `MOST_ROOTS`.
    """
    size = jnp.maximum(jnp.max(jnp.abs(products)), jnp.finfo(products.dtype).tiny)
    rounding = 100 * jnp.finfo(products.dtype).eps

    def eliminate(left: Array, _: None) -> tuple[Array, Array]:
        pivots = jnp.sum(left * directions, axis=1)
        best, pivot = jnp.argmax(pivots), jnp.max(pivots)
        root = jnp.where(pivot > rounding, left[best] * lax.rsqrt(pivot), 0)
        return left - jnp.outer(directions @ root, root), root

    left, roots = lax.scan(eliminate, products / size, length=min(len(products), MOST_ROOTS))
    return jnp.sqrt(size) * roots, jnp.max(jnp.abs(left)) > unexplained
