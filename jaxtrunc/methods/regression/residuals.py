"""Queries after the fit: the residuals' standard deviation, and counts that diagnose misfit."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc.estimation.hidden_tail import Tail
from jaxtrunc.families.response import by_row
from jaxtrunc.methods.newton.model import Iterate
from jaxtrunc.methods.newton.norms import denoised_histogram
from jaxtrunc.methods.newton.queries import Table
from jaxtrunc.methods.regression.coefficients import mean_curvature
from jaxtrunc.privacy.accounting.account import Account, Noisy


class Sigma(NamedTuple):
    """The residuals' standard deviation."""

    value: Array
    stderr: Array
    is_biased: Array  # Whether its clipping bias is large beside its other errors.


def measure_sigma(
    account: Account,
    sample: Table,
    iterate: Iterate,
    share: Array,
    *,
    # The histogram's fraction of the share [survey].
    counting: float = 0.35,
    # The expected tail's mass, up to this many radii, counts as an error [survey].
    heavier_tails: float = 2.0,
) -> tuple[Sigma, Account]:
    """Estimate sigma from the residuals' mean square, clipped at a radius from their histogram."""
    model, whole = iterate.model, sample.resized(jnp.inf * share)

    @functools.partial(by_row, family=model.family)
    def residuals(table: Array) -> Array:
        _, predictor, y = model.arguments(table)
        return ((y - predictor) / model.dispersion)[:, None]

    unit, for_mean = jnp.sqrt(iterate.score_variance), (1 - counting) * share
    histogram, account = sample.histogram(account, residuals, unit, share - for_mean)
    # Use the likely tail: heavier ones would dominate a mean square.
    norms = denoised_histogram(histogram, unit, Tail.likely)
    radius = norms.best_radius(whole.size, account.mu * jnp.sqrt(for_mean), 1, 1.0, power=2)
    for_rare_responses = model.least_radius(iterate.pool, 0 * unit) / model.traits.size**0.5
    radius = jnp.maximum(radius, for_rare_responses)
    (mean, noise), account = whole.mean(account, residuals, 2, radius, for_mean)

    rows, bias = sample.rows, norms.clipped_mass(radius, power=2)
    relative = jnp.maximum(norms.kurtosis(radius) - 1, 1) / whole.independent(whole.size)
    relative += (rows.count_sigma / rows.count) ** 2
    error = jnp.sqrt(noise**2 + mean[0, 0] ** 2 * relative)
    variance = jnp.maximum(mean[0, 0], error / 2) + bias / 2
    sigma = model.dispersion * jnp.sqrt(variance)
    heavy = denoised_histogram(histogram, unit)
    tail_error = jnp.maximum(
        bias, heavy.clipped_mass(radius, 2) - heavy.clipped_mass(heavier_tails * radius, 2)
    )
    return Sigma(
        sigma, sigma * jnp.hypot(error, tail_error) / (2 * variance), bias > error / 4
    ), account


def fraction_at_limits(
    account: Account,
    sample: Table,
    iterate: Iterate,
    share: Array,
    *,
    # Rounding alone puts a smaller fraction of the rows on a limit, unless it is coarse.
    piled_up: float = 0.02,
) -> tuple[Array, Account]:
    """The fraction of a truncated regression's rows on its limits, or zero if insignificant."""

    def is_there(family: Any, _: Array, y: Array) -> Array:
        return (y == family.low) | (y == family.high)

    (found, noise), account = _fraction_where(is_there, account, sample, iterate, share)
    return jnp.where(found > jnp.maximum(3 * noise, piled_up), found, 0), account


def has_outliers(
    account: Account,
    sample: Table,
    iterate: Iterate,
    share: Array,
    *,
    # Twice a Gaussian's mass beyond three standard deviations, and the noise threshold above it.
    usual: float = 0.005,
    sigmas: float = 2.3,
) -> tuple[Array, Account]:
    """Whether a Tobit model's residuals have a long tail, which would dominate its likelihood."""

    def is_outlier(family: Any, predictor: Array, y: Array) -> Array:
        return family.is_outlier(predictor, y, iterate.model.dispersion)

    (found, noise), account = _fraction_where(is_outlier, account, sample, iterate, share)
    return found > usual + sigmas * noise, account


def _fraction_where(
    holds: Callable[..., Array], account: Account, sample: Table, iterate: Iterate, share: Array
) -> tuple[Noisy, Account]:
    """The noisy fraction of the rows for which a condition on the model's `arguments` holds."""

    @functools.partial(by_row, family=iterate.model.family)
    def flags(table: Array) -> Array:
        family, predictor, y = iterate.model.arguments(table)
        return (holds(family, predictor, y) + 0 * y)[:, None]

    (mean, noise), account = sample.mean(account, flags, 2, 1.001 + 0 * share, share)
    return Noisy(mean[0, 0], noise), account


def is_separable(
    account: Account,
    sample: Table,
    iterate: Iterate,
    share: Array,
    *,
    # Separation is reported only if the standardised slopes have this norm [edge_cases].
    steep: float = 5.0,
    # Slopes of this norm rest on a handful of rows, and the last steps are erratic.
    runaway: float = 100.0,
) -> tuple[Array, Account]:
    """Whether the classes look separable: a steep predictor with far fewer errors than it implies.

    A predictor that has diverged also counts if it has far more errors than it implies.
    """
    model = iterate.model

    def is_mistaken(family: Any, predictor: Array, y: Array) -> Array:
        return jnp.abs(y - family.mean(predictor)) > 0.5

    (mistakes, noise), account = _fraction_where(is_mistaken, account, sample, iterate, share)
    # Integrated across a boundary, the error rate is `2 log 2` times the mean of `p (1 - p)`.
    expected = 2 * jnp.log(2.0) * mean_curvature(iterate.pool)
    few = mistakes < jnp.maximum(expected / 2, 3 * noise)
    many, length = mistakes > 2 * expected + 3 * noise, jnp.linalg.norm(model.beta[1:])
    return few & (length > steep) | many & (length > runaway), account
