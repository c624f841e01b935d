"""An affine map to coordinates in which the rows have roughly zero mean and unit covariance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


def principal_axes(matrix: Array) -> tuple[Array, Array]:
    """As `eigh`, with each axis turned to the side of one fixed vector.

    Solvers choose signs differently, and a seeded fit should be the same on any device.
    """
    values, axes = jnp.linalg.eigh(matrix)
    side = jnp.cos(jnp.arange(len(values), dtype=values.dtype)) @ axes
    return values, jnp.where(side < 0, -axes, axes)


class Whitening(NamedTuple):
    """The map `z = whitener (x - center)`. Matrices that are `None` stand for the identity."""

    center: Array
    whitener: Array | None
    factor: Array | None  # The inverse of the whitener.

    def whiten(self, rows: Array) -> Array:
        """The whitened coordinates `z` of each row. The last axis indexes the columns."""
        centered = rows - self.center
        if self.whitener is None:
            return centered
        return jnp.matmul(centered, self.whitener.T, precision=lax.Precision.HIGHEST)

    def shifted(self, offset: Array) -> "Whitening":
        """The same whitening, centred on the point whose whitened coordinates are `offset`."""
        step = offset if self.factor is None else self.factor @ offset
        return self._replace(center=self.center + step)

    def stretched(self, axes: Array, lengths: Array) -> "Whitening":
        """The whitening `z' = diag(1 / lengths) axes^T z`, for an orthogonal matrix `axes`."""
        whitener, factor = (axes / lengths).T, axes * lengths
        if self.whitener is None or self.factor is None:
            return Whitening(self.center, whitener, factor)
        return Whitening(self.center, whitener @ self.whitener, self.factor @ factor)

    def scales(self, covariance: Array | None = None) -> Array:
        """Each column's standard deviation, given the `covariance` of `z` (or the identity)."""
        if self.factor is None:
            return jnp.ones_like(self.center)
        weighted = self.factor if covariance is None else self.factor @ covariance
        return jnp.sqrt(jnp.maximum(jnp.sum(weighted * self.factor, axis=1), 0))

    def covariance(self) -> Array:
        """The covariance of rows whose `z` has the identity covariance."""
        if self.factor is None:
            return jnp.eye(self.center.size, dtype=self.center.dtype)
        return self.factor @ self.factor.T

    def correlation(self) -> Array:
        """The correlation matrix of `covariance()`."""
        return self.covariance() / jnp.outer(self.scales(), self.scales())
