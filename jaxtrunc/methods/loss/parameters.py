"""A user's loss at one value of its parameters: a `Model` for the Newton method."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.tracing import pytree
from jaxtrunc.families.loss import Loss
from jaxtrunc.methods.newton.descent import least_variance
from jaxtrunc.methods.newton.leverage import floor_for_rare_values
from jaxtrunc.methods.newton.model import Traits, unknown_drift, weights_of
from jaxtrunc.methods.newton.pooling import Evidence


@pytree
class Parameters:
    """In its `units` and `loss_unit`, the first Hessian and scores are near one."""

    family: Loss
    flat: Array
    units: Array
    loss_unit: Array
    reach: Array  # Of each entry of the score, if rare rows give most of its variance. Or zero.
    is_rough: Array  # Whether Gauss and Newton's matrix stands for the Hessian.

    @property
    def traits(self) -> Traits:
        # The start may be far off, and the valley may bend.
        return Traits(
            self.flat.size,
            False,
            needs_trials=True,
            may_be_concave=True,
            foresees_long_scores=False,
            most_early_steps=60,
        )

    def params(self) -> Any:
        return self.family.unflattened(self.flat)

    def moved(self, step: Array) -> "Parameters":
        return dataclasses.replace(self, flat=self.flat + self.units * step)

    def with_rough_hessian(self, is_rough: Array) -> "Parameters":
        """If that is needed, the gradients at the start say little of those at the end."""
        return dataclasses.replace(self, is_rough=is_rough, reach=self.reach * ~is_rough)

    def losses(self, table: Array) -> Array:
        return jax.vmap(self.family.of_row, (None, 0))(self.flat, table) / self.loss_unit

    def scores(self, basis: Array, table: Array) -> Array:
        return jax.vmap(self._score(basis), (None, 0))(0 * self.flat, table)

    def clipped_scores(self, basis: Array, radius: Array, table: Array) -> Array:
        scores = self.scores(basis, table)
        return weights_of(scores, radius) * scores

    def derivatives(self, basis: Array, radius: Array, table: Array) -> Array:
        def exact() -> Array:
            both = jax.jacfwd(lambda *at: (self._score(basis)(*at),) * 2, has_aux=True)
            slopes, scores = jax.vmap(both, (None, 0))(0 * self.flat, table)
            return _side_by_side(scores, -slopes, radius)

        def rough() -> Array:
            """As in least squares, with the root of twice the loss for the residual."""
            scores = self.scores(basis, table)
            roots = scores / jnp.sqrt(2 * jnp.abs(self.losses(table)))[:, None]
            return _side_by_side(scores, roots[:, :, None] * roots[:, None], radius)

        return lax.cond(self.is_rough, rough, exact)

    def hessian(self, moment: Array, basis: Array) -> Array:
        return moment

    def least_radius(self, evidence: Evidence, histogram_noise: Array) -> Array:
        return 0 * histogram_noise

    def step_noise(self, evidence: Evidence) -> float:
        return 0.0

    def least_curvatures(
        self, evidence: Evidence, diagonal: Array, room: Array
    ) -> tuple[Array, Array]:
        rare = jnp.median(diagonal) * floor_for_rare_values(self.reach, room) - diagonal
        rounding = jnp.maximum(diagonal, 1e-6) * least_variance(1 + 0 * diagonal)
        return 0 * diagonal, jnp.maximum(rare, rounding)

    def shrinkage(self, evidence: Evidence) -> tuple[Array, Array]:
        """Nothing is known of the parameters, so noise only shortens a step."""
        return 0 * self.flat, 0 * self.flat

    def limited(self, evidence: Evidence, step: Array, level: Array) -> tuple[Array, Array]:
        return step, unknown_drift(evidence, step, level)

    def _score(self, basis: Array) -> Callable[[Array, Array], Array]:
        """Of one row, after a step in the coordinates of `basis`."""

        def score(step: Array, row: Array) -> Array:
            at = self.flat + self.units * (basis @ step)
            value, gradient = jax.value_and_grad(self.family.of_row)(at, row)
            whitened = -(gradient * (self.units / self.loss_unit)) @ basis
            return jnp.where(jnp.isfinite(value), whitened, jnp.nan)

        return score


def _side_by_side(scores: Array, hessians: Array, radius: Array) -> Array:
    """A row still counts at a point where only its curvature is not finite."""
    hessians = jnp.where(jnp.isfinite(hessians), hessians, 0).reshape(len(scores), -1)
    return jnp.hstack([weights_of(scores, radius) * scores, hessians])
