"""A regression at one value of its coefficients: a `Model` for the Newton method.

A row's score is its standardised features times its predictor's score, followed by the score of any
fitted dispersion. So its Hessian is `y y^T` for one root `y`, plus a term for the dispersion.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.tracing import pytree, static
from jaxtrunc.families.base import Params
from jaxtrunc.families.follow_up import Ending
from jaxtrunc.families.response import Derivatives, Regression, by_row
from jaxtrunc.methods.newton.leverage import floor_for_rare_values
from jaxtrunc.methods.newton.model import Traits, unknown_drift, weights
from jaxtrunc.methods.newton.pooling import PooledDerivatives
from jaxtrunc.methods.newton.schedule import RARE_LEVERAGE
from jaxtrunc.methods.regression.loadings import Loadings
from jaxtrunc.methods.regression.safeguards import Safeguards


def _of_each_row(method: Callable[..., Array]) -> Callable[..., Array]:
    """Apply `by_row` to a method whose last argument is a table."""

    @functools.wraps(method)
    def call(self: "Coefficients", *arguments: Array) -> Array:
        return by_row(functools.partial(method, self, *arguments[:-1]), self.family)(arguments[-1])

    return call


@pytree
class Coefficients:
    """The predictor is `beta` times the standardised features, plus any offset of the row."""

    family: Regression
    loadings: Loadings
    beta: Array
    dispersion: Array
    safeguards: Safeguards
    has_offset: bool = static(default=False)  # If so, it is the column before the response.
    has_intercept: bool = static(default=True)
    ending: Ending = static(default=Ending())

    @property
    def traits(self) -> Traits:
        return traits_of(self.family, self.beta.size)

    def params(self) -> Params:
        coef = self.loadings.slopes @ self.beta
        intercept = self.loadings.constant @ self.beta - self.loadings.center @ coef
        params = {"intercept": intercept if self.has_intercept else jnp.zeros_like(intercept)}
        return params | {"coef": coef} | self.family.dispersion_params(self.dispersion)

    def moved(self, step: Array) -> "Coefficients":
        own = step[-1] * self.family.fits_dispersion
        beta, dispersion = self.family.moved(
            self.beta, self.dispersion, step[: self.beta.size], own
        )
        return dataclasses.replace(self, beta=beta, dispersion=dispersion)

    def arguments(self, table: Array) -> tuple[Regression, Array, Array]:
        """The family given these rows, their linear predictors, and their responses or NaN.

        It runs the family's code on all of `table`, so call it within `by_row`.
        """
        family, y = self.family.given(self.ending.follow_up(table))
        predictor = self.loadings.times(self.beta, table[:, : self.loadings.center.size])
        predictor += table[:, -2] if self.has_offset else 0
        return family, predictor, y + 0 * predictor

    @_of_each_row
    def losses(self, table: Array) -> Array:
        family, predictor, y = self.arguments(table)
        return family.loss(predictor, y, self.dispersion)

    @_of_each_row
    def scores(self, basis: Array, table: Array) -> Array:
        columns, found = self._jacobians_and_derivatives(basis, table)
        return _combined(columns, found.score)

    @_of_each_row
    def clipped_scores(self, basis: Array, radius: Array, table: Array) -> Array:
        columns, found = self._jacobians_and_derivatives(basis, table)
        weight = self._weights(columns, found, radius)
        return _combined(columns, [weight * each for each in found.score])

    @_of_each_row
    def derivatives(self, basis: Array, radius: Array, table: Array) -> Array:
        """Each row's clipped score and Hessian root. A fitted dispersion raises the rank to two.

        The second term always lies along the same axis, so two extra columns hold the square root
        of its size: the first if it is positive, and the second if it is negative.
        """
        columns, found = self._jacobians_and_derivatives(basis, table)
        weight = self._weights(columns, found, radius)
        scores = _combined(columns, [weight * each for each in found.score])
        first, *rest = (weight * each for each in found.curvature)
        root = jnp.sqrt(jnp.maximum(first, 0))
        if not rest:
            return jnp.hstack([scores, _combined(columns, [root])])
        shared = jnp.where(root > 0, rest[0] / root, 0)
        own = (rest[1] - shared**2) * jnp.sum(jnp.square(columns[1]))
        last = [jnp.sqrt(jnp.maximum(sign * own, 0))[:, None] for sign in (1, -1)]
        return jnp.hstack([scores, _combined(columns, [root, shared]), *last])

    def hessian(self, moment: Array, basis: Array) -> Array:
        if not self.family.fits_dispersion:
            return moment
        axis = basis[-1] / jnp.linalg.norm(basis[-1])
        return moment[:-2, :-2] + (moment[-2, -2] - moment[-1, -1]) * jnp.outer(axis, axis)

    def least_radius(self, pool: PooledDerivatives, histogram_noise: Array) -> Array:
        curvature, slopes = mean_curvature(pool), self.shrinkage(pool)[0]
        of_events = event_radius(self.family, self.traits.size, curvature)
        least = self.safeguards.least_score(slopes @ pool.hessian @ slopes, histogram_noise)
        return jnp.where(of_events > 0, of_events, math.sqrt(self.traits.size) * least)

    def hessian_floors(
        self, pool: PooledDerivatives, diagonal: Array, slack: Array
    ) -> tuple[Array, Array]:
        curvature, known = mean_curvature(pool), self.safeguards
        rare = floor_for_rare_values(known.reach, jnp.where(known.frozen, RARE_LEVERAGE, slack))
        return curvature * rare, curvature * known.rounding

    def shrinkage(self, pool: PooledDerivatives) -> tuple[Array, Array]:
        """The offset from zero slopes. The intercept is exempt, so that the mean is kept."""
        one = jnp.ones_like(self.dispersion)
        unit = self.family.moved(0 * one, self.dispersion, one, 0.0)[0]
        slopes = jnp.pad(self.beta[1:] / unit, (1, self.family.fits_dispersion * 1))
        whole, along = pool.inverse @ slopes, pool.inverse[:, 0]
        along /= jnp.linalg.norm(along)
        return whole - along * (along @ whole), along

    def unfrozen(self, pool: PooledDerivatives, step: Array) -> Array:
        """The step with zeros for the features that appeared constant."""
        return pool.inverse @ jnp.where(self.safeguards.frozen, 0, pool.basis @ step)

    def limit_step(
        self,
        pool: PooledDerivatives,
        step: Array,
        score_variance: Array,
        *,
        # The Hessian's relative change over a safe step. With less, a steep fit stops short and its
        # intervals are too narrow [named_regressions].
        drift: float = 1.1,
    ) -> tuple[Array, Array]:
        step = self.unfrozen(pool, step)
        if self.family.fits_dispersion:  # Project onto the dispersion's allowed steps.
            axis, own = pool.basis[-1], pool.basis[-1] @ step
            excess = own - jnp.clip(own, *self.family.dispersion_step_limits(self.dispersion))
            step -= axis * excess / (axis @ axis)
        if self.family.safe_step is None:
            return step, unknown_drift(pool, step, score_variance)
        unit = self.family.safe_step * jnp.sqrt(mean_curvature(pool))
        change, size = (
            jnp.sqrt(jnp.abs(each @ pool.hessian @ each)) / unit
            for each in (step, self.shrinkage(pool)[0])
        )
        # A small Hessian may be underestimated, so the step's Euclidean length is limited too.
        length = jnp.maximum(change, jnp.linalg.norm(step) / unit / 2)
        if self.traits.is_quadratic:
            return step / jnp.maximum(length, 1), 0 * change
        # A predictor that is already steep may double in one step.
        fraction = jnp.minimum(jnp.maximum(size, 1) / length, 1)
        return fraction * step, drift * fraction * change

    def _jacobians_and_derivatives(
        self, basis: Array, table: Array
    ) -> tuple[list[Array], Derivatives]:
        """The Jacobians of predictor and dispersion in a step, and the loss's derivatives."""
        count, x = self.beta.size, table[:, : self.loadings.center.size]
        columns = [self.loadings.times(basis[:count], x), *basis[count:, None]]
        family, predictor, y = self.arguments(table)
        return columns, family.derivatives(predictor, y, self.dispersion)

    def _weights(self, columns: list[Array], found: Derivatives, radius: Array) -> Array:
        if len(columns) > 1 and not self.family.has_bounded_scores:
            return weights(jnp.sum(jnp.square(_combined(columns, found.score)), axis=1), radius)
        size = self.family.largest_score(found.score[0])  # This needs no copy of the rows.
        return weights(jnp.square(size) * jnp.sum(jnp.square(columns[0]), axis=1), radius)


def traits_of(
    family: Regression,
    coefficients: int,
    *,
    # Clipping weights that depend only on the features bias only a misspecified model [edge_cases].
    bias_if_bounded: float = 0.3,
    # `Traits.alignment` for an unbounded score, and for a bounded one [survey, regression].
    alignments: tuple[float, float] = (0.2, 0.15),
    # In a hazard model, large scores come from rows that outlive their risk: one sign [lifetimes].
    of_hazards: float = 0.35,
) -> Traits:
    """The `Traits` of a regression with that many `coefficients`, counting any intercept."""
    return Traits(
        size=coefficients + family.fits_dispersion,
        is_quadratic=family.is_least_squares,
        needs_trials=family.safe_step is None,
        peak_hessian_ratio=family.peak_hessian_ratio,
        alignment=of_hazards if family.has_curve else alignments[family.has_bounded_scores],
        # Shrunk slopes would inflate a fitted dispersion, but barely move a baseline hazard.
        shrinks=family.has_curve or not family.fits_dispersion,
        clipping_bias=bias_if_bounded if family.has_bounded_scores else 1.0,
    )


def mean_curvature(pool: PooledDerivatives) -> Array:
    """The loss's mean second derivative in the predictor: the Hessian's intercept entry."""
    along = pool.inverse[:, 0]
    return jnp.maximum(along @ pool.hessian @ along, 0.1 * along @ along)


def event_radius(
    family: Regression,
    size: int,
    curvature: Array,
    *,
    # At this multiple of a rare event's usual score, few events are clipped. A bounded score takes
    # the second value, since clipping it causes no bias under the model [edge_cases].
    for_events: tuple[float, float] = (1.3, 0.85),
) -> Array:
    """The least radius for rare events, in a model of that mean `curvature`."""
    factor = for_events[family.has_bounded_scores]
    return factor * family.rare_score(curvature) * jnp.sqrt(size / curvature)


def _combined(columns: list[Array], parts: list[Array]) -> Array:
    return jnp.asarray(sum(a * part[:, None] for a, part in zip(columns, parts, strict=True)))
