"""The method that `fit` uses unless it is given another."""

from jaxtrunc.estimation.prior import Prior
from jaxtrunc.estimation.problem import Problem
from jaxtrunc.estimation.release import Release
from jaxtrunc.methods.full_batch.scan import scan_to_release
from jaxtrunc.methods.loss.minimize import loss_to_release
from jaxtrunc.methods.regression.regress import regression_to_release
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.queries.clipping import Truncation
from jaxtrunc.privacy.rows.base import Rows


def fit_by_default(
    grant: Grant,
    rows: Rows,
    problem: Problem,
    prior: Prior,
    *,
    truncation: Truncation,
) -> Release:
    """A few steps on the whole table, wherever that is kept. It is not for a descriptive family."""
    if problem.family.is_loss:
        return loss_to_release(grant, rows, problem.family)
    if problem.family.has_response:
        return regression_to_release(grant, rows, problem, prior)
    return scan_to_release(grant, rows, problem, prior, truncation)


def is_closed_form(problem: Problem) -> bool:
    """Whether `fit_by_default` needs no quadrature or simulation of the model."""
    family = problem.family
    return family.has_response or (family.has_gaussian_features and problem.survival is None)
