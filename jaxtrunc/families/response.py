"""The base class of regressions: a per-row loss of a linear predictor and a response."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.isolation import is_built_in, isolated
from jaxtrunc.families.base import Family, Params
from jaxtrunc.families.follow_up import FollowUp


class Derivatives(NamedTuple):
    """Each row's derivatives with respect to a step of the predictor and any fitted dispersion."""

    score: list[Array]  # Minus the gradient.
    curvature: list[Array]  # The upper triangle of the Hessian, or of its expectation.


class Start(NamedTuple):
    """The initial, intercept-only model, and roughly the diagonal of its mean Hessian."""

    predictor: Array
    dispersion: Array
    curvature: list[Array]


class Regression(Family):
    """A regression, whose rows end with the response. A subclass needs `loss`, `mean` and `link`.

    The loss must be convex in the linear predictor. All methods act elementwise on arrays. Those of
    a user's subclass are given one row at a time, in arrays of length one.
    """

    has_response: ClassVar = True
    gives_loss: ClassVar = True
    responses: ClassVar[str] = "a number"  # The `possible` responses, in words for messages.
    # Whether `dispersion` is fitted with the coefficients. If not, it stays as `start` gives it.
    fits_dispersion: ClassVar[bool] = False
    # Whether the Hessian is the same everywhere, and the residuals' sd is reported as `sigma`.
    is_least_squares: ClassVar[bool] = False
    # Whether its classes can be separable, so that no estimate exists.
    is_classifier: ClassVar[bool] = False
    # Whether the score is bounded over all responses, by `largest_score`.
    has_bounded_scores: ClassVar[bool] = False
    # Whether the model fixes the variance, so that overdispersed scores indicate a misfit.
    has_known_variance: ClassVar[bool] = False
    # A move of the predictor that changes the Hessian by a factor of about e. If none is known,
    # a trust region is used.
    safe_step: ClassVar[float | None] = None
    ratio: ClassVar[str | None] = None  # What the exponential of a coefficient is called.

    def loss(self, predictor: Array, y: Array, dispersion: Array) -> Array:
        """Each row's loss, such as its negative log-likelihood."""
        self._lacks("loss")

    def mean(self, predictor: Array) -> Array:
        """The inverse link, which `predict` returns. It must be monotone."""
        self._lacks("mean")

    def link(self, mean: Array) -> Array:
        """The predictor that gives about that `mean`, which noise may have put out of range."""
        self._lacks("link")

    # The rest have defaults.

    def possible(self, y: Array) -> Array:
        """Whether the family can produce each response."""
        return jnp.isfinite(y)

    def given(self, rows: FollowUp) -> tuple["Regression", Array]:
        """The model for those rows, and their responses, with NaN where a row is unusable."""
        return self, jnp.where(self.possible(rows.cells[:, -1]), rows.cells[:, -1], jnp.nan)

    def draw_response(self, key: Array, predictor: Array, params: Params) -> Array:
        """Draw one response for each predictor, for a sweep."""
        self._lacks("sampler")

    def start(self, mean: Array, sd: Array) -> Start:
        """The initial model, from a rough mean and standard deviation of the response."""
        predictor, one = self.link(mean), jnp.ones_like(mean)
        return Start(predictor, one, self.derivatives(predictor, mean, one).curvature)

    def moved(
        self, predictor: Array, dispersion: Array, step: Array, dispersion_step: Any
    ) -> tuple:
        """The predictor and the dispersion after their steps. It must be linear in `predictor`."""
        return predictor + step, dispersion

    def dispersion_step_limits(self, dispersion: Array) -> tuple[Any, Any]:
        """The least and the greatest step that a fitted dispersion may take."""
        return -1.0, 1.0

    def dispersion_params(self, dispersion: Array) -> Params:
        """The parameters that a release reports for the dispersion, by name."""
        return {}

    def derivatives(self, predictor: Array, y: Array, dispersion: Array) -> Derivatives:
        """Each row's score and Hessian, by automatic differentiation."""

        def loss(step: Array, dispersion_step: Array) -> Array:
            new, new_dispersion = self.moved(predictor, dispersion, step, dispersion_step)
            return self.loss(new, y, new_dispersion)

        axes, zero = range(1 + self.fits_dispersion), jnp.zeros((), predictor.dtype)
        firsts = [_derivative(loss, i) for i in axes]
        seconds = [_derivative(firsts[i], j) for i in axes for j in axes[i:]]
        return Derivatives([-each(zero, zero) for each in firsts], [b(zero, zero) for b in seconds])

    def largest_score(self, score: Array) -> Array:
        """For bounded scores, the largest magnitude that any response could give at this row.

        Clipping weights are computed from it. They then do not depend on the response, and so cause
        no bias under the model.
        """
        return score

    def rare_score(self, curvature: Array) -> Array | float:
        """The score of a rare event, which must not be clipped even if it is not detectable."""
        return 0.0

    @property
    def peak_hessian_ratio(self) -> float:
        """The ratio of a row's largest Hessian to its mean Hessian, given its features."""
        return 1.0

    def truncated_to(self, low: Array, high: Array) -> "Regression":
        """The truncated model, for rows that are observed only if `low <= y <= high`."""
        raise ValueError("survival must be None for a regression other than LinearRegression")


class Canonical(Regression):
    """A user's exponential family for the response, whose natural parameter is the predictor."""

    responses: ClassVar = "in the family's support"
    family: Any

    def loss(self, predictor: Array, y: Array, dispersion: Array) -> Array:
        statistic = _each(self.family.sufficient_statistic, y)
        return _each(self.family.log_partition, predictor) - predictor * statistic

    def mean(self, predictor: Array) -> Array:
        return _each(jax.grad(self.family.log_partition), predictor)

    def link(self, mean: Array) -> Array:
        statistic = _each(self.family.sufficient_statistic, mean)
        return _each(self.family.moment_match, statistic)

    def possible(self, y: Array) -> Array:
        return _each(self.family.in_support, y)

    def draw_response(self, key: Array, predictor: Array, params: Params) -> Array:
        keys = jax.random.split(key, len(predictor))
        return jax.vmap(lambda *pair: self.family.sample(*pair, 1))(
            keys, predictor[:, None]
        ).ravel()

    def rare_score(self, curvature: Array) -> Array | float:
        return float(self.family.support in ("counts", "binary"))


def regression_of(family: Any) -> Regression:
    """The `Regression` that fits a family which `has_response`."""
    return family if family.gives_loss else Canonical(family)


def by_row(features: Callable[[Array], Array], family: Regression) -> Callable[[Array], Array]:
    """`features` of a table. If `family` is a user's, it sees each row as a table of its own."""
    if is_built_in(family):
        return features
    return jax.vmap(isolated(lambda row: jnp.atleast_1d(features(row[None]))[0]))


def with_dispersion(name: str) -> Mapping[str, int]:
    """The `ranks` of a regression that reports one more number."""
    return {"intercept": 0, "coef": 1, name: 0}


def _derivative(function: Callable[..., Array], axis: int) -> Callable[..., Array]:
    def slope(*at: Array) -> Array:
        def along(value: Array) -> Array:
            return function(*at[:axis], value, *at[axis + 1 :])

        return jax.jvp(along, (at[axis],), (jnp.ones_like(at[axis]),))[1]

    return slope


def _each(function: Callable[[Array], Array], values: Array) -> Array:
    """Apply a family's function of a length-one vector to each of the `values`."""
    found = jax.vmap(function)(values.reshape(-1, 1))
    if found.size != values.size:
        raise TypeError("family must have one statistic and one parameter, to be a regression")
    return found.reshape(values.shape)
