"""Design effects: the sampling variance of one privacy unit, over that of an independent row.

A person (user-level privacy) is the mean of several rows, and so has less. So does a weighted row,
per unit of its weight: the sandwich has the square of that weight, which is at most one.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.queries.column_queries import bounded_sum
from jaxtrunc.privacy.rows.base import Features
from jaxtrunc.privacy.rows.grouped import CellFeatures, Grouped

# Takes a function that gives standardised influence values, and how many it gives. Returns their
# design effects, by group. It spends its budget, so it may be called only once.
DesignEffects = Callable[[CellFeatures, int], Array]

# Clipping influence values at this limit weakens a Gaussian's correlation by at most 4%.
_LIMIT = 1.5
# Large weights may go with far values, so the limit then rises up to this, if that is cheap.
_WEIGHTED_LIMIT = 4.0
# The target noise in a design effect, and the most share to spend. Above the last noise level the
# effect is not measured, and is one for unweighted rows: noise then dominates the estimate anyway.
_AIMED_NOISE, _MOST_SHARE, _USELESS_NOISE = 0.03, 0.08, 0.3


def no_clusters(influences: CellFeatures, count: int) -> Array:
    """The `DesignEffects` of independent rows, which are all one."""
    return jnp.ones((1, count), jnp.float32)


def set_aside(
    grant: Grant, table: Grouped, norm: int, features: Features = None, by_cell: bool = False
) -> tuple[Grant, DesignEffects]:
    """Split the grant: the fit's part, and a `DesignEffects` of `features` that spends the rest."""
    rows, (groups, columns) = table.rows, table.shape
    groups = table.among or groups
    if not rows.are_people and not rows.is_weighted:
        return grant, lambda *asked: no_clusters(*asked) + rows.weighting.capping
    unit = grant.sigma_for(norm, 2 * (2 * columns) ** (1 / norm)) * groups / rows.count
    cheap = _AIMED_NOISE * (_MOST_SHARE / 4) ** (1 / norm) / unit
    limit = jnp.clip(jnp.sqrt(cheap), _LIMIT, _WEIGHTED_LIMIT if rows.is_weighted else _LIMIT)
    noise = unit * limit**2
    worthwhile = noise < _USELESS_NOISE * _MOST_SHARE ** (1 / norm)
    # Weights make design effects small, so a large budget should measure them more precisely.
    least = rows.is_weighted * _MOST_SHARE / 4
    own, rest = grant.part(
        worthwhile * jnp.clip((noise / _AIMED_NOISE) ** norm, least, _MOST_SHARE), norm
    )

    def design_effects(influences: CellFeatures, count: int) -> Array:
        def powers(cells: Array, of_group: Callable) -> Array:
            shown = cells if features is None else features(cells)
            u = jnp.clip(influences(shown, of_group), -limit, limit)
            return jnp.hstack([u, u**2])

        def between_and_within(means: Array, _: Callable) -> Array:
            between = means[:, :count] ** 2
            parts = jnp.hstack([between, means[:, count:] - between])
            return jnp.nan_to_num(parts) / (limit**2 * count ** (1 / norm))

        def with_squared_parts(shown: Array, parts: Array) -> Array:
            lost = (1 - parts) * shown[:, :count]
            return shown.at[:, : 2 * count].add(jnp.hstack([-lost, lost]))

        account, people = own.open_for(norm), table.averaged(powers, between_and_within, by_cell)
        people = people._replace(rows=people.rows.with_weighted_features(with_squared_parts))
        (total, sigma), _ = bounded_sum(account, people, account.remaining)
        between, within = jnp.split(jnp.maximum(total, 0), 2, axis=1)
        usual, capping = (jnp.reshape(each, (-1, 1)) for each in rows.weighting[:2])
        # Shrink toward the usual value, so that noise does not pass for a small design effect.
        prior_weight = sigma / 2 + rows.is_weighted * (sigma / usual) ** 2 * 4 / (between + within)
        part = (between + usual * prior_weight) / (between + within + prior_weight)
        part = jnp.where(jnp.isfinite(part), part, usual)
        return (jnp.maximum(part, usual**2 / rows.most_rows) + capping).astype(total.dtype)

    return rest, design_effects
