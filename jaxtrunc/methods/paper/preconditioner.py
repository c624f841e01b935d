"""The recursive preconditioner: noisy second moments, each whitened by the one before."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.whitening import Whitening, principal_axes
from jaxtrunc.estimation.limits import require_within_limits
from jaxtrunc.estimation.problem import Problem, checked_density, checked_family
from jaxtrunc.families.gaussian import GaussianCovariance
from jaxtrunc.families.survival import Survival
from jaxtrunc.methods.paper import tuning
from jaxtrunc.methods.paper.assumptions import Assumptions, checked_assumptions
from jaxtrunc.methods.paper.tuning import FAILURE, MASS
from jaxtrunc.privacy.accounting.account import Account
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.program import private
from jaxtrunc.privacy.queries.moments import MomentPlan, noisy_moments
from jaxtrunc.privacy.rows.base import Rows


class Preconditioner(NamedTuple):
    """A covariance to within a constant factor in every direction. NaN unless `ok`."""

    covariance: Array
    whitener: Array  # `whitener @ covariance @ whitener.T` is the identity.
    factor: Array  # The whitener's inverse.
    ok: Array


def precondition(
    key: Array,
    family: GaussianCovariance,
    x: Any,
    *,
    epsilon: Any,
    delta: Any,
    spectrum: tuple[Any, Any],
    survival: Survival = None,
    mass: Any = MASS,
    failure: Any = FAILURE,
) -> Preconditioner:
    """Estimate a covariance to constant spectral error, with `(epsilon, delta)`-DP.

    The number of rounds grows as `log(high / low)`, for the bounds in `spectrum`.

    Args:
        key: A secret key.
        family: A `GaussianCovariance`.
        x: The rows, as for `fit`.
        epsilon: What this call costs.
        delta: Likewise.
        spectrum: Bounds `(low, high)` on the eigenvalues of the covariance.
        survival: As for `fit`.
        mass: The least probability of the survival set. A smaller one makes the constant worse.
        failure: As for `Published`.

    Returns:
        The `covariance`, its `whitener`, the whitener's inverse `factor`, and `ok`.

    Examples:
        >>> family, budget = jt.GaussianCovariance(3), {"epsilon": 4.0, "delta": 1e-6}
        >>> found = jt.stages.precondition(jt.secret_key(), family, z, spectrum=(0.1, 9), **budget)
        >>> np.diag(found.covariance).round().tolist()
        [1.0, 1.0]
    """
    if checked_family(family).orders != (2,):
        raise TypeError("family must be a GaussianCovariance")
    grant, x, problem = checked_density("precondition", **locals())
    require_within_limits(x, problem, integrates=False)
    return find_preconditioner(grant, x, problem, checked_assumptions(spectrum, mass, failure))


@private
def find_preconditioner(
    grant: Grant, rows: Rows, problem: Problem, known: Assumptions
) -> Preconditioner:
    """`precondition`, on checked arguments."""
    rows, mean = rows.with_features(problem.features()), problem.family.mean
    d, identity = rows.width, jnp.eye(rows.width, dtype=rows.dtype)
    # Truncation can widen a direction by about the first factor, and narrow one by the second.
    high, low = known.high * (1 - 2 * jnp.log(known.mass)), known.low * known.mass**2
    rounds = 1 + jnp.clip(jnp.nan_to_num(jnp.ceil(jnp.log2(high / low))), 0, tuning.MOST_ROUNDS - 1)
    level = jnp.log(rows.count / (known.mass * known.failure))
    radius = jnp.sqrt(d + 2 * jnp.sqrt(d * level) + 2 * level)
    # Tapering a second moment is the paper's projection of each row onto the ball.
    plans = {
        2: MomentPlan(
            radius,
            (1 - tuning.PRECONDITIONER_COUNT_SHARE) / rounds,
            tuning.PRECONDITIONER_COUNT_SHARE / rounds,
        )
    }

    def next_round(turn: Array, state: tuple[Account, Whitening, Whitening, Array]) -> tuple:
        account, whitening, _, _ = state
        moments, account = noisy_moments(account, rows, whitening, plans, "tapered")
        total, count = moments[2]
        values, axes = principal_axes(total.value / jnp.maximum(count.value, count.sigma))
        ok = (count.value > 3 * count.sigma) & (values[0] > tuning.LEAST_EIGENVALUE)
        ok &= 2 * d**0.5 * total.sigma < count.value  # The noise's own spectral norm is small.
        values = jnp.maximum(values, 0)
        estimate = whitening.stretched(axes, jnp.sqrt(values))
        return account, whitening.stretched(axes, jnp.sqrt(values + tuning.RIDGE)), estimate, ok

    center = jnp.zeros(d, rows.dtype) + (0 if mean is None else mean)
    widest = Whitening(center, identity * lax.rsqrt(high), identity * jnp.sqrt(high))
    first = (grant.open(), widest, widest, jnp.zeros((), bool))
    _, _, whitening, ok = lax.fori_loop(jnp.int32(0), jnp.int32(rounds), next_round, first)
    found = (whitening.covariance(), whitening.whitener, whitening.factor)
    covariance, whitener, factor = (jnp.where(ok, matrix, jnp.nan) for matrix in found)
    return Preconditioner(covariance, whitener, factor, ok)
