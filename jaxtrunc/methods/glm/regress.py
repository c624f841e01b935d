"""A regression, from the rows to a release."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.sets import Box
from jaxtrunc.estimation.prior import Prior
from jaxtrunc.estimation.problem import Problem
from jaxtrunc.estimation.release import Outcome, Release, RowCounts, released
from jaxtrunc.estimation.status import ColumnStatus, Status
from jaxtrunc.families.gaussian import Gaussian
from jaxtrunc.families.regression import Interval
from jaxtrunc.methods.full_batch.config import config_for
from jaxtrunc.methods.full_batch.start import Start, locate
from jaxtrunc.methods.glm import scores, tuning
from jaxtrunc.methods.glm.asking import Table
from jaxtrunc.methods.glm.coefficients import Coefficients
from jaxtrunc.methods.glm.forecast import advised_rows
from jaxtrunc.methods.glm.newton import Iterate, run_newton
from jaxtrunc.methods.glm.report import report
from jaxtrunc.methods.glm.safeguards import Safeguards, safeguards_for
from jaxtrunc.methods.glm.spread import Spread, measure_spread
from jaxtrunc.privacy.accounting.account import Account
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.rows.base import Rows


class Regressed(NamedTuple):
    """A finished fit. All of it is public."""

    iterate: Iterate
    spread: Spread
    safeguards: Safeguards
    causes: Array  # For each feature, what locating found wrong with it.
    status: Array  # Of what went wrong before the steps.
    rows_needed: Array
    usable: Array

    def outcome(self, count: Array) -> Outcome:
        """With the sampling error of that many rows."""
        found = report(self.iterate, self.spread, self.safeguards, count)
        early = [(self.status == int(status), status) for status in _EARLY_FAILURES]
        assert found.column_status is not None
        columns = jnp.where(self.status == 0, found.column_status, self.causes)
        return found._replace(failures=early + found.failures, column_status=columns)

    @property
    def rows(self) -> RowCounts:
        """What a release says of the rows."""
        return RowCounts(self.rows_needed, self.usable, self.causes.size + 1)


_EARLY_FAILURES = (Status.INVALID_ARGUMENT, Status.INVALID_RESPONSE, Status.TOO_FEW_ROWS)


def require_regression(problem: Problem, truncation: str) -> None:
    """Raise if the arguments ask for something that a regression does not have."""
    survival = problem.survival
    is_interval = (
        isinstance(survival, Box) and jnp.size(survival.low) == jnp.size(survival.high) == 1
    )
    if survival is not None and not (is_interval and problem.family.has_sigma):
        raise ValueError(
            "survival must be an interval Box(low, high) of a LinearRegression's response"
        )
    if truncation != "tapered":
        raise ValueError("truncation must be 'tapered' for a regression")


def regression_to_release(grant: Grant, rows: Rows, problem: Problem, prior: Prior) -> Release:
    """Spend the whole budget on locating the columns and on Newton steps."""
    account = grant.open()
    fitted, shares, _ = regress(account, rows, problem, prior)
    outcome = fitted.outcome(fitted.usable * rows.count)
    return released(problem.family, outcome, fitted.rows, grant.cost(shares, account))


def regress(
    account: Account, rows: Rows, problem: Problem, prior: Prior
) -> tuple[Regressed, dict[str, Array], Account]:
    """Fit a table whose last column is the response, with all that is in a new `account`."""
    family, seen_in = problem.family, _interval(problem.survival)
    prior.check_columns(rows.width)
    joint = rows.viewed(functools.partial(scores.usable_rows, family, seen_in))
    config = config_for(Gaussian(), "tapered", has_survival=False)
    # A response is looked for even if it is a flag, since the first step needs its mean.
    flags = None if problem.flags is None else problem.flags.at[-1].set(False)
    start, located = locate(account, joint, Gaussian(), prior, config, flags)
    location, count = start.location, rows.width - 1 - problem.has_offset
    model, diagonal = _first_model(problem, seen_in, start, count)

    found, usable = jnp.all(location.found), start.usable * rows.count
    failures = [
        ~start.valid | (account.remaining <= 0),
        location.is_empty[-1] | found & (location.scale[-1] == 0),
        ~found | (usable < tuning.ROWS_PER_PARAMETER * model.size),
    ]
    status = jnp.select(failures, _EARLY_FAILURES, Status.OK)
    causes = jnp.select(
        [
            location.is_empty,
            ~location.found & jnp.any(location.found),
            location.found & (location.scale == 0),
        ],
        [ColumnStatus.EMPTY, ColumnStatus.NOT_FOUND, ColumnStatus.CONSTANT],
    )

    safeguards = safeguards_for(model, location, usable, account.mu)
    table, proceed = Table(rows, start.subset, start.usable), status == 0
    kept = tuning.SPREAD_SHARE * located.remaining
    iterate, last_share, stepped = run_newton(
        located, table, model, diagonal, safeguards, proceed=proceed, kept=kept
    )
    spread, end = measure_spread(stepped, table, iterate, proceed)
    shares = {
        "locate": account.remaining - located.remaining,
        "refine": located.remaining - stepped.remaining - last_share,
        "estimate": last_share + stepped.remaining - end.remaining,
        "unused": end.remaining + (1 - account.remaining),
    }
    needed = advised_rows(model.size, account.mu, start.rows_needed, cut=seen_in is not None)
    fitted = Regressed(iterate, spread, safeguards, causes[:count], status, needed, start.usable)
    return fitted, shares, end


def _first_model(
    problem: Problem, seen_in: Interval, start: Start, count: int
) -> tuple[Coefficients, Array]:
    """One with no slopes, and its Hessian's diagonal."""
    family, location = problem.family, start.location
    center, units = start.whitening.center, start.whitening.scales()
    # Rare values of size `reach` have the variance `p reach^2`, and move the mean by `p reach`.
    rare = jnp.where(location.has_mode[-1], location.scale[-1] ** 2 / location.reach[-1], 0)
    mean = center[-1] + (0 if family.has_sigma else rare * jnp.where(center[-1] == 1, -1, 1))
    intercept, variance = family.predictor_for(mean)
    beta = jnp.zeros(count + 1, mean.dtype).at[0].set(intercept - problem.has_offset * center[-2])
    sigma = units[-1] if family.has_sigma else jnp.ones_like(mean)
    model = Coefficients(
        family, seen_in, center[:count], units[:count], beta, sigma, problem.has_offset
    )

    diagonal = jnp.full(model.size, variance).at[count + 1 :].set(0.5)
    return model, diagonal


def _interval(survival: Any) -> Interval:
    return None if survival is None else (survival.low.reshape(()), survival.high.reshape(()))
