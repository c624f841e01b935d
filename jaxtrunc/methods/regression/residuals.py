"""What the responses add to a report: the residuals' sd, and counts of the rows that are amiss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc.estimation.hidden_tail import Tail
from jaxtrunc.methods.newton.model import Iterate
from jaxtrunc.methods.newton.norms import read_norms
from jaxtrunc.methods.newton.queries import Table
from jaxtrunc.methods.regression.coefficients import mean_curvature
from jaxtrunc.privacy.accounting.account import Account, Noisy


class Sigma(NamedTuple):
    """The residuals' standard deviation."""

    value: Array
    stderr: Array
    is_cut: Array  # Whether what clipping took from it is much beside its other errors.


def measure_sigma(
    account: Account,
    part: Table,
    iterate: Iterate,
    share: Array,
    *,
    # The histogram's part of the share [survey].
    counting: float = 0.35,
    # What the expected tail would add, up to this many radii, counts as an error [survey].
    heavier_tails: float = 2.0,
) -> tuple[Sigma, Account]:
    """A histogram of their sizes gives the radius for their mean square."""
    model, whole = iterate.model, part.resized(jnp.inf * share)

    def residuals(table: Array) -> Array:
        _, predictor, y = model.arguments(table)
        return ((y - predictor) / model.dispersion)[:, None]

    unit, for_mean = jnp.sqrt(iterate.level), (1 - counting) * share
    histogram, account = part.histogram(account, residuals, unit, share - for_mean)
    # Heavier tails than the likely ones would rule a square.
    norms = read_norms(histogram, unit, Tail.likely)
    radius = norms.best_radius(whole.size, account.mu * jnp.sqrt(for_mean), 1, 1.0, power=2)
    for_rare_responses = model.least_radius(iterate.evidence, 0 * unit) / model.traits.size**0.5
    radius = jnp.maximum(radius, for_rare_responses)
    (mean, noise), account = whole.mean(account, residuals, 2, radius, for_mean)

    rows, bias = part.rows, norms.clipped(radius, power=2)
    relative = jnp.maximum(norms.kurtosis(radius) - 1, 1) / whole.independent(whole.size)
    relative += (rows.count_sigma / rows.count) ** 2
    error = jnp.sqrt(noise**2 + mean[0, 0] ** 2 * relative)
    variance = jnp.maximum(mean[0, 0], error / 2) + bias / 2
    sigma = model.dispersion * jnp.sqrt(variance)
    heavy = read_norms(histogram, unit)
    doubt = jnp.maximum(bias, heavy.clipped(radius, 2) - heavy.clipped(heavier_tails * radius, 2))
    return Sigma(sigma, sigma * jnp.hypot(error, doubt) / (2 * variance), bias > error / 4), account


def part_at_limits(
    account: Account,
    part: Table,
    iterate: Iterate,
    share: Array,
    *,
    # Values that were rounded put fewer rows than this on a limit, unless they are coarse.
    piled_up: float = 0.02,
) -> tuple[Array, Account]:
    """The part of the rows of a cut regression that lie on its limits, if it plainly is much."""

    def is_there(family: Any, _: Array, y: Array) -> Array:
        return (y == family.low) | (y == family.high)

    (found, noise), account = _part_where(is_there, account, part, iterate, share)
    return jnp.where(found > jnp.maximum(3 * noise, piled_up), found, 0), account


def has_strays(
    account: Account,
    part: Table,
    iterate: Iterate,
    share: Array,
    *,
    # Twice a Gaussian's part beyond three standard deviations, and the noise that it must pass.
    usual: float = 0.005,
    sigmas: float = 2.3,
) -> tuple[Array, Account]:
    """Whether a Tobit model's residuals have a long tail, which would rule its likelihood."""

    def is_stray(family: Any, predictor: Array, y: Array) -> Array:
        return family.is_stray(predictor, y, iterate.model.dispersion)

    (found, noise), account = _part_where(is_stray, account, part, iterate, share)
    return found > usual + sigmas * noise, account


def _part_where(
    holds: Callable[..., Array], account: Account, part: Table, iterate: Iterate, share: Array
) -> tuple[Noisy, Account]:
    """Of the rows, by a condition on the model's `arguments`."""

    def flags(table: Array) -> Array:
        family, predictor, y = iterate.model.arguments(table)
        return (holds(family, predictor, y) + 0 * y)[:, None]

    (mean, noise), account = part.mean(account, flags, 2, 1.001 + 0 * share, share)
    return Noisy(mean[0, 0], noise), account


def is_separable(
    account: Account,
    part: Table,
    iterate: Iterate,
    share: Array,
    *,
    # Classes can only be called separable once the standardised slopes are this long [edge_cases].
    steep: float = 5.0,
    # Steps that ran this far rest on a handful of rows, and their last ones jump about.
    runaway: float = 100.0,
) -> tuple[Array, Account]:
    """Whether the predictor is steep, and wrong far less often than so steep a model would be.

    One that ran away may also be wrong far more often than that.
    """
    model = iterate.model

    def is_mistaken(family: Any, predictor: Array, y: Array) -> Array:
        return jnp.abs(y - family.mean(predictor)) > 0.5

    (mistakes, noise), account = _part_where(is_mistaken, account, part, iterate, share)
    # Across a boundary, the chance of an error adds up to `2 log 2` times the variance.
    expected = 2 * jnp.log(2.0) * mean_curvature(iterate.evidence)
    few = mistakes < jnp.maximum(expected / 2, 3 * noise)
    many, length = mistakes > 2 * expected + 3 * noise, jnp.linalg.norm(model.beta[1:])
    return few & (length > steep) | many & (length > runaway), account
