"""Integration in one variable: two-point Gauss quadrature on cells that are fine near the data.

Cells widen geometrically away from the data, and each is split where the survival set or a weight
has an edge. Masses are formed in log space, so the survival set may lie far in a tail.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.isolation import isolated
from jaxtrunc._core.whitening import Whitening
from jaxtrunc.estimation.model.equations import Integrator, Points, Target
from jaxtrunc.estimation.model.parameterization import Parameterization, statistic
from jaxtrunc.families.base import Family
from jaxtrunc.families.domains import Domain
from jaxtrunc.families.survival import Survival, features_of

# These keep a moment within 5e-5 of SciPy's, which test_quadrature checks.
_QUADRATURE_CELLS = 512
_QUADRATURE_BISECTIONS = 20
# In widths of the data. An exponential tail has no mass that float64 can hold beyond 745.
_QUADRATURE_REACH = 1000.0


class Bulk(NamedTuple):
    """The data's centre and width in `u`, the coordinate that maps its domain to the real line."""

    domain: Domain
    center: Array
    width: Array

    def rows_at(self, u: Array) -> Array:
        """The rows at the coordinates `u`, which are kept within the domain."""
        return self.domain.to_value(jnp.clip(u, *self.domain.limits(jnp.finfo(u.dtype))))[:, None]


def find_bulk(family: Family, domain: Domain, whitening: Whitening) -> Bulk:
    """The centre of `whitening` in `u`, and the distance in `u` that is one whitened unit."""
    limits = domain.limits(jnp.finfo(whitening.center.dtype))
    center = jnp.clip(jnp.nan_to_num(domain.to_line(family.value_at(whitening.center))), *limits)
    _, speed = jax.jvp(
        lambda u: whitening.whiten(family.features(domain.to_value(u)[None])),
        [center],
        [jnp.ones_like(center)],
    )
    return Bulk(domain, center, jnp.minimum(1 / jnp.linalg.norm(speed), limits[1] / 8 + 1))


def theta_near(family: Family, bulk: Bulk) -> Array:
    """A valid parameter with about the data's centre and width, however noisy the whitening is."""
    rows = bulk.rows_at(bulk.center + jnp.stack([-bulk.width, bulk.width]))
    statistics = jax.vmap(isolated(family.sufficient_statistic, family))(rows)
    return family.moment_match(jnp.mean(statistics, axis=0))


def quadrature(
    parameterization: Parameterization, bulk: Bulk, survival: Survival, target: Target
) -> Integrator:
    """An integrator with fixed nodes, whose masses depend on the parameter."""
    family, domain = parameterization.family, bulk.domain
    thresholds = jnp.concatenate([target.edges, jnp.stack([*target.radii.values()])])

    def label(u: Array) -> Array:
        """Zero outside the survival set; inside, a number that changes at every threshold."""
        rows = bulk.rows_at(jnp.round(u) if domain.discrete else u)
        z = parameterization.whitening.whiten(features_of(family.features, family, survival)(rows))
        norm = jnp.linalg.norm(z, axis=1)
        return jnp.where(jnp.isfinite(norm), 1 + jnp.sum(norm > thresholds[:, None], axis=0), 0)

    # The edge of the set comes first, since a threshold may share its cell.
    edges = _split_cells(_cell_edges(bulk), lambda u: label(u) > 0, domain.discrete)
    edges = _split_cells(edges, label, domain.discrete)
    low, high = edges[:-1], edges[1:]
    middle, width = (low + high) / 2, high - low
    # Two points with the cell's own variance, also for a cell of whole numbers.
    offset = jnp.sqrt(jnp.maximum(width**2 - domain.discrete, 0) / 12)
    rows = bulk.rows_at(jnp.concatenate([middle - offset, middle + offset]))
    z = parameterization.whitening.whiten(jax.vmap(isolated(family.features, family))(rows))
    log_base = parameterization.log_base_on_line(domain, rows, z) + jnp.log(jnp.tile(width, 2))
    kept = jnp.tile(label(middle) > 0, 2)
    t = jnp.concatenate([statistic(z, order) for order in family.orders], axis=-1)
    return Integrator(jax.tree_util.Partial(_points, z, t, log_base, kept), most_batches=1)


def _points(
    z: Array, t: Array, log_base: Array, kept: Array, eta: Array, batch: Array, state: tuple
) -> tuple[Points, tuple]:
    log_mass = log_base + t @ eta
    log_mass = jnp.where(kept & jnp.isfinite(log_mass), log_mass, -jnp.inf)
    return Points(z[None], jnp.exp(log_mass - jnp.max(log_mass))[None], kept[None]), state


def _split_cells(edges: Array, label: Callable[[Array], Array], discrete: bool) -> Array:
    """Cut each cell in two, where `label` changes, or else in the middle."""
    # Start just inside the edge, where the label may itself change, or which may lie between two
    # integers.
    low = edges[:-1] + (0.25 if discrete else jnp.diff(edges) / 2**10)
    first = label(low)

    def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        same = label(middle) == first
        return jnp.where(same, middle, low), jnp.where(same, high, middle)

    _, cuts = lax.fori_loop(0, _QUADRATURE_BISECTIONS, bisect, (low, edges[1:]))
    cuts = jnp.where(cuts < edges[1:], cuts, (edges[:-1] + edges[1:]) / 2)
    cuts = jnp.round(cuts - 0.5) + 0.5 if discrete else cuts
    return jnp.append(jnp.stack([edges[:-1], cuts], axis=1), edges[-1])


def _cell_edges(bulk: Bulk) -> Array:
    lowest, highest = bulk.domain.limits(jnp.finfo(bulk.center.dtype))
    width = bulk.width
    if bulk.domain.discrete:
        lowest, highest, width = lowest - 0.5, highest + 0.5, jnp.maximum(width, 1)
    ends = jnp.stack([lowest - bulk.center, highest - bulk.center]) / width
    start, stop = jnp.arcsinh(jnp.clip(ends, -_QUADRATURE_REACH, _QUADRATURE_REACH))
    steps = jnp.arange(_QUADRATURE_CELLS + 1, dtype=width.dtype) / _QUADRATURE_CELLS
    edges = bulk.center + width * jnp.sinh(start + (stop - start) * steps)
    return jnp.round(edges - 0.5) + 0.5 if bulk.domain.discrete else edges
