"""The `Family` base class: the methods that a family provides, and the traits that it declares."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NoReturn, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.checks import result_of
from jaxtrunc._core.purity import require_pure
from jaxtrunc._core.tracing import pytree, static
from jaxtrunc.families.domains import DOMAINS, Domain

Params = dict[str, Array]
# The scale of a parameter's confidence interval. See `links` in `Family`.
Link = Literal["log", "logit", "positive", "unit"]
Links = Mapping[str, Link]


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Family:
    """The base of every family and regression: a density `h(x) exp(theta . T(x) - A(theta))`.

    A subclass becomes a frozen dataclass and a pytree, whose fields are its known parameters. Its
    methods must be pure and jittable. A `row` is one vector of length `d`. The natural parameter
    `theta` and the mean parameter `tau = E[T(x)]` are flat vectors. A method that a family lacks
    raises a `TypeError` when it is traced, so before any budget is spent.

    A family of one statistic that sets `has_response` is a generalised linear model with the
    canonical link: `theta = intercept + coef . x`, and `intercept` and `coef` are estimated. Its
    methods then take the response as their `row`. It needs `sufficient_statistic`, `log_partition`
    and `moment_match`, and `predict` gives `E[T(y)]`. For any other model, see `Loss`.

    Attributes:
        ranks: The name of each parameter, and its number of axes.
        links: For a bounded parameter, the form of its confidence interval. With `"log"` or
            `"logit"` it is symmetric on that scale. With `"positive"` or `"unit"` it is symmetric
            on the parameter's own scale, and then clipped at 0, or to [0, 1].
        support: For a family of one variable: `"real"`, `"positive"`, `"unit"`, `"counts"` or
            `"binary"`. It is then integrated by quadrature. Other families are simulated.
        typical: Ordinary values of the parameters, which `plan` assumes unless given `params`.
        has_response: Whether a row ends with a response, which the other columns predict.

    Examples:
        >>> class Rayleigh(jt.Family):
        ...     ranks, links, support = {"scale": 0}, {"scale": "log"}, "positive"
        ...     def sufficient_statistic(self, row): return row**2
        ...     def log_base_measure(self, row): return jnp.log(row[0])
        ...     def in_support(self, row): return (row[0] > 0) & (row[0] < jnp.inf)
        ...     def log_partition(self, theta): return -jnp.log(-2 * theta[0])
        ...     def moment_match(self, tau): return -1 / jnp.maximum(tau, 1e-30)
        ...     def project(self, theta): return jnp.minimum(theta, -1e-30)
        ...     def to_params(self, theta): return {"scale": (-2 * theta[0]) ** -0.5}
        ...     def from_params(self, params): return -0.5 / params["scale"][None] ** 2
        >>> x = rng.rayleigh(3, 20_000)
        >>> release = jt.fit(jt.secret_key(), Rayleigh(), x, epsilon=1.0, delta=1e-6)
        >>> round(float(release.params["scale"]), 1)
        3.0
    """

    ranks: ClassVar[Mapping[str, int]] = {}
    links: ClassVar[Links] = {}
    support: ClassVar[str | None] = None
    typical: ClassVar[Mapping[str, float]] = {}
    has_response: ClassVar[bool] = False

    # Traits that the fitting methods read from the built-in families. None of them is public.
    # Which moments of `features` make up the sufficient statistic.
    orders: ClassVar[tuple[int, ...]] = (1,)
    # If set, the family has one feature, which lies in this range and so needs no clipping.
    feature_range: ClassVar[tuple[float, float] | None] = None
    # Whether it has `log_partition` and `moment_match`, and `project` identifies valid parameters.
    has_closed_form: ClassVar[bool] = True
    # Whether it is a `GaussianFamily`, which is fitted from two moments of its features.
    has_gaussian_features: ClassVar[bool] = False
    # Whether `features` is the identity on every finite row, so that a table needs no copy.
    rows_are_features: ClassVar[bool] = False
    # Whether it is a `Regression`. Any other family with a response is wrapped in `Canonical`.
    gives_loss: ClassVar[bool] = False
    # Whether a regression accepts an offset: a known term in each row's linear predictor.
    takes_offset: ClassVar[bool] = False
    # Whether its parameters are meaningful for any table, even if the model is misspecified.
    describes_any_table: ClassVar[bool] = False
    # Whether it needs only each column's histograms and bounded sums, and so allows pure DP.
    is_descriptive: ClassVar[bool] = False
    # Whether its rows are labels.
    has_levels: ClassVar[bool] = False
    # Whether it estimates counts of labels, and may cross several columns.
    gives_counts: ClassVar[bool] = False
    # Whether it is a `Loss`, whose parameters are any pytree.
    is_loss: ClassVar[bool] = False
    # Whether its rows end with a time to an event, and its release has a survival curve.
    has_curve: ClassVar[bool] = False
    # The weight of a covariance's squared Frobenius error in the error that `plan` reports.
    covariance_error_weight: ClassVar[float] = 1.0

    def __init_subclass__(cls) -> None:
        if cls.support is not None and cls.support not in DOMAINS:
            raise ValueError(f"support must be None or one of {', '.join(DOMAINS)}")
        if cls.has_response and "coef" not in cls.ranks:
            cls.ranks, cls.links = {"intercept": 0, "coef": 1}, {}
        pytree(cls)

    def sufficient_statistic(self, row: Array) -> Array:
        """The sufficient statistic `T(row)`."""
        self._lacks("sufficient statistic")

    def log_partition(self, theta: Array) -> Array:
        """The log-partition function `A(theta)`, whose gradient is `E[T(x)]`."""
        self._lacks("log-partition")

    def moment_match(self, tau: Array) -> Array:
        """The `theta` with `E[T(x)] = tau`. Noise may put `tau` outside the attainable range."""
        self._lacks("moment matching")

    def project(self, theta: Array) -> Array:
        """A valid natural parameter near `theta`; `theta` itself if it is one."""
        self._lacks("projection")

    def sample(self, key: Array, theta: Array, n: int) -> Array:
        """`n` independent rows, as an `(n, d)` array in the dtype of `theta`."""
        self._lacks("sampler")

    def to_params(self, theta: Array) -> Params:
        """The conventional parameters at `theta`, by name."""
        self._lacks("to_params")

    def from_params(self, params: Params) -> Array:
        """The inverse of `to_params`."""
        self._lacks("from_params")

    def log_base_measure(self, row: Array) -> Array:
        """The log base measure `log h(row)`. Zero by default."""
        return jnp.zeros((), row.dtype)

    def in_support(self, row: Array) -> Array:
        """Whether the family can produce `row`. By default, whether it is finite."""
        return jnp.all(jnp.isfinite(row))

    # The rest have defaults, which a built-in family may replace.

    @property
    def domain(self) -> Domain | None:
        """For a family of one variable, its support and the change of variable for quadrature."""
        return None if self.support is None else DOMAINS[self.support]

    @property
    def has_sampler(self) -> bool:
        """Whether `sample` gives independent rows. If not, the model is simulated by MCMC."""
        return True

    @property
    def matches_moments(self) -> bool:
        """Whether it has `moment_match`."""
        return self.has_closed_form

    @property
    def is_constrained(self) -> bool:
        """Whether `project` is a user's constraint, on whose boundary the estimate may lie."""
        return False

    def for_columns(self, columns: int) -> "Family":
        """The family for a table with that many columns. Raises if it does not apply to one."""
        if self.has_response and columns < 2:
            raise ValueError("x must be a pair (features, response), with at least one feature")
        if self.support is not None and columns != 1 and not self.has_response:
            raise ValueError(f"x must have one column for {type(self).__name__}, not {columns}")
        return self

    def try_out(self, row: Array) -> None:
        """Trace a user's density at a `row` with no values. Raises if it is faulty or refused."""
        require_pure(
            "in_support", lambda row: result_of("in_support", self.in_support, (), row), row
        )
        for name in ("sufficient_statistic", "features"):
            if require_pure(name, getattr(self, name), row).ndim != 1:
                raise ValueError(f"{name} must return a vector")

    def statistic_size(self, columns: int) -> int:
        """The length of `T` for a table with that many columns: one for each parameter's entry."""
        if self.has_response:
            return columns
        return sum(columns**rank for rank in self.ranks.values())

    def parameter_count(self, columns: int) -> int:
        """How many of the entries of `theta` are free."""
        return self.statistic_size(columns)

    def arguments(self) -> dict[str, Any]:
        """The known parameters, which a saved release records."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields}

    def named(self, params: Any) -> dict[str, Any]:
        """The arrays of a release's `params`, or of a pytree of the same structure, by name."""
        return params

    def shapes(self, columns: int) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter, for a table with that many columns."""
        return {name: (columns,) * rank for name, rank in self.ranks.items()}

    def known_moments(self) -> tuple[Any, Any]:
        """The known mean and covariance of the features. Each is `None` if default or unknown."""
        return None, None

    def features(self, row: Array) -> Array:
        """The vector whose moments the noisy queries sum."""
        return self.sufficient_statistic(row)

    def first_guess(self, center: Array, variances: Array) -> Array:
        """A valid `theta` near data whose features have that noisy `center` and `variances`."""
        return self.project(self.moment_match(center))

    def log_density(self, theta: Array, row: Array) -> Array:
        """The log density at a `row` in the support."""
        kernel = theta @ self.sufficient_statistic(row) + self.log_base_measure(row)
        return kernel - self.log_partition(theta)

    def log_density_at(self, params: Params, row: Array) -> Array:
        """`log_density`, from the named parameters."""
        return self.log_density(self.from_params(params), row)

    def sample_at(self, key: Array, params: Params, n: int) -> Array:
        """`sample`, from the named parameters."""
        return self.sample(key, self.from_params(params), n)

    def sampling_noise(self, key: Array, theta: Array, n: int) -> Array:
        """The random input for `n` rows, drawn before a loop. Only the shape of `theta` matters."""
        return jax.random.bits(key, (n, 2), jnp.uint32)

    def sample_with(self, noise: Array, theta: Array) -> Array:
        """The row that one entry of `sampling_noise` gives."""
        return self.sample(jax.random.wrap_key_data(noise, impl="threefry2x32"), theta, 1)[0]

    def value_at(self, features: Array) -> Array:
        """For a family of one variable, an approximate inverse of `features`."""
        if features.size > 1:
            self._lacks("value_at, which a family of one variable and several statistics needs")
        domain = self.domain
        assert domain is not None
        return domain.invert(lambda value: self.features(value[None])[0], features[0])

    def marginals(self, params: Params, draws: Mapping[str, Any]) -> list[Any] | None:
        """For plots: each column's SciPy distribution at `draws` of the parameters, if known."""
        return None

    def _lacks(self, what: str) -> NoReturn:
        raise TypeError(f"family {type(self).__name__} has no {what}")


def at_least_tiny(value: Array) -> Array:
    """`value`, raised if need be to the smallest positive normal float."""
    return jnp.maximum(value, jnp.finfo(value.dtype).tiny)
