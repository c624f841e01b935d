"""A regression, from the rows to a release."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core.sets import Box
from jaxtrunc.estimation.prior import Prior
from jaxtrunc.estimation.problem import Problem
from jaxtrunc.estimation.release import Release, first_failure, released
from jaxtrunc.estimation.status import ColumnStatus, Status
from jaxtrunc.families.gaussian import Gaussian
from jaxtrunc.families.response import Regression, by_row, regression_of
from jaxtrunc.families.tobit import Tobit
from jaxtrunc.methods.events import Failures, check_events
from jaxtrunc.methods.full_batch.config import config_for
from jaxtrunc.methods.full_batch.start import Start, locate
from jaxtrunc.methods.locating.columns import Location
from jaxtrunc.methods.newton import schedule
from jaxtrunc.methods.newton.descent import undetectable_variance
from jaxtrunc.methods.newton.loop import run_newton
from jaxtrunc.methods.newton.queries import Table
from jaxtrunc.methods.newton.sandwich import ROWS_PER_PARAMETER
from jaxtrunc.methods.newton.spread import measure_score_moments
from jaxtrunc.methods.regression import residuals
from jaxtrunc.methods.regression.coefficients import Coefficients
from jaxtrunc.methods.regression.loadings import as_if_centred, loadings_for
from jaxtrunc.methods.regression.report import Regressed
from jaxtrunc.methods.regression.safeguards import safeguards_for
from jaxtrunc.privacy.accounting.account import Account
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.rows.base import Rows


def require_regression(problem: Problem, truncation: str) -> None:
    """Raise if `survival` or `truncation` is not supported for this regression."""
    _family(problem)
    if truncation != "tapered":
        raise ValueError("truncation must be 'tapered' for a regression")


def regression_to_release(grant: Grant, rows: Rows, problem: Problem, prior: Prior) -> Release:
    """Spend the whole budget on locating the columns and on Newton steps."""
    account = grant.open()
    fitted, shares, _ = regress(account, rows, problem, prior)
    table = Table(rows, None, fitted.usable)
    outcome = fitted.outcome(table.independent(table.whole_size))
    return released(problem.family, outcome, fitted.rows, grant.cost(shares, account))


def regress(
    account: Account,
    rows: Rows,
    problem: Problem,
    prior: Prior,
    *,
    # The fraction of the budget left after the steps that a query of the residuals gets.
    for_residuals: float = 0.65,
    # The same for a count of the rows on a truncation limit.
    for_limits: float = 0.25,
    # Below this fraction of the advised rows, a fit with no significant slope is flagged as noise.
    far_short: float = 0.75,
) -> tuple[Regressed, dict[str, Array], Account]:
    """Fit a table whose last column is the response, spending all that remains in `account`."""
    family = _family(problem)

    def with_response(table: Array) -> Array:
        own = problem.ending.follow_up(table)
        return own.cells.at[:, -1].set(family.given(own)[1])

    joint, checked = rows.viewed(by_row(with_response, family)), account
    miscoded: Failures = []
    prior.check_columns(joint.width)
    if problem.ending.has_event and not family.has_curve:
        miscoded, checked = check_events(account, rows, problem)
    config = config_for(Gaussian(), "tapered", has_survival=False)
    start, located = locate(
        checked, joint, Gaussian(), prior, config, _known_columns(problem), schedule.FOR_TAILS
    )
    model, diagonal = _first_model(family, problem, start)
    table, traits = Table(rows, start.subset, start.usable), model.traits
    status, column_status = _early_status(start, account, table.whole_size, traits.size, miscoded)

    state, stepped = run_newton(located, table, model, diagonal, proceed=status == 0)
    iterate, end, sigma, failures = state.iterate, stepped, None, {}
    sample, left = schedule.early_table(table, traits, account.mu), end.remaining * (status == 0)
    if family.is_least_squares:
        sigma, end = residuals.measure_sigma(end, sample, iterate, for_residuals * left)
    if family.is_classifier:
        separable, end = residuals.is_separable(end, sample, iterate, for_residuals * left)
        failures[Status.NOT_IDENTIFIED] = separable
    at_limit, outliers = None, jnp.zeros((), bool)
    if problem.survival is None and problem.is_censored and not family.has_curve:
        outliers, end = residuals.has_outliers(end, sample, iterate, for_residuals * left)
    if problem.survival is not None and not problem.is_censored:
        at_limit, end = residuals.fraction_at_limits(end, sample, iterate, for_limits * left)
    if traits.needs_trials:
        failures[Status.NOT_CONVERGED] = state.is_unconverged
    moments, end = measure_score_moments(end, sample, iterate, end.remaining * (status == 0))

    undetectable, features = (
        undetectable_variance(table.whole_size, account.mu),
        model.loadings.center.size,
    )
    needed = schedule.advised_rows(traits, account.mu, start.rows_needed)
    row_counts = table.whole_size < far_short * needed, needed, start.usable
    fitted = Regressed(
        iterate,
        moments,
        sigma,
        undetectable,
        column_status[:features],
        status,
        failures,
        *row_counts,
        at_limit,
        outliers,
    )
    return fitted, state.shares(account, located, stepped, end), end


def _family(problem: Problem) -> Regression:
    family, survival = regression_of(problem.family), problem.survival
    if problem.is_censored and not family.has_curve:
        cut = survival and _ends(survival)
        return Tobit(*_ends(problem.censoring or Box()), cut)
    if survival is None:
        return family
    if not (isinstance(survival, Box) and jnp.size(survival.low) == jnp.size(survival.high) == 1):
        raise ValueError(
            "survival must be an interval Box(low, high) of a LinearRegression's response"
        )
    return family.truncated_to(*_ends(survival))


def _ends(box: Any) -> tuple[Any, Any]:
    return box.low.reshape(()), box.high.reshape(())


def _known_columns(problem: Problem) -> Any:
    """The columns that need no locating: binary features, products, and a hazard's event.

    Any other response is located even if it is binary, since the first step needs its mean.
    """
    if problem.known_binary is None:
        return None
    products = np.array([each.lower[0] for each in problem.layout.products], int)
    return problem.known_binary.at[-1].set(problem.family.has_curve).at[products].set(True)


def _first_model(family: Regression, problem: Problem, start: Start) -> tuple[Coefficients, Array]:
    """The model with zero slopes, and its Hessian's diagonal."""
    location, units = as_if_centred(start.location, start.whitening.scales(), problem.layout)
    center, count = location.center, units.size - 1 - problem.has_offset
    features = Location(*(field[:count] for field in location))
    loadings = loadings_for(features, units[:count], problem.layout)
    # Rare values of size `reach` have the variance `p reach^2`, and move the mean by `p reach`.
    rare = location.has_mode[-1] * location.scale[-1] ** 2 / location.reach[-1]
    rare *= jnp.where(family.possible(center[-1] + 1), 1, -1) * (family.rare_score(rare) > 0)
    predictor, dispersion, curvature = family.start(center[-1] + rare, units[-1])
    coefficients = loadings.constant.size
    intercept = (predictor - problem.has_offset * center[-2]) * loadings.constant[0]
    beta = jnp.zeros(coefficients, center.dtype).at[0].set(intercept)
    diagonal = jnp.hstack([jnp.full(coefficients, curvature[0]), *curvature[1:]])

    slope = jax.grad(lambda y: family.derivatives(predictor, y, dispersion).score[0])(center[-1])
    slope = jnp.abs(slope) / jnp.sqrt(curvature[0])
    safeguards = safeguards_for(location, units, loadings, diagonal.size, slope)
    flags = problem.has_offset, problem.layout.has_intercept, problem.ending
    return Coefficients(family, loadings, beta, dispersion, safeguards, *flags), diagonal


def _early_status(
    start: Start, account: Account, rows: Array, size: int, miscoded: Failures
) -> tuple[Array, Array]:
    """The fit's status and each column's status, as known after locating."""
    location, found = start.location, jnp.all(start.location.found)
    failures = [
        (~start.valid | (account.remaining <= 0), Status.INVALID_ARGUMENT),
        *miscoded,
        (location.is_empty[-1] | found & (location.scale[-1] == 0), Status.INVALID_RESPONSE),
        (~found | (rows < ROWS_PER_PARAMETER * size), Status.TOO_FEW_ROWS),
    ]
    column_status = jnp.select(
        [
            location.is_empty,
            ~location.found & jnp.any(location.found),
            location.found & (location.scale == 0),
        ],
        [ColumnStatus.EMPTY, ColumnStatus.NOT_FOUND, ColumnStatus.CONSTANT],
    )
    return first_failure(failures), column_status
