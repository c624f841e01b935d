"""The radius of a row's Hessian, which follows the number of rows that are beyond it.

Where a direction owes its curvature to a few rows, clipping them makes it look flat. Whitening then
stretches it, which clips them more, and the steps along it overshoot without end.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc.methods.newton.model import Traits
from jaxtrunc.methods.newton.schedule import Shares, hessian_noise, least_hessian_radius
from jaxtrunc.privacy.accounting.account import Noisy

_WIDENING = 2.5  # In one step [losses].


class Leverage(NamedTuple):
    """For one step."""

    widening: Array  # Over the least radius.
    radius: Array
    noise: Array  # In the Hessian's spectral norm, at that radius.
    most: Array  # That it may be widened by.
    for_count: Array  # The part of the step's share that counts the rows beyond it.

    def next_widening(
        self,
        beyond: Noisy,
        *,
        # It is widened if the rows beyond it hold this part of the noise in curvature [losses].
        worth: float = 0.6,
    ) -> Array:
        """From that count, as a part of the rows."""
        is_lost = (beyond.value - 2 * beyond.sigma) * self.radius > worth * self.noise
        is_idle = _WIDENING**2 * (beyond.value + beyond.sigma) * self.radius < worth * self.noise
        return self.widening * jnp.select([is_lost, is_idle], [self.most, 0.8], 1)


def leverage_for(
    traits: Traits,
    widening: Array,
    rows: Array,
    mu: Array,
    shares: Shares,
    *,
    # Below the first noise most of the gain goes to the radius. It stops at the second [survey].
    noise_range: tuple[float, float] = (0.03, 0.5),
    # In an early step and in one of the last [losses].
    for_count: tuple[float, float] = (0.07, 0.04),
) -> Leverage:
    """For a step on that many `rows`, in a fit that spends `mu`."""
    noise = shares.narrowing * hessian_noise(traits, rows, mu * jnp.sqrt(shares.pooled))
    least = jnp.maximum(noise_range[0] / noise, 1) ** 0.75
    widening = jnp.maximum(widening, least)
    most = jnp.clip(noise_range[1] / (widening * noise), 1, _WIDENING)
    is_counted = (most > _WIDENING**0.5) | (widening > least)
    part = is_counted * jnp.where(shares.is_last, *for_count[::-1]).astype(mu.dtype)
    radius = shares.narrowing * widening * least_hessian_radius(traits)
    return Leverage(widening, radius, widening * noise, most, part)


def floor_for_rare_values(
    reach: Array,
    room: Array,
    *,
    # A value that is stretched a little beyond its room loses little [survey].
    most_of_room: float = 0.4,
) -> Array:
    """The least variance for whitening a column whose rare values have that `reach`."""
    return most_of_room * reach**2 / room
