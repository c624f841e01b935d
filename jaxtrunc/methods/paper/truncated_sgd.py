"""DP-SGD with truncation, as published: steps of size `1 / (lambda t)`, projected onto K."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core import checks
from jaxtrunc._core.isolation import isolated
from jaxtrunc._core.tracing import is_traced, run_if
from jaxtrunc.estimation.limits import require_capacity_for_statistics
from jaxtrunc.estimation.problem import Problem, checked_density
from jaxtrunc.estimation.release import first_failure
from jaxtrunc.estimation.status import Status
from jaxtrunc.families.base import Family
from jaxtrunc.families.survival import Survival, survives
from jaxtrunc.methods.paper import last_iterate, tuning
from jaxtrunc.methods.paper.assumptions import (
    Assumptions,
    checked_assumptions,
    per_statistic,
    statistic_rows,
)
from jaxtrunc.methods.paper.projection_set import ProjectionSet
from jaxtrunc.methods.paper.sampling import Accounting, Sampling, checked_accounting, sampling_for
from jaxtrunc.methods.paper.tuning import MASS, SPECTRUM
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.program import private
from jaxtrunc.privacy.rows.base import Rows


class Descent(NamedTuple):
    """The result of DP-SGD: its last iterate, and that iterate's error."""

    theta: Array  # NaN unless `ok`.
    covariance: Array  # Of its error, from noise and sampling together.
    sigma: Array  # The standard deviation of the noise in each entry of each gradient.
    status: Array
    ok: Array


class Sets(NamedTuple):
    """The centres of the projection set K (`theta`) and the survival set S, and their sizes."""

    theta: Array
    center: Array | None  # By default the mean statistic at `theta`.
    distance: Array
    project: Callable[[Array], Array] | None


def dp_sgd(
    key: Array,
    family: Family,
    x: Any,
    *,
    epsilon: Any,
    delta: Any,
    theta: Any,
    center: Any = None,
    survival: Survival = None,
    spectrum: tuple[Any, Any] = SPECTRUM,
    mass: Any = MASS,
    distance: Any = 1.0,
    rows: int | None = None,
    project: Any = None,
    tries: int = tuning.TRIES,
    accounting: Accounting = "formula",
    steps: int | None = None,
) -> Descent:
    """Maximise the truncated likelihood from the warm start `theta`, with `(epsilon, delta)`-DP.

    With `s = sqrt(spectrum[1])` and `m` statistics, S holds the rows whose statistic is within
    `s (sqrt(m / (1 - mass)) + 2 distance)` of `center`, and K the valid parameters within
    `2 distance / s` of `theta`. With `accounting="formula"`, the time grows as `rows^2`.

    Args:
        key: A secret key.
        family: A family that has a sampler.
        x: The rows, as for `fit`.
        epsilon: What this call costs.
        delta: Likewise.
        theta: A natural parameter within `distance / s` of the truth.
        center: The mean statistic at `theta`. Only a `Custom` family needs it.
        survival: As for `fit`.
        spectrum: As for `Published`.
        mass: As for `Published`.
        distance: As for `Published`.
        rows: As for `Published`.
        project: As for `Published`.
        tries: The most draws from the model, at each step, to find one in S.
        accounting: As for `Published`.
        steps: As for `Published`.

    Returns:
        The last iterate `theta`, its error's `covariance`, the noise `sigma`, `status` and `ok`.

    Raises:
        ValueError: If `epsilon >= 1` or `delta > 0.5`, with `accounting="formula"`, which is not
            proven there. A traced value gives `Status.INVALID_ARGUMENT` instead.

    Examples:
        >>> key, mean, budget = jt.secret_key(), jt.GaussianMean(), {"epsilon": 0.9, "delta": 1e-6}
        >>> end = jt.stages.dp_sgd(key, mean, z, theta=3, rows=50, **budget)
        >>> bool(np.linalg.norm(end.theta - 3) < 2.01)
        True
    """
    grant, x, problem = checked_density("dp_sgd", **locals())
    known = checked_assumptions(spectrum, mass)
    steps = checked_accounting(accounting, steps)
    if not family.has_sampler or (center is None and not family.has_closed_form):
        raise TypeError("a Custom family must have its own sample, and center must be given")
    sets = Sets(
        checks.real_array("theta", theta, ranks=(0, 1)),
        None if center is None else checks.real_array("center", center, ranks=(0, 1)),
        checks.positive_array("distance", distance),
        None if project is None else checks.projection(project),
    )
    n = (
        truncated_rows(len(x), known.mass)
        if rows is None
        else checks.whole_number("rows", rows, least=2)
    )
    require_capacity_for_statistics(x, problem, n)
    sampling, tries = sampling_for(accounting, steps, n), checks.whole_number("tries", tries)
    sampling.require(grant.epsilon, grant.delta)
    return descend(grant, x, problem, known, sets, sampling=sampling, tries=tries)


def truncated_rows(count: int, mass: Any) -> int:
    """The expected number of survivors of `count` rows, less three standard deviations."""
    if is_traced(mass):
        raise ValueError("rows must be given where mass is traced")
    return max(int(mass * count - 3 * (count * mass * (1 - mass)) ** 0.5), 2)


def step_number(done: Array, turn: Array, n: int, dtype: Any) -> Array:
    """The `t` of step `turn` after `done` rounds of `n`. It is a float: `n^2` may pass int32."""
    return done.astype(dtype) * n + (turn + 1).astype(dtype)


@private
def descend(
    grant: Grant,
    rows: Rows,
    problem: Problem,
    known: Assumptions,
    sets: Sets,
    *,
    sampling: Sampling,
    tries: int,
) -> Descent:
    """`dp_sgd`, on checked arguments."""
    family, rows = problem.family, statistic_rows(rows, problem)
    start = per_statistic("theta", sets.theta, rows.width)
    center = jax.grad(family.log_partition)(start) if sets.center is None else sets.center
    center = per_statistic("center", center, rows.width)
    radius = known.radius(rows.width, 2 * sets.distance * jnp.sqrt(known.high))
    reach = 2 * sets.distance / jnp.sqrt(known.high)
    k = ProjectionSet(family, start, reach, sets.project)

    def offset(row: Array) -> tuple[Array, Array]:
        """A row's statistic in the units of `truncate`, and whether the row is in S."""
        u = (isolated(family.sufficient_statistic, family)(row) - center) / radius
        return u, survives(family, problem.survival, row) & (jnp.sum(u**2) <= 1)

    draws, model_key = sampling.begin(grant, rows, center, radius)
    account, n, size = draws.account, sampling.turns, sampling.batch_size or 1

    def next_round(done: Array, state: tuple[Any, Array, Array, Array]) -> tuple:
        noisy, paid = draws.next_round(state[0])
        turns = jnp.where(done == sampling.rounds - 1, (sampling.steps - 1) % n + 1, n)
        first_key, retry_key = jax.random.split(jax.random.fold_in(model_key, done))
        first_tries = family.sampling_noise(first_key, start, n)

        def stepped(turn: Array, moved: Array, u: Array) -> Array:
            size = radius / (known.low * step_number(done, turn, n, u.dtype))
            return moved - size * (u - noisy.value[turn])

        def quick_step(walk: _Walk) -> _Walk:
            u, inside = offset(family.sample_with(first_tries[walk.turn], start + walk.moved))
            moved, exact = k.sweep(stepped(walk.turn, walk.moved, u))
            done = inside & exact
            moved = jnp.where(done, moved, walk.moved)
            return _Walk(walk.turn + done, moved, walk.exhausted, done & (walk.turn < turns - 1))

        def careful_step(walk: _Walk) -> _Walk:
            def retry(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                key = jax.random.fold_in(jax.random.fold_in(retry_key, walk.turn), state[2])
                return *offset(family.sample(key, start + walk.moved, 1)[0]), state[2] + 1

            first = offset(family.sample_with(first_tries[walk.turn], start + walk.moved))
            u, inside, _ = lax.while_loop(
                lambda state: ~state[1] & (state[2] < tries), retry, (*first, jnp.int32(1))
            )
            # If every try missed S, the last one is projected onto its ball, and still points back.
            u = jnp.nan_to_num(u * lax.rsqrt(jnp.maximum(jnp.sum(u**2), 1)))
            moved = k.project(stepped(walk.turn, walk.moved, u))
            return _Walk(walk.turn + 1, moved, walk.exhausted + ~inside, walk.turn < turns - 1)

        def stretch(walk: _Walk) -> _Walk:
            # On a CPU a small loop with none inside compiles to one kernel, many times faster.
            walk = lax.while_loop(lambda walk: walk.quick, quick_step, walk)
            return run_if(walk.turn < turns, careful_step, walk)

        first = _Walk(jnp.int32(0), state[1], jnp.int32(0), jnp.ones((), bool))
        end = lax.while_loop(lambda walk: walk.turn < turns, stretch, first)[1:3]
        return paid, *end, noisy.sigma * radius

    valid = account.remaining > 0
    has_start = jnp.all(jnp.isfinite(start + center)) & jnp.isfinite(radius / reach / known.low)
    _, moved, exhausted, sigma = lax.fori_loop(
        jnp.int32(0),
        jnp.where(valid & has_start, jnp.int32(sampling.rounds), 0),
        next_round,
        (draws.first, 0 * start, jnp.int32(0), 2 * radius / (size * account.mu)),
    )

    theta = start + moved
    hessian = last_iterate.hessian_at(
        jax.random.fold_in(model_key, sampling.rounds), family, theta, offset
    )
    covariance = last_iterate.covariance(hessian * radius**2, sigma, known.low, reach, sampling)
    on_boundary = (jnp.linalg.norm(moved) > 0.97 * reach) & (jnp.trace(covariance) < reach**2 / 16)
    status = first_failure(
        [
            (~valid | ~has_start, Status.INVALID_ARGUMENT),
            (exhausted > tuning.MOST_EXHAUSTED * n, Status.LOW_SURVIVAL),
            (on_boundary | ~jnp.all(jnp.isfinite(covariance + theta)), Status.NOT_CONVERGED),
        ]
    )
    ok = status == int(Status.OK)
    return Descent(jnp.where(ok, theta, jnp.nan), covariance, sigma, status, ok)


class _Walk(NamedTuple):
    """The state within a round. `exhausted` counts the steps that ran out of tries."""

    turn: Array
    moved: Array
    exhausted: Array
    quick: Array
