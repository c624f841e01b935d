"""What a regression is: a loss of a linear predictor and a response, one row at a time."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc.families.base import Family, Params
from jaxtrunc.families.follow_up import FollowUp


class Derivatives(NamedTuple):
    """Of each row's loss, in a step of the predictor and then of any dispersion that is fitted."""

    score: list[Array]  # Minus the gradient.
    curvature: list[Array]  # The upper triangle of the Hessian, or of its expectation.


class Start(NamedTuple):
    """A model with no slopes, and about the diagonal of its mean curvature."""

    predictor: Array
    dispersion: Array
    curvature: list[Array]


class Regression(Family):
    """A row ends with its response. A subclass needs `loss`, `mean` and `link`.

    The loss must be convex in the predictor. Functions of arrays treat each entry by itself.
    """

    has_response: ClassVar = True
    gives_loss: ClassVar = True
    responses: ClassVar[str] = "a number"  # Those that are `possible`, in words.
    # Whether `dispersion` is fitted with the coefficients. If not, it stays as `start` gives it.
    fits_dispersion: ClassVar[bool] = False
    # Whether the Hessian is the same everywhere, and the residuals' sd is reported as `sigma`.
    is_least_squares: ClassVar[bool] = False
    # Whether its classes can be separable, so that no estimate exists.
    is_classifier: ClassVar[bool] = False
    # Whether no response gives a score beyond `largest_score`.
    has_bounded_scores: ClassVar[bool] = False
    # Whether scores with more variance than the Hessian contradict the model.
    has_known_variance: ClassVar[bool] = False
    # A move of the predictor that changes the curvature by a factor of about e. If none is known,
    # a trust region is used.
    safe_step: ClassVar[float | None] = None
    ratio: ClassVar[str | None] = None  # What the exponential of a coefficient is called.

    def loss(self, predictor: Array, y: Array, dispersion: Array) -> Array:
        """Such as the negative log-likelihood."""
        self._lacks("loss")

    def mean(self, predictor: Array) -> Array:
        """What `predict` gives. It must be monotone."""
        self._lacks("mean")

    def link(self, mean: Array) -> Array:
        """The predictor that gives about that `mean`, which noise may have made impossible."""
        self._lacks("link")

    # The rest have defaults.

    def possible(self, y: Array) -> Array:
        """Whether the family can produce each response."""
        return jnp.isfinite(y)

    def given(self, rows: FollowUp) -> tuple["Regression", Array]:
        """The model of those rows, and their responses, with NaN where one does not count."""
        return self, jnp.where(self.possible(rows.cells[:, -1]), rows.cells[:, -1], jnp.nan)

    def draw_response(self, key: Array, predictor: Array, params: Params) -> Array:
        """One for each predictor, for a sweep."""
        self._lacks("sampler")

    def start(self, mean: Array, sd: Array) -> Start:
        """From rough moments of the response."""
        predictor, one = self.link(mean), jnp.ones_like(mean)
        return Start(predictor, one, self.derivatives(predictor, mean, one).curvature)

    def moved(self, predictor: Array, dispersion: Array, step: Array, own: Any) -> tuple:
        """Both after a `step`, and the dispersion's `own`. It must be linear in the predictor."""
        return predictor + step, dispersion

    def own_steps(self, dispersion: Array) -> tuple[Any, Any]:
        """The least and the greatest step that a fitted dispersion may take."""
        return -1.0, 1.0

    def further_params(self, dispersion: Array) -> Params:
        """What a release says of the dispersion."""
        return {}

    def derivatives(self, predictor: Array, y: Array, dispersion: Array) -> Derivatives:
        """By automatic differentiation."""

        def loss(step: Array, own: Array) -> Array:
            new, spread = self.moved(predictor, dispersion, step, own)
            return self.loss(new, y, spread)

        axes, zero = range(1 + self.fits_dispersion), jnp.zeros((), predictor.dtype)
        slopes = [_derivative(loss, i) for i in axes]
        bends = [_derivative(slopes[i], j) for i in axes for j in axes[i:]]
        return Derivatives([-each(zero, zero) for each in slopes], [b(zero, zero) for b in bends])

    def largest_score(self, score: Array) -> Array:
        """If they are bounded: the largest that any response could have given in place of this.

        Rows are clipped by it, so their weights then cause no bias under the model.
        """
        return score

    def rare_score(self, curvature: Array) -> Array | float:
        """The score of an event that may be too rare to show, and is not to be clipped."""
        return 0.0

    @property
    def curvature_peak(self) -> float:
        """How many times their mean the rows' curvatures reach, with the same features."""
        return 1.0

    def cut_to(self, low: Array, high: Array) -> "Regression":
        """The model of rows that were seen only with a response in that interval."""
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
        return jax.vmap(lambda *own: self.family.sample(*own, 1))(keys, predictor[:, None]).ravel()

    def rare_score(self, curvature: Array) -> Array | float:
        return float(self.family.support in ("counts", "binary"))


def regression_of(family: Any) -> Regression:
    """For any family that `has_response`."""
    return family if family.gives_loss else Canonical(family)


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
    """A family's function of a vector of one entry, for each of the `values`."""
    found = jax.vmap(function)(values.reshape(-1, 1))
    if found.size != values.size:
        raise TypeError("family must have one statistic and one parameter, to be a regression")
    return found.reshape(values.shape)
