"""The discrete hazards that a family of one variable gives to the intervals between knots."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.isolation import isolated
from jaxtrunc._core.whitening import Whitening
from jaxtrunc.estimation.model.parameterization import (
    GaussianParameterization,
    NaturalParameterization,
    Parameterization,
    statistic,
)
from jaxtrunc.estimation.model.quadrature import Bulk, theta_near
from jaxtrunc.families.base import Params

# Beyond each end, cells widen out to 200 times the knots' range. Each has a Gauss-Legendre rule.
_TAIL = np.sinh(np.linspace(0, np.arcsinh(4_000), 65)[1:]) / 20
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class Binned(NamedTuple):
    """A quadrature whose arrays have an axis of cells: below, between and above the knots."""

    parameterization: Parameterization
    statistics: Array
    log_base: Array

    @property
    def origin(self) -> Array:
        """The parameters of a density with about the data's centre and width."""
        return jnp.zeros(self.statistics.shape[-1], self.statistics.dtype)

    def params(self, eta: Array) -> Params:
        """The named parameters."""
        return self.parameterization.params(eta)

    def is_valid(self, eta: Array) -> Array:
        """Whether `eta` describes a distribution."""
        return self.parameterization.is_valid(eta)

    def hazards(self, eta: Array) -> Array:
        """For each knot `j`, the hazard `P(X <= knot[j] | X > knot[j - 1])`."""
        logs = self.log_base + self.statistics @ eta
        cells = jnp.sum(jnp.exp(logs - lax.stop_gradient(jnp.max(logs))), axis=1)
        below, between, above = jnp.split(cells, [_TAIL.size, cells.size - _TAIL.size])
        masses = jnp.append(jnp.sum(below), between)
        beyond = lax.cumsum(masses, reverse=True) + jnp.sum(above)
        return masses / jnp.maximum(beyond, 1e-12)


def binned(family: Any, knots: Array, seen: Array, center: Array, width: Array) -> Binned:
    """The quadrature of a family truncated to `seen`. All values are in the coordinate `u`."""
    bulk = Bulk(family.domain, center, width)
    parameterization = _near(family, bulk)
    tail = (knots[-1] - knots[0]) * jnp.asarray(_TAIL, knots.dtype)
    edges = jnp.concatenate([knots[0] - tail[::-1], knots, knots[-1] + tail])
    edges = jnp.clip(jnp.clip(edges, *seen), *family.domain.limits(jnp.finfo(knots.dtype)))
    nodes, weights = (jnp.asarray(each, knots.dtype) for each in ((1 + _NODES) / 2, _WEIGHTS))
    rows = bulk.rows_at((edges[:-1, None] + jnp.diff(edges)[:, None] * nodes).ravel())
    z = parameterization.whitening.whiten(jax.vmap(isolated(family.features, family))(rows))
    t = jnp.concatenate([statistic(z, order) for order in family.orders], axis=-1)
    log_base = parameterization.log_base_on_line(family.domain, rows, z)
    log_base += jnp.log(jnp.outer(jnp.diff(edges), weights)).ravel()
    # A point so far out has no mass, and its slope would overflow.
    is_usable = jnp.isfinite(log_base) & jnp.all(jnp.abs(t) < 1e12, axis=1)
    t, log_base = jnp.where(is_usable[:, None], t, 0), jnp.where(is_usable, log_base, -jnp.inf)
    shape = edges.size - 1, _NODES.size
    return Binned(parameterization, t.reshape(*shape, -1), log_base.reshape(shape))


def _near(family: Any, bulk: Bulk) -> Parameterization:
    """A parameterization in which the sufficient statistics of the bulk are about standardised."""
    if family.has_gaussian_features:
        mean, covariance = family.known_moments()
        center = bulk.center if 1 in family.orders else jnp.sum(0 if mean is None else mean)
        width = jnp.hypot(bulk.width, bulk.center - center)
        if 2 not in family.orders:
            width = jnp.sqrt(jnp.sum(1 if covariance is None else covariance))
        center, width = (jnp.asarray(each, bulk.width.dtype) for each in (center, width))
        whitening = Whitening(center[None], 1 / width[None, None], width[None, None])
        return GaussianParameterization(family, whitening)
    offsets = jnp.linspace(-1.5, 1.5, 7, dtype=bulk.width.dtype)
    rows = bulk.rows_at(bulk.center + bulk.width * offsets)
    t = jax.vmap(isolated(family.features, family))(rows)
    factor = jnp.linalg.qr(t - jnp.mean(t, axis=0), mode="r").T / len(t) ** 0.5
    whitening = Whitening(jnp.mean(t, axis=0), jnp.linalg.inv(factor), factor)
    return NaturalParameterization(family, whitening, theta_near(family, bulk))
