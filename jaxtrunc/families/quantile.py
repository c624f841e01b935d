"""Regression of a quantile."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from scipy import special

from jaxtrunc._core import checks
from jaxtrunc._core.tracing import is_traced, static
from jaxtrunc.families.base import Params
from jaxtrunc.families.response import Derivatives, Regression, Start


class QuantileRegression(Regression):
    """That `quantile` of `y` is `intercept + coef . x`. Estimates both, by the pinball loss.

    Attributes:
        quantile: Strictly between 0 and 1. The default is the median.
    """

    fits_dispersion: ClassVar = True
    has_bounded_scores: ClassVar = True
    safe_step: ClassVar = 3.0
    quantile: float = static(default=0.5)

    def __post_init__(self) -> None:
        if is_traced(self.quantile):
            raise TypeError("quantile must be a number that is fixed while tracing")
        vars(self)["quantile"] = float(checks.fraction("quantile", self.quantile))

    @property
    def _band(self) -> float:
        """The part of the rows that give the density. A band that wide is off by under 10%."""
        return min(1.2 * min(self.quantile, 1 - self.quantile), 0.35)

    @property
    def curvature_peak(self) -> float:
        return 1 / self._band

    def loss(self, predictor: Array, y: Array, dispersion: Array) -> Array:
        return (self.quantile - (y < predictor)) * (y - predictor) / dispersion

    def mean(self, predictor: Array) -> Array:
        return predictor

    def draw_response(self, key: Array, predictor: Array, params: Params) -> Array:
        noise = jax.random.normal(key, predictor.shape, predictor.dtype)
        return predictor + noise - float(special.ndtri(self.quantile))

    def start(self, mean: Array, sd: Array) -> Start:
        z, one = float(special.ndtri(self.quantile)), jnp.ones_like(mean)
        width = self._band * sd * jnp.sqrt(jnp.pi / 2) * jnp.exp(z**2 / 2)
        return Start(mean + z * sd, width, [one * self._band / 2, one * self._band])

    def moved(self, predictor: Array, dispersion: Array, step: Array, own: Any) -> tuple:
        return predictor + dispersion * step, dispersion * jnp.exp(own)

    def derivatives(self, predictor: Array, y: Array, dispersion: Array) -> Derivatives:
        """The loss has a kink, so its curvature is the density in a band around it (Powell 1991).

        The dispersion is the band's half-width, and is fitted to hold its part of the rows.
        """
        residual = y - predictor
        zero = 0 * residual  # Or NaN, for a row that does not count.
        below, inside = (residual < 0) + zero, (jnp.abs(residual) <= dispersion) + zero
        scores = [self.quantile - below, self._band - inside]
        return Derivatives(scores, [inside / 2, zero, zero + self._band])

    def largest_score(self, score: Array) -> Array:
        return self.rare_score(score) + 0 * score

    def rare_score(self, curvature: Array) -> float:
        return max(self.quantile, 1 - self.quantile)
