"""A regression at one value of its coefficients: a `Model` for the Newton method.

A row's score is its standardised features times that of its predictor, and then the score of a
dispersion that is fitted. So its Hessian has a root, and needs no matrix.
"""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.tracing import pytree, static
from jaxtrunc.families.base import Params
from jaxtrunc.families.follow_up import Ending
from jaxtrunc.families.response import Derivatives, Regression
from jaxtrunc.methods.newton.leverage import floor_for_rare_values
from jaxtrunc.methods.newton.model import Traits, unknown_drift, weights
from jaxtrunc.methods.newton.pooling import Evidence
from jaxtrunc.methods.newton.schedule import RARE_LEVERAGE
from jaxtrunc.methods.regression.loadings import Loadings
from jaxtrunc.methods.regression.safeguards import Safeguards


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
        return params | {"coef": coef} | self.family.further_params(self.dispersion)

    def moved(self, step: Array) -> "Coefficients":
        own = step[-1] * self.family.fits_dispersion
        beta, spread = self.family.moved(self.beta, self.dispersion, step[: self.beta.size], own)
        return dataclasses.replace(self, beta=beta, dispersion=spread)

    def arguments(self, table: Array) -> tuple[Regression, Array, Array]:
        """The model of these rows, their predictors, and their responses or NaN."""
        family, y = self.family.given(self.ending.follow_up(table))
        predictor = self.loadings.times(self.beta, table[:, : self.loadings.center.size])
        predictor += table[:, -2] if self.has_offset else 0
        return family, predictor, y + 0 * predictor

    def losses(self, table: Array) -> Array:
        family, predictor, y = self.arguments(table)
        return family.loss(predictor, y, self.dispersion)

    def scores(self, basis: Array, table: Array) -> Array:
        columns, found = self._describe(basis, table)
        return _combined(columns, found.score)

    def clipped_scores(self, basis: Array, radius: Array, table: Array) -> Array:
        columns, found = self._describe(basis, table)
        weight = self._weights(columns, found, radius)
        return _combined(columns, [weight * each for each in found.score])

    def derivatives(self, basis: Array, radius: Array, table: Array) -> Array:
        """With a dispersion a row's Hessian has rank two.

        The second part always lies along the same axis, so it rides in two last columns: the root
        of its size if it is positive, and if it is negative.
        """
        columns, found = self._describe(basis, table)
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

    def least_radius(self, evidence: Evidence, histogram_noise: Array) -> Array:
        curvature, slopes = mean_curvature(evidence), self.shrinkage(evidence)[0]
        of_events = event_radius(self.family, self.traits.size, curvature)
        least = self.safeguards.least_score(slopes @ evidence.hessian @ slopes, histogram_noise)
        return jnp.where(of_events > 0, of_events, math.sqrt(self.traits.size) * least)

    def least_curvatures(
        self, evidence: Evidence, diagonal: Array, room: Array
    ) -> tuple[Array, Array]:
        curvature, known = mean_curvature(evidence), self.safeguards
        rare = floor_for_rare_values(known.reach, jnp.where(known.frozen, RARE_LEVERAGE, room))
        return curvature * rare, curvature * known.rounding

    def shrinkage(self, evidence: Evidence) -> tuple[Array, Array]:
        """Toward no slopes. The intercept keeps the mean."""
        one = jnp.ones_like(self.dispersion)
        unit = self.family.moved(0 * one, self.dispersion, one, 0.0)[0]
        slopes = jnp.pad(self.beta[1:] / unit, (1, self.family.fits_dispersion * 1))
        whole, along = evidence.inverse @ slopes, evidence.inverse[:, 0]
        along /= jnp.linalg.norm(along)
        return whole - along * (along @ whole), along

    def unfrozen(self, evidence: Evidence, step: Array) -> Array:
        """The step, less its part in the features that showed one value."""
        return evidence.inverse @ jnp.where(self.safeguards.frozen, 0, evidence.basis @ step)

    def limited(
        self,
        evidence: Evidence,
        step: Array,
        level: Array,
        *,
        # The part by which a safe step changes the curvature. Less leaves a steep fit behind,
        # with short intervals [named_regressions].
        drift: float = 1.1,
    ) -> tuple[Array, Array]:
        step = self.unfrozen(evidence, step)
        if self.family.fits_dispersion:  # The nearest step that keeps it in range.
            axis, own = evidence.basis[-1], evidence.basis[-1] @ step
            excess = own - jnp.clip(own, *self.family.own_steps(self.dispersion))
            step -= axis * excess / (axis @ axis)
        if self.family.safe_step is None:
            return step, unknown_drift(evidence, step, level)
        unit = self.family.safe_step * jnp.sqrt(mean_curvature(evidence))
        change, size = (
            jnp.sqrt(jnp.abs(each @ evidence.hessian @ each)) / unit
            for each in (step, self.shrinkage(evidence)[0])
        )
        # Where the Hessian is small it may be too small, so the length of a step counts too.
        length = jnp.maximum(change, jnp.linalg.norm(step) / unit / 2)
        if self.traits.is_quadratic:
            return step / jnp.maximum(length, 1), 0 * change
        # A steep predictor may double.
        fraction = jnp.minimum(jnp.maximum(size, 1) / length, 1)
        return fraction * step, drift * fraction * change

    def _describe(self, basis: Array, table: Array) -> tuple[list[Array], Derivatives]:
        """How each row's predictor, and the dispersion, move with a step. And their derivatives."""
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
    # Weights that follow the features alone cause bias only where the model is wrong [edge_cases].
    bias_if_bounded: float = 0.3,
    # For a plain score, and one that is bounded [survey, regression].
    alignments: tuple[float, float] = (0.2, 0.15),
    # The long scores are those of rows that outlive their risk, and so have one sign [lifetimes].
    of_hazards: float = 0.35,
) -> Traits:
    """With that many `coefficients`, of which any intercept is one."""
    return Traits(
        size=coefficients + family.fits_dispersion,
        is_quadratic=family.is_least_squares,
        needs_trials=family.safe_step is None,
        curvature_peak=family.curvature_peak,
        alignment=of_hazards if family.has_curve else alignments[family.has_bounded_scores],
        # Slopes that were shrunk would inflate a spread, but barely move a baseline.
        shrinks=family.has_curve or not family.fits_dispersion,
        clipping_bias=bias_if_bounded if family.has_bounded_scores else 1.0,
    )


def mean_curvature(evidence: Evidence) -> Array:
    """In the predictor: the Hessian's entry for the intercept."""
    along = evidence.inverse[:, 0]
    return jnp.maximum(along @ evidence.hessian @ along, 0.1 * along @ along)


def event_radius(
    family: Regression,
    size: int,
    curvature: Array,
    *,
    # With this many times a rare event's usual score, few are clipped. A bounded score needs the
    # second, since its weights cause no bias under the model [edge_cases].
    for_events: tuple[float, float] = (1.3, 0.85),
) -> Array:
    """The least radius for rare events, in a model of that mean `curvature`."""
    factor = for_events[family.has_bounded_scores]
    return factor * family.rare_score(curvature) * jnp.sqrt(size / curvature)


def _combined(columns: list[Array], parts: list[Array]) -> Array:
    return jnp.asarray(sum(a * part[:, None] for a, part in zip(columns, parts, strict=True)))
