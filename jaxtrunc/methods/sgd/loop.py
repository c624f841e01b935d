"""The minibatch DP-SGD kernel, for `fit` and for a loop of the user's own."""

from typing import Any

from jax import Array, lax

from jaxtrunc._core import environment
from jaxtrunc._core.precision import in_precision, native_float, needs_double
from jaxtrunc.estimation.limits import require_within_limits
from jaxtrunc.estimation.prior import Prior, checked_prior
from jaxtrunc.estimation.problem import Problem, checked_problem
from jaxtrunc.estimation.release import Release
from jaxtrunc.families.base import Family
from jaxtrunc.families.survival import Survival
from jaxtrunc.methods.regression.regress import require_regression
from jaxtrunc.methods.sgd import kernel
from jaxtrunc.methods.sgd.kernel import SGDInfo, SGDState
from jaxtrunc.methods.sgd.settings import SGD, Schedule
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.input import table
from jaxtrunc.privacy.program import private
from jaxtrunc.privacy.queries.clipping import Truncation, checked_truncation
from jaxtrunc.privacy.rows.base import Rows


def sgd_init(
    key: Array,
    family: Family,
    x: Any,
    *,
    epsilon: Any,
    delta: Any,
    method: SGD,
    survival: Survival = None,
    prior: Prior | None = None,
    truncation: Truncation = "tapered",
) -> SGDState:
    """Begin `fit(..., method=method)`, for a loop of your own.

    The budget covers this call and `method.steps` calls of `sgd_step`, each on the state that the
    last one returned. The state holds the key: never publish it, and step it on these rows
    alone. It has JAX's default precision, so float64 needs `jax_enable_x64`.

    Args:
        key: A secret key.
        family: A family or a regression.
        x: The rows, as for `fit`.
        epsilon: What this call and all the steps cost together.
        delta: Likewise.
        method: The optimizer, the number of steps and the size of a batch.
        survival: As for `fit`.
        prior: As for `fit`.
        truncation: As for `fit`.

    Returns:
        The first state.

    Examples:
        >>> method = jt.SGD(steps=40)
        >>> budget = {"epsilon": 1.0, "delta": 1e-6, "method": method}
        >>> state = jt.stages.sgd_init(jt.secret_key(), jt.GaussianMean(), z, **budget)
        >>> state
        SGDState(<secret>)
    """
    # The steps may run under the caller's own `jit`, even if this call does not.
    process = environment.of_callers_jit()
    grant, x, problem = checked_problem("sgd_init", **locals())
    if family.has_response:
        require_regression(problem, truncation)
    if family.is_descriptive or family.is_loss:
        raise TypeError("family must not be a Loss, Summary or Categorical here: use fit")
    if not isinstance(method, SGD):
        raise TypeError("method must be a jaxtrunc.SGD")
    require_within_limits(x, problem, integrates=True)
    return kernel.init(
        grant,
        in_precision(x, native_float(needs_double(x))),
        problem,
        checked_prior(prior),
        schedule=method.schedule(len(x), grant.delta),
        truncation=checked_truncation(truncation),
    )


def sgd_step(state: SGDState, x: Any) -> tuple[SGDState, SGDInfo]:
    """One noisy gradient on a Poisson batch of `x`, and one update by the optimizer.

    Past the budgeted number of steps, it reads no row and leaves the estimate as it is.

    Args:
        state: What the last call returned.
        x: The rows that `sgd_init` was given.

    Returns:
        The next state, and the iterate's `params`, noisy `gradient` and `steps_left`, all public.

    Examples:
        >>> method = jt.SGD(steps=40)
        >>> budget = {"epsilon": 1.0, "delta": 1e-6, "method": method}
        >>> state = jt.stages.sgd_init(jt.secret_key(), jt.GaussianMean(), z, **budget)
        >>> state, info = jt.stages.sgd_step(state, z)
        >>> int(info.steps_left)
        39
    """
    x = table.as_table(x, state.setting.objective.family.has_response)
    if (*x.shape, 1)[:2] != state.setting.shape:
        raise ValueError(f"x must have shape {state.setting.shape}, as in sgd_init, not {x.shape}")
    return kernel.step(state, in_precision(x, state.progress.position.dtype))


def sgd_release(state: SGDState) -> Release:
    """The average of the iterates so far, leaving out the first quarter of the budgeted steps.

    Args:
        state: What `sgd_step` returned.

    Returns:
        A release, which costs the whole budget however many steps were taken.

    Examples:
        >>> method = jt.SGD(steps=40)
        >>> budget = {"epsilon": 1.0, "delta": 1e-6, "method": method}
        >>> state = jt.stages.sgd_init(jt.secret_key(), jt.GaussianMean(), z, **budget)
        >>> state, _ = jax.lax.scan(lambda s, _: jt.stages.sgd_step(s, z), state, length=40)
        >>> jt.stages.sgd_release(state).params["mean"].round().tolist()
        [3.0, 3.0]
    """
    return kernel.finish(state.setting, state.progress)


@private
def fit_by_sgd(
    grant: Grant,
    rows: Rows,
    problem: Problem,
    prior: Prior,
    *,
    schedule: Schedule,
    truncation: Truncation,
) -> Release:
    """Run `kernel.init` and all the steps, and return the release."""
    state = kernel.init(grant, rows, problem, prior, schedule=schedule, truncation=truncation)
    state = lax.fori_loop(0, schedule.steps, lambda _, state: kernel.step(state, rows)[0], state)
    return sgd_release(state)
