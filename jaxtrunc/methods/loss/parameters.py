"""A user's loss at one value of its parameters: a `Model` for the Newton method."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.isolation import isolated
from jaxtrunc._core.tracing import pytree
from jaxtrunc.families.loss import Loss
from jaxtrunc.methods.loss.roots import MOST_ROOTS, nystrom, probes
from jaxtrunc.methods.newton.descent import least_variance
from jaxtrunc.methods.newton.leverage import floor_for_rare_values
from jaxtrunc.methods.newton.model import Traits, unknown_drift, weights_of
from jaxtrunc.methods.newton.pooling import PooledDerivatives


@pytree
class Parameters:
    """The parameters, with `units` and a `loss_unit` that scale the first Hessian to near one."""

    family: Loss
    flat: Array
    units: Array
    loss_unit: Array
    reach: Array  # Per score entry, the size of rare values that dominate its variance, or zero.
    rare_residual: Array  # The distance of rare residuals from a modal one at the start, or zero.
    is_gauss_newton: Array  # Whether the Gauss-Newton matrix stands in for the Hessian.

    @property
    def traits(self) -> Traits:
        # The start may be far from the minimum, and the loss may not be convex.
        return Traits(
            self.flat.size,
            min(self.flat.size, MOST_ROOTS),
            needs_trials=True,
            may_be_concave=True,
            foresees_large_scores=False,
            most_early_steps=60,
        )

    def params(self) -> Any:
        return self.family.unflattened(self.flat)

    def moved(self, step: Array) -> "Parameters":
        return dataclasses.replace(self, flat=self.flat + self.units * step)

    def with_gauss_newton(self, is_gauss_newton: Array) -> "Parameters":
        """A loss that needs Gauss-Newton drops the floors: its first gradients predict little."""
        reach, rare = self.reach * ~is_gauss_newton, self.rare_residual * ~is_gauss_newton
        return dataclasses.replace(
            self, is_gauss_newton=is_gauss_newton, reach=reach, rare_residual=rare
        )

    def losses(self, table: Array) -> Array:
        return jax.vmap(isolated(self.family.of_row), (None, 0))(self.flat, table) / self.loss_unit

    def scores(self, basis: Array, table: Array) -> Array:
        return jax.vmap(isolated(self._score(basis)), (None, 0))(0 * self.flat, table)

    def clipped_scores(self, basis: Array, radius: Array, table: Array) -> Array:
        scores = self.scores(basis, table)
        return weights_of(scores, radius) * scores

    def derivatives(self, basis: Array, radius: Array, table: Array) -> Array:
        def exact() -> tuple[Array, Array]:
            return self._roots(basis, table)[:2]

        def gauss_newton() -> tuple[Array, Array]:
            scores, root = jax.vmap(isolated(self._gauss_newton_root), (None, 0))(basis, table)
            return scores, jnp.pad(root[:, None], ((0, 0), (0, self.traits.roots - 1), (0, 0)))

        return _side_by_side(*lax.cond(self.is_gauss_newton, gauss_newton, exact))

    def lacks_roots(self, basis: Array, table: Array) -> Array:
        scores, _, overdrawn = self._roots(basis, table)
        return overdrawn[:, None] + 0 * scores[:, :1]

    def matrices(self, basis: Array, radius: Array, table: Array) -> Array:
        identity = jnp.eye(self.flat.size, dtype=self.flat.dtype)
        return _side_by_side(*self._products(basis, identity, table))

    def hessian(self, moment: Array, basis: Array) -> Array:
        return moment

    def least_radius(self, pool: PooledDerivatives, histogram_noise: Array) -> Array:
        """A floor that keeps rare rows from being clipped away once the bulk is fitted."""
        return self.flat.size**0.5 * self.rare_residual

    def hessian_floors(
        self, pool: PooledDerivatives, diagonal: Array, slack: Array
    ) -> tuple[Array, Array]:
        rare = jnp.median(diagonal) * floor_for_rare_values(self.reach, slack) - diagonal
        rounding = jnp.maximum(diagonal, 1e-6) * least_variance(1 + 0 * diagonal)
        return 0 * diagonal, jnp.maximum(rare, rounding)

    def shrinkage(self, pool: PooledDerivatives) -> tuple[Array, Array]:
        """The offset from `initial`. No direction is exempt."""
        travelled = (self.flat - self.family.flat_initial(self.flat.dtype)) / self.units
        return pool.inverse @ travelled, 0 * self.flat

    def limit_step(
        self, pool: PooledDerivatives, step: Array, score_variance: Array
    ) -> tuple[Array, Array]:
        return step, unknown_drift(pool, step, score_variance)

    def _roots(self, basis: Array, table: Array) -> tuple[Array, Array, Array]:
        """Each row's score, its Hessian's roots, and whether those fail: see `nystrom`."""
        directions = jnp.asarray(probes(self.flat.size), self.flat.dtype)
        scores, products = self._products(basis, directions, table)
        return scores, *jax.vmap(nystrom, (0, None))(products, directions)

    def _gauss_newton_root(self, basis: Array, row: Array) -> tuple[Array, Array]:
        """A row's score, and the root `score / residual` of its Gauss-Newton matrix.

        As in least squares, the residual is `sqrt(2 |loss|)`. A log-likelihood can pass through
        zero, so the row's true curvature along its score caps the result.
        """
        score, jvp = jax.linearize(lambda step: self._score(basis)(step, row), 0 * self.flat)
        size, loss = jnp.linalg.norm(score), self.losses(row[None])[0]
        along = score / size
        curvature = jnp.fmin(size**2 / jnp.abs(2 * loss), jnp.abs(along @ jvp(along)))
        return score, jnp.sqrt(curvature) * along

    def _products(self, basis: Array, directions: Array, table: Array) -> tuple[Array, Array]:
        """Each row's score, and its Hessian times each of the `directions`."""

        def of_row(row: Array) -> tuple[Array, Array]:
            score, jvp = jax.linearize(lambda step: self._score(basis)(step, row), 0 * self.flat)
            return score, -jax.vmap(jvp)(directions)

        return jax.vmap(isolated(of_row))(table)

    def _score(self, basis: Array) -> Callable[[Array, Array], Array]:
        """One row's score, as a function of a step in the coordinates of `basis`."""

        def score(step: Array, row: Array) -> Array:
            at = self.flat + self.units * (basis @ step)
            value, gradient = jax.value_and_grad(self.family.of_row)(at, row)
            whitened = -(gradient * (self.units / self.loss_unit)) @ basis
            return jnp.where(jnp.isfinite(value), whitened, jnp.nan)

        return score


def _side_by_side(scores: Array, hessians: Array) -> Array:
    """Join scores and flattened Hessians. A row stays usable if only its Hessian is not finite."""
    hessians = jnp.where(jnp.isfinite(hessians), hessians, 0).reshape(len(scores), -1)
    return jnp.hstack([scores, hessians])
