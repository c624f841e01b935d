"""All the noisy scores and Hessians so far, pooled at the current parameters. It sees no row."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc.estimation.radial.shrinkage import denoised_eigenvalues
from jaxtrunc.privacy.accounting.account import Noisy

# In standard deviations: what noise in an entry, or in a sum of squares, is taken to reach.
_CHANCE = 2.5
_VAGUE = 1e6


class Curvature(NamedTuple):
    """The Hessian's eigenvalues and axes, and the spectral norm of its noise."""

    signed: Array  # Negative only where noise does not explain that.
    axes: Array
    noise: Array
    entry_noise: Array  # In each eigenvalue. One that was just stretched has more.

    @property
    def values(self) -> Array:
        """Their sizes. A step that divides by these goes downhill, also near a saddle."""
        return jnp.abs(self.signed)

    @property
    def hidden(self) -> Array:
        """For each axis, whether its eigenvalue may be zero."""
        return self.values < _CHANCE * self.entry_noise

    def matrix(self, values: Array) -> Array:
        """The matrix with these axes and other eigenvalues."""
        return (self.axes * values) @ self.axes.T


class Evidence(NamedTuple):
    """Means over the rows, in coordinates where the Hessian should be about the identity."""

    basis: Array  # It takes a step from these coordinates to the model's own.
    inverse: Array  # Of `basis`.
    score: Array
    score_noise: Array  # Its covariance.
    hessian: Array
    hessian_noise: Array  # `N`, such that along its axes entry `i, j` has the variance `N_i N_j`.

    def curvature(self) -> Curvature:
        """Without the spread that noise adds to the eigenvalues."""
        values, axes = jnp.linalg.eigh(self.hessian)
        least = 8 * jnp.finfo(values.dtype).eps * len(values)
        noise = jnp.maximum(math.sqrt(2) * jnp.linalg.norm(self.hessian_noise), least)
        values = denoised_eigenvalues(values, noise)
        own = jnp.sum(axes * (self.hessian_noise @ axes), axis=0)
        signed = jnp.maximum(values, jnp.minimum(values + noise, 0))
        return Curvature(signed, axes, noise, jnp.maximum(own, noise / math.sqrt(2 * len(values))))

    def forgetting(self, condition: Array) -> "Evidence":
        """If so, the next Hessian replaces this one."""
        vague = _VAGUE * jnp.eye(self.score.size, dtype=self.score.dtype)
        return self._replace(hessian_noise=jnp.where(condition, vague, self.hessian_noise))

    def with_hessian(self, hessian: Noisy) -> "Evidence":
        """The inverse-variance mean with a new one, entry by entry."""
        k, surprise = len(self.hessian), hessian.value - self.hessian
        entries = k * (k + 1) / 2
        by_chance = jnp.trace(self.hessian_noise) ** 2 / 2 + entries * hessian.sigma**2
        by_chance += jnp.sum(self.hessian_noise**2) / 2
        shown = _beyond_chance(jnp.sum(surprise**2), by_chance, entries)
        levels, axes = jnp.linalg.eigh(self.hessian_noise)
        levels = jnp.sqrt(levels**2 + shown)
        weight = 1 / (1 + jnp.outer(hessian.sigma / levels, hessian.sigma / levels))
        change = axes @ (weight * (axes.T @ surprise @ axes)) @ axes.T
        noise = (axes * hessian.sigma * jnp.sqrt(jnp.diag(weight))) @ axes.T
        return self._replace(hessian=self.hessian + change, hessian_noise=noise)

    def with_score(self, score: Noisy, extra_mse: Array) -> tuple["Evidence", Array]:
        """The same for the score, and the new one's weight. The old has that `extra_mse` too."""
        k, surprise = self.score.size, score.value - self.score
        by_chance = jnp.trace(self.score_noise) + k * score.sigma**2
        extra = jnp.maximum(extra_mse / k, _beyond_chance(surprise @ surprise, by_chance, k))
        levels, axes = jnp.linalg.eigh(self.score_noise + extra * jnp.eye(k, dtype=extra.dtype))
        weight = 1 / (1 + score.sigma**2 / jnp.maximum(levels, 0))
        pooled = self.score + axes @ (weight * (surprise @ axes))
        noise = (axes * weight * score.sigma**2) @ axes.T
        return self._replace(score=pooled, score_noise=noise), jnp.mean(weight)

    def moved(self, step: Array, curvature: Curvature, drift: Array) -> "Evidence":
        """As it should be after `step`, over which the Hessian changes by the part `drift`."""
        k, identity = step.size, jnp.eye(step.size, dtype=step.dtype)
        error = curvature.noise**2 / 4 * (step @ step) / k
        return self._replace(
            score=self.score - curvature.matrix(curvature.signed) @ step,
            score_noise=self.score_noise + error * identity + drift**2 * jnp.outer(step, step),
            hessian_noise=self.hessian_noise + drift / math.sqrt(k) * identity,
        )

    def moments(self, curvature: Curvature) -> Array:
        """The Hessian in the model's own coordinates."""
        return self.inverse.T @ curvature.matrix(curvature.values) @ self.inverse

    def whitened(
        self, curvature: Curvature, least: Array, added: Array
    ) -> tuple["Evidence", Array]:
        """In new coordinates, and the eigenvalues that those undo.

        In the model's own coordinates, the Hessian is first raised to the diagonal `least` in the
        directions where it is below that, and then has the diagonal `added`.
        """
        hessian = curvature.matrix(curvature.values)
        floor, ridge = ((self.basis.T * each) @ self.basis for each in (least, added))
        short, axes = jnp.linalg.eigh(floor - hessian)
        values, axes = jnp.linalg.eigh(hessian + (axes * jnp.maximum(short, 0)) @ axes.T + ridge)
        # What the noise hides is not yet taken to be small.
        doubt = curvature.noise / 2
        values = jnp.maximum(values, 0)
        scales = lax.rsqrt((values + doubt) / (1 + doubt))
        turn, back = (axes * scales) @ axes.T, (axes / scales) @ axes.T
        matrices = (turn @ matrix @ turn for matrix in self[3:])
        turned = Evidence(self.basis @ turn, back @ self.inverse, turn @ self.score, *matrices)
        return turned, values


def no_evidence(diagonal: Array) -> Evidence:
    """Before the first step, where the Hessian should have about that `diagonal`."""
    identity, scales = jnp.eye(diagonal.size, dtype=diagonal.dtype), jnp.sqrt(diagonal)
    vague = _VAGUE * identity
    return Evidence(identity / scales, identity * scales, 0 * diagonal, vague, identity, vague)


def _beyond_chance(squares: Array, expected: Array, count: float) -> Array:
    """The error in each of `count` old entries that a sum of squared differences shows."""
    allowance = 1 + _CHANCE * math.sqrt(2 / count) + 4 / count
    return jnp.maximum(squares / allowance - expected, 0) / count
