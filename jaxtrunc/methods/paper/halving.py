"""The recursive warm start: noisy truncated means, in a ball whose slack halves every round."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core import checks
from jaxtrunc._core.whitening import Whitening
from jaxtrunc.estimation.limits import require_capacity_for_statistics
from jaxtrunc.estimation.problem import Problem, checked_density
from jaxtrunc.families.base import Family
from jaxtrunc.families.survival import Survival
from jaxtrunc.methods.paper import tuning
from jaxtrunc.methods.paper.assumptions import (
    Assumptions,
    checked_assumptions,
    per_statistic,
    statistic_rows,
)
from jaxtrunc.methods.paper.tuning import MASS, SPECTRUM
from jaxtrunc.privacy.accounting.account import Account
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.program import private
from jaxtrunc.privacy.queries.moments import MomentPlan, noisy_moments
from jaxtrunc.privacy.rows.base import Rows


class WarmStart(NamedTuple):
    """A rough estimate, biased by its truncation. `theta` and `center` are NaN unless `ok`."""

    theta: Array
    center: Array  # The noisy mean statistic that `theta` matches.
    survivors: Array  # A noisy count of the rows in the last ball, plus three standard errors.
    ok: Array  # Whether that count was significant, and `theta` is finite.


def warm_start(
    key: Array,
    family: Family,
    x: Any,
    *,
    epsilon: Any,
    delta: Any,
    center: Any,
    radius: Any,
    survival: Survival = None,
    spectrum: tuple[Any, Any] = SPECTRUM,
    mass: Any = MASS,
) -> WarmStart:
    """Come within a constant distance of the parameter, with `(epsilon, delta)`-DP.

    The number of rounds grows as the logarithm of `radius`.

    Args:
        key: A secret key.
        family: A family that matches moments in closed form.
        x: The rows, as for `fit`.
        epsilon: What this call costs.
        delta: Likewise.
        center: A guess at the mean of the sufficient statistic.
        radius: A bound on the distance from `center` to that mean.
        survival: As for `fit`.
        spectrum: As for `Published`.
        mass: As for `Published`.

    Returns:
        `theta`, the mean statistic `center` that it matches, a count of `survivors`, and `ok`.

    Examples:
        >>> key, mean, budget = jt.secret_key(), jt.GaussianMean(), {"epsilon": 0.9, "delta": 1e-6}
        >>> jt.stages.warm_start(key, mean, z, center=0, radius=99, **budget).theta.round().tolist()
        [3.0, 3.0]
    """
    grant, x, problem = checked_density("warm_start", **locals())
    center = checks.real_array("center", center, ranks=(0, 1))
    radius = checks.positive_array("radius", radius)
    require_capacity_for_statistics(x, problem)
    return halve(grant, x, problem, checked_assumptions(spectrum, mass), center, radius)


@private
def halve(
    grant: Grant, rows: Rows, problem: Problem, known: Assumptions, center: Array, radius: Array
) -> WarmStart:
    """`warm_start`, on checked arguments."""
    rows, family = statistic_rows(rows, problem), problem.family
    halvings = jnp.ceil(jnp.log2(radius / jnp.sqrt(known.high * rows.width)))
    rounds = 1 + jnp.clip(jnp.nan_to_num(halvings), 0, tuning.MOST_ROUNDS - 1)

    def next_round(done: Array, state: tuple[Account, Array, Array, Array]) -> tuple:
        account, center, _, _ = state
        ball = known.radius(rows.width, radius * 0.5 ** done.astype(rows.dtype))
        plan = MomentPlan(
            ball, (1 - tuning.WARM_COUNT_SHARE) / rounds, tuning.WARM_COUNT_SHARE / rounds
        )
        whitening = Whitening(center, None, None)
        moments, account = noisy_moments(account, rows, whitening, {1: plan}, "hard")
        total, count = moments[1]
        seen = count.value > 3 * count.sigma
        moved = center + jnp.where(seen, total.value / count.value, 0)
        return account, moved, count.value + 3 * count.sigma, seen

    account = grant.open()
    first = (account, per_statistic("center", center, rows.width), 0 * rounds, jnp.zeros((), bool))
    _, center, survivors, ok = lax.fori_loop(jnp.int32(0), jnp.int32(rounds), next_round, first)
    theta = family.project(family.moment_match(center))
    ok &= jnp.all(jnp.isfinite(theta))
    return WarmStart(jnp.where(ok, theta, jnp.nan), jnp.where(ok, center, jnp.nan), survivors, ok)
