"""Hamiltonian Monte Carlo on an ensemble of chains, for families that have no sampler.

The ensemble's covariance is the inverse mass matrix, and its acceptance rate sets the step size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.isolation import isolated

LogDensity = Callable[[Array], Array]  # Of one row; minus infinity outside the support.

# On a whitened target a leapfrog step is about a third of a unit, so four cross its bulk.
_LEAPFROG_STEPS = 4
# The target acceptance rate. 0.65 is best for a high-dimensional Gaussian, and rougher targets need
# a little more.
_ACCEPTANCE = 0.75
# Guesses at the data's scale, likeliest first. Tuning bridges the factor of up to 100 between two.
_STARTING_SCALES = (1.0, 1e-1, 1e-2, 1e-4, 1e-6, 1e2, 1e4)


class Chains(NamedTuple):
    """The current row of each chain, and the tuning that they share."""

    rows: Array
    metric: Array  # A square root of the ensemble's covariance.
    step_size: Array


def init(key: Array, log_density: LogDensity, count: int, columns: int, dtype: Any) -> Chains:
    """Start each chain at the likeliest of a few random points of various signs and scales."""
    normal = jax.random.normal(key, (count, columns), dtype)
    signs = jnp.stack([normal, jnp.abs(normal), -jnp.abs(normal)])
    candidates = jnp.concatenate([scale * signs for scale in _STARTING_SCALES])
    log_densities = jax.vmap(jax.vmap(isolated(log_density)))(candidates)
    # All but the standard normal candidate are penalised, or every chain would start at a mode.
    penalty = 10.0 * columns * (jnp.arange(len(candidates)) > 0)
    best = jnp.argmax(log_densities - penalty[:, None].astype(dtype), axis=0)
    rows = candidates[best, jnp.arange(count)]
    return Chains(rows, jnp.eye(columns, dtype=dtype), jnp.asarray(0.3, dtype))


def step(key: Array, log_density: LogDensity, chains: Chains, tune: Array | bool) -> Chains:
    """One transition of every chain. Unless `tune` is set, it leaves the density invariant."""
    rows, metric = chains.rows, jnp.where(tune, _ensemble_metric(chains), chains.metric)
    momentum_key, uniform_key = jax.random.split(key)
    momentum = jax.random.normal(momentum_key, rows.shape, rows.dtype)
    jitter, uniform = jax.random.uniform(uniform_key, (2, len(rows)), rows.dtype)
    # An occasional short step frees a chain from a corner where the gradient is steep.
    size = chains.step_size * jnp.minimum(jitter + 0.5, (8 * jitter) ** 3)[:, None]

    def value_and_force(rows: Array) -> tuple[Array, Array]:
        log_p, gradient = jax.vmap(isolated(jax.value_and_grad(log_density)))(rows)
        return log_p, gradient @ metric

    def leapfrog(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, momentum, _log_p, force = state
        momentum += size * force / 2
        rows += size * momentum @ metric.T
        log_p, force = value_and_force(rows)
        return rows, momentum + size * force / 2, log_p, force

    log_p, force = value_and_force(rows)
    end, end_momentum, end_log_p, _ = lax.fori_loop(
        0, _LEAPFROG_STEPS, leapfrog, (rows, momentum, log_p, force)
    )
    log_ratio = end_log_p - log_p + jnp.sum(momentum**2 - end_momentum**2, axis=1) / 2
    accepted = jnp.log(uniform) < log_ratio
    rate = jnp.mean(accepted, dtype=rows.dtype)
    tuned = jnp.clip(chains.step_size * jnp.exp(rate - _ACCEPTANCE), 1e-4, 1.5)
    rows = jnp.where(accepted[:, None], end, rows)
    # During tuning, a chain that is still outside the support copies its neighbour's state.
    lost = tune & ~jnp.isfinite(log_p) & ~accepted
    rows = jnp.where(lost[:, None], jnp.roll(rows, 1, axis=0), rows)
    return Chains(rows, metric, jnp.where(tune, tuned, chains.step_size))


def _ensemble_metric(chains: Chains) -> Array:
    count, columns = chains.rows.shape
    centered = chains.rows - jnp.mean(chains.rows, axis=0)
    covariance = centered.T @ centered / count
    ridge = (1e-5 + (columns / count) ** 3) * jnp.diag(jnp.diag(covariance))
    metric = jnp.linalg.cholesky(covariance + ridge)
    return jnp.where(jnp.all(jnp.isfinite(metric)), metric, chains.metric)
