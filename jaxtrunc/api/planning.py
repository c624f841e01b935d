"""Sample-size planning: the rows that a fit needs, or its accuracy. It reads no data."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxtrunc._core import checks
from jaxtrunc._core.isolation import isolated
from jaxtrunc.estimation.limits import require_within_limits
from jaxtrunc.estimation.problem import checked_family, checked_problem
from jaxtrunc.families.base import Family
from jaxtrunc.methods.describing import forecast as describing_forecast
from jaxtrunc.methods.describing.noise_choice import best_norm
from jaxtrunc.methods.full_batch import forecast
from jaxtrunc.methods.full_batch.config import config_for
from jaxtrunc.methods.lifetimes import forecast as lifetimes_forecast
from jaxtrunc.methods.regression import forecast as regression_forecast
from jaxtrunc.privacy.accounting.grant import Grant

_DRAWS = 2**14
_USUAL_ROWS = 1_000  # Assumed in choosing the kind of noise, if `rows` is not given.
_SIZES = np.geomspace(10, 1e13, 240)


class Plan(NamedTuple):
    """With `rows` complete rows, the error is below `accuracy` with probability `1 - failure`."""

    rows: int
    accuracy: float  # Infinite if the rows are fewer than `fewest_rows`.
    failure: float
    fewest_rows: int  # With fewer, the fit may give no estimate.


def plan(
    family: Family,
    *,
    epsilon: float,
    delta: float,
    columns: int = 1,
    rows: int | None = None,
    accuracy: float | None = None,
    failure: float = 0.05,
    params: Mapping[str, Any] | None = None,
    weights_cv: float = 0.0,
) -> Plan:
    """Give `accuracy` to learn the rows needed, or `rows` to learn the accuracy to expect.

    It reads no data and spends no budget. The plan is for the default method, on rows that follow
    the model, with no prior, survival set or censoring. The error is of all the parameters
    together, in standardised units:

    - For a Gaussian mean, the Mahalanobis distance.
    - For a covariance `S`, the Frobenius norm of `I - S^(-1/2) estimate S^(-1/2)`.
    - For `Gaussian`, the root of the sum of the squares of those two.
    - For other families and regressions, the Fisher norm `sqrt(e' F e)`, where `e` is the error and
      `F` one row's Fisher information. For a linear regression, that is the root-mean-square error
      of its fitted values, in units of `sigma`.
    - For `Summary`, the Euclidean error of the means of Gaussian columns, in standard deviations.
    - For `Categorical`, the Euclidean error of the proportions, which are taken to be equal.
    - For `KaplanMeier`, the error of the curve at its median, with no row censored before that.

    Args:
        family: A built-in family or regression. For a `Custom` family or a `Loss`, use `sweep`.
        epsilon: The privacy budget, as for `fit`.
        delta: The additive term of the guarantee, as for `fit`.
        columns: The number of columns, or of a regression's features.
        rows: The number of complete rows.
        accuracy: The bound on the error.
        failure: The probability that the error exceeds `accuracy`.
        params: A guess at the true parameters. It matters only if they are extreme, as for a binary
            column that is rarely 1. For a regression only `intercept` is used, as the linear
            predictor at the mean of the features. For a `HazardRegression` that is the logarithm of
            the fraction of rows with an event.
        weights_cv: The coefficient of variation of any survey weights: their standard deviation
            over their mean. The weights are taken to be independent of the values.

    Returns:
        A named tuple of `rows`, `accuracy`, `failure` and `fewest_rows`. With fewer rows than
        `fewest_rows`, a fit may give no estimate, and `accuracy` is infinite.

    Examples:
        >>> plan = jt.plan(jt.Gaussian(), columns=2, epsilon=1.0, delta=1e-6, accuracy=0.1)
        >>> plan.fewest_rows < plan.rows < 10_000
        True
    """
    if (rows is None) == (accuracy is None):
        raise ValueError("rows or accuracy must be given, and not both")
    if not checked_family(family).has_closed_form:
        raise TypeError("family must be a built-in one: for a Custom family or a Loss, use sweep")
    empty = np.empty((0, checks.whole_number("columns", columns) + family.has_response))
    grant, _, problem = checked_problem(
        "plan", jax.random.key(0), family, empty, epsilon, delta, None
    )
    require_within_limits(empty, problem, integrates=False)
    failure = float(checks.fraction("failure", failure))
    variation = float(checks.real_array("weights_cv", weights_cv, ranks=(0,)))
    if variation < 0:
        raise ValueError("weights_cv must not be negative")
    with jax.enable_x64():
        if family.is_descriptive:
            kinds = (0, 1) if family.has_levels else (columns, 0)
            size = _USUAL_ROWS if rows is None else checks.whole_number("rows", rows)
            account = grant.open_for(best_norm(*kinds, size, epsilon, delta))
            least, each, entries = describing_forecast.variances(family, columns, account, _SIZES)
            found = least, each[:, None], jnp.full(1, entries)
        elif family.has_response:
            found = _regression_forecast(grant, family, _intercept(family, params), columns)
        elif family.has_curve:
            least, each = lifetimes_forecast.variances(grant.open(), _SIZES)
            found = least, each[:, None], jnp.ones(1)
        else:
            truth = None if family.has_gaussian_features else _truth(family, columns, params)
            found = _forecast(grant, family, truth, columns)
        advised, variances, freedoms = map(np.asarray, found)
    if variation:
        advised, variances = _with_weights(advised, variances, variation)

    # The squared error is a sum of scaled chi-squares. Satterthwaite's approximation replaces it
    # with the one scaled chi-square that has the same mean and variance.
    mean, half_variance = variances @ freedoms, variances**2 @ freedoms
    errors = np.sqrt(half_variance / mean * special.chdtri(mean**2 / half_variance, failure))
    errors, fewest = np.log(np.minimum.accumulate(errors)), int(advised)
    if rows is None:
        wanted = math.log(checks.positive_array("accuracy", accuracy))
        if wanted < errors[-1]:
            raise ValueError(f"accuracy must be larger: that needs over {_SIZES[-1]:.0e} rows")
        rows = max(math.ceil(np.exp(np.interp(-wanted, -errors, np.log(_SIZES)))), fewest)
    rows = checks.whole_number("rows", rows, most=int(_SIZES[-1]) + 1)
    error = math.exp(np.interp(math.log(rows), np.log(_SIZES), errors))
    return Plan(rows, error if rows >= fewest else math.inf, failure, fewest)


def _with_weights(
    advised: np.ndarray,
    variances: np.ndarray,
    variation: float,
    *,
    # The cap is about this many standard deviations above the mean weight, and the queries about
    # the weights leave this share of the budget [weights].
    cap_in_sds: float = 2.5,
    left: float = 0.9,
) -> tuple[np.ndarray, np.ndarray]:
    """The advised rows and the variances, under weights with that coefficient of `variation`.

    The sampling variance grows by Kish's design effect, `1 + variation^2`. The noise is that of a
    table with fewer rows, by the ratio of the cap to the mean weight.
    """
    fewer = (1 + cap_in_sds * variation) / left**0.5
    sampling = variances[-1] * _SIZES[-1] / _SIZES[:, None]
    noise = np.maximum(variances - sampling, 0) * fewer**2
    return advised * fewer, sampling * (1 + variation**2) + noise


def _intercept(family: Family, params: Mapping[str, Any] | None) -> Any:
    _require_known(family, params)
    return checks.real_array("intercept", (params or {}).get("intercept", 0.0), ranks=(0,))


def _require_known(family: Family, params: Mapping[str, Any] | None) -> None:
    unknown = set(params or ()) - set(family.ranks)
    if unknown:
        raise ValueError(f"params must be among {sorted(family.ranks)}, not {sorted(unknown)}")


def _truth(family: Family, columns: int, params: Mapping[str, Any] | None) -> Array:
    _require_known(family, params)
    truth = {}
    for name, rank in family.ranks.items():
        # A plan depends little on the true parameters, so ordinary values can stand in for them.
        value = (params or {}).get(
            name, np.full((columns,) * rank, family.typical.get(name, np.nan))
        )
        check = checks.positive_array if name in family.links else checks.real_array
        truth[name] = jnp.asarray(check(name, value, ranks=(rank,)))
        checks.matches_columns("params", truth[name], columns)
        if family.links.get(name) in ("unit", "logit"):
            checks.fraction(name, truth[name])
    return family.from_params(truth)


@functools.partial(jax.jit, static_argnums=3)
def _forecast(
    grant: Grant, family: Family, theta: Array | None, columns: int
) -> tuple[Array, Array, Array]:
    config = config_for(family, "tapered", has_survival=False)
    account = grant.open()
    if theta is None:
        fewest, mus = forecast.last_step(account, config, columns, _SIZES)
        variances, freedoms = jax.vmap(functools.partial(forecast.gaussian, config, columns))(
            jnp.asarray(_SIZES), mus
        )
        if 2 in family.orders:  # The last two variances are the covariance's.
            variances = variances.at[:, -2:].multiply(family.covariance_error_weight)
        return fewest, variances, freedoms[0]
    draws = family.sample(jax.random.key(0), theta, _DRAWS)
    t = jax.vmap(isolated(family.sufficient_statistic, family))(draws)
    fewest, mus = forecast.last_step(account, config, theta.size, _SIZES)
    covariance = jax.hessian(family.log_partition)(theta)
    return fewest, forecast.general(config, t, covariance, _SIZES, mus), jnp.ones(theta.size)


@functools.partial(jax.jit, static_argnums=3)
def _regression_forecast(
    grant: Grant, family: Family, intercept: Array, features: int
) -> tuple[Array, Array, Array]:
    fewest, variances = regression_forecast.variances(
        family, features, intercept, grant.open().mu, _SIZES
    )
    return fewest, variances[:, None], jnp.full(1, features + 1)
