"""How the scores and the residuals vary at the fitted coefficients."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc.methods.glm import scores, tuning
from jaxtrunc.methods.glm.asking import Table
from jaxtrunc.methods.glm.coefficients import Coefficients
from jaxtrunc.methods.glm.newton import Iterate, early_table
from jaxtrunc.methods.glm.score_tails import Lengths, read_lengths
from jaxtrunc.privacy.accounting.account import Account


class Spread(NamedTuple):
    """Noisy answers, and what follows from them."""

    scatter: Array  # The second moment of the clipped scores, or of each person's mean of them.
    scatter_noise: Array  # In each entry.
    # From 0 to 1: how far the residuals are from the model's, or too faint to tell. Clipping those
    # that follow the model causes next to no bias.
    departure: Array
    # For a linear model, the mean squared residual. For a classifier, the part misclassified.
    loss: Array
    loss_error: Array  # From noise and sampling.
    loss_bias: Array  # What clipping may have taken from it.


def measure_spread(
    account: Account, table: Table, iterate: Iterate, proceed: Array
) -> tuple[Spread, Account]:
    """Spend all that is left."""
    model, left = iterate.model, jnp.where(proceed, account.remaining, 0)
    part, zero = early_table(table, model.size, account.mu), jnp.zeros_like(left)
    share, loss = left * tuning.RESIDUAL_PART, (zero, zero, zero)
    if model.family.is_classifier:
        mistakes = functools.partial(scores.mistakes, model)
        mean, noise, account = part.mean(account, mistakes, 2, zero + 1.001, share)
        # Two responses have no shape to show, so this goes by how well the scores were seen.
        departure = jnp.square(iterate.lengths.noise / tuning.CLEAR_NOISE)
        loss = mean[0, 0], noise, zero
    else:
        residuals, unit = functools.partial(scores.residuals, model), zero + 1
        if model.is_linear:
            unit, share = (
                jnp.sqrt(iterate.lengths.mean_square(iterate.radius) / model.size),
                share / 2,
            )
        histogram, account = part.histogram(account, residuals, unit, share)
        lengths = read_lengths(histogram, unit)
        departure = _departure(model, lengths)
        if model.is_linear:
            whole = part.resized(zero + jnp.inf)
            radius = lengths.best_radius(whole.size, account.mu * jnp.sqrt(share), 1, 1.0, power=2)
            radius = jnp.maximum(radius, iterate.radius / model.size**0.5)
            mean, noise, account = whole.mean(account, residuals, 2, radius, share)
            sampling = mean[0, 0] * jnp.sqrt(jnp.maximum(lengths.kurtosis() - 1, 1) / whole.size)
            bias = jnp.minimum(departure, 1) * lengths.clipped(radius, power=2)
            noise = jnp.hypot(noise, mean[0, 0] * table.rows.count_sigma / table.rows.count)
            loss = mean[0, 0], jnp.hypot(noise, sampling), bias

    limited = functools.partial(
        scores.limited_scores, model, iterate.evidence.basis, iterate.radius
    )
    left = jnp.where(proceed, account.remaining, 0)
    scatter, noise, account = part.mean(account, limited, 2, iterate.radius, left, by_person=True)
    return Spread(scatter, noise, jnp.clip(departure, tuning.LEAST_DEPARTURE, 1), *loss), account


def _departure(model: Coefficients, lengths: Lengths) -> Array:
    if model.is_linear:
        off = jnp.abs(jnp.log(lengths.kurtosis() / tuning.GAUSSIAN_KURTOSIS))
    elif model.family.has_sigma:  # A cut gives the model's own residuals a longer tail.
        off = jnp.log(lengths.kurtosis() / tuning.CUT_KURTOSIS)
    else:
        off = jnp.log(lengths.seen().mean_square(lengths.unit * tuning.EDGES[-1]))
    visible = jnp.square(jnp.maximum(off, 0) / tuning.PLAIN_DEPARTURE)
    return jnp.fmax(visible, jnp.square(lengths.noise / tuning.BLIND_NOISE))
