"""Natural parameters in the coordinates of a whitening, where the problem is well conditioned.

With `z` a row's whitened features, the model at `eta` is a base density times
`exp(eta . statistic(z))`, and the base already resembles the data.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core.isolation import isolated
from jaxtrunc._core.whitening import Whitening
from jaxtrunc.families.base import Family, Params
from jaxtrunc.families.domains import Domain
from jaxtrunc.families.gaussian import GaussianFamily


def flatten(moment: Array, order: int) -> Array:
    """A vector unchanged, or a symmetric matrix's upper triangle, scaled to keep its norm."""
    if order == 1:
        return moment
    i, j, lengths = _triangle(moment.shape[-1], moment.dtype)
    return moment[..., i, j] * lengths


def statistic(z: Array, order: int) -> Array:
    """The flattened moment of that `order` of each vector in `z`."""
    if order == 1:
        return z
    i, j, lengths = _triangle(z.shape[-1], z.dtype)
    return z[..., i] * z[..., j] * lengths


class NaturalParameterization(NamedTuple):
    """For a family whose features are its sufficient statistic: `theta = base + W^T eta`."""

    family: Family
    whitening: Whitening
    base: Array

    def theta(self, eta: Array) -> Array:
        """The family's own natural parameter."""
        return self.base + self.in_theta(eta)

    def in_theta(self, step: Array) -> Array:
        """Convert a change in `eta` to the change in `theta`."""
        return step if self.whitening.whitener is None else step @ self.whitening.whitener

    def is_valid(self, eta: Array) -> Array:
        """Whether `eta` describes a distribution."""
        return jnp.all(self.family.project(self.theta(eta)) == self.theta(eta))

    def params(self, eta: Array) -> Params:
        """The named parameters."""
        return self.family.to_params(self.theta(eta))

    def log_base_on_line(self, domain: Domain, rows: Array, z: Array) -> Array:
        """The log of the base density of one variable, in the coordinate `u` of its domain."""
        of_row = isolated(self.family.log_density, self.family)
        density = jax.vmap(of_row, (None, 0))(self.base, rows)
        return density + domain.log_slope(rows[:, 0])


class GaussianParameterization(NamedTuple):
    """Natural parameters for Gaussian features, with `N(0, I)` in whitened coordinates as base."""

    family: GaussianFamily
    whitening: Whitening

    def precision(self, eta: Array) -> Array:
        """The inverse covariance of `z`."""
        d = self.whitening.center.size
        identity = jnp.eye(d, dtype=eta.dtype)
        if 2 not in self.family.orders:
            return identity
        i, j, lengths = _triangle(d, eta.dtype)
        upper = (0 * identity).at[i, j].set(eta[-len(i) :] * lengths)
        return identity - upper - upper.T

    def is_valid(self, eta: Array) -> Array:
        """Whether `eta` describes a distribution."""
        return jnp.all(jnp.isfinite(jnp.linalg.cholesky(self.precision(eta))))

    def params(self, eta: Array) -> Params:
        """The named parameters."""
        covariance = jnp.linalg.inv(self.precision(eta))
        mean = self.whitening.shifted(covariance @ eta[: len(covariance)]).center
        if self.whitening.factor is not None:
            covariance = self.whitening.factor @ covariance @ self.whitening.factor.T
        return self.family.name_moments(mean, (covariance + covariance.T) / 2)

    def log_base_on_line(self, domain: Domain, rows: Array, z: Array) -> Array:
        """As for `NaturalParameterization`. Here `u` is the feature itself."""
        return -(z[:, 0] ** 2) / 2


Parameterization = NaturalParameterization | GaussianParameterization


def _triangle(d: int, dtype: jnp.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    i, j = np.triu_indices(d)
    return i, j, np.where(i == j, 1, math.sqrt(2)).astype(dtype)
