"""Rows whose coordinates take listed values: exact enumeration, or else Gibbs sampling."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.isolation import isolated
from jaxtrunc.families.mcmc import Chains, LogDensity

MOST_STATES = 2**12  # Half of what one batch of chains visits.


@functools.cache
def all_states(values: tuple[float, ...], columns: int) -> np.ndarray | None:
    """Every possible row, or `None` if there are more than `MOST_STATES`."""
    if len(values) ** columns > MOST_STATES:
        return None
    return np.array(list(itertools.product(values, repeat=columns)))


def init(key: Array, values: Array, count: int, columns: int) -> Chains:
    """Chains at random states. They need no tuning."""
    unused = jnp.zeros((), values.dtype)
    return Chains(jax.random.choice(key, values, (count, columns)), unused, unused)


def sweep(key: Array, log_density: LogDensity, chains: Chains, values: Array) -> Chains:
    """One Gibbs sweep: draw each coordinate in turn given the others, by the Gumbel-max trick."""
    (count, columns), dtype = chains.rows.shape, chains.rows.dtype
    # With the chains along the last axis, a statistic's indexing takes whole vectors at once.
    log_densities_of = jax.vmap(isolated(log_density), in_axes=1)

    def update(state: tuple[Array, Array], turn: tuple[Array, Array]) -> tuple[tuple, None]:
        (cells, current), (column, gumbel) = state, turn
        index = jnp.argmax(cells[column] == values[:, None], axis=0)
        choices = values[(index + jnp.arange(values.size)[:, None]) % values.size]
        others = lax.map(lambda choice: log_densities_of(cells.at[column].set(choice)), choices[1:])
        log_densities = jnp.vstack([current, others])
        # A chain outside the support moves uniformly at random until it enters it.
        logits = jnp.where(jnp.any(jnp.isfinite(log_densities), axis=0), log_densities, 0)
        chosen = jnp.argmax(logits + gumbel, axis=0)[None]
        value, current = (
            jnp.take_along_axis(each, chosen, 0)[0] for each in (choices, log_densities)
        )
        return (cells.at[column].set(value), current), None

    gumbel = jax.random.gumbel(key, (columns, values.size, count), dtype)
    first = chains.rows.T, log_densities_of(chains.rows.T)
    return chains._replace(rows=lax.scan(update, first, (jnp.arange(columns), gumbel))[0][0].T)
