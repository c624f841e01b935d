"""What a noisy histogram of norms says: the best radius, and what it cuts off."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc.estimation.evidence import shifted
from jaxtrunc.estimation.hidden_tail import SURE, Tail, with_tail
from jaxtrunc.privacy.accounting.account import Noisy

# Of the bins and the radii that are tried, for a typical norm of one.
EDGES = 2 ** np.arange(-4, 12.5, 0.5)
_RADII = 2 ** np.arange(-4, 20, 0.125)
_ENDS = np.concatenate([[0], EDGES, [2 * EDGES[-1]]])
# In standard deviations of the noise, for a bin beside the bulk.
_PLAUSIBLE = 1.5


class NormHistogram(NamedTuple):
    """The part of the rows in each bin, whose edges are `unit` times `EDGES`."""

    masses: Array
    unit: Array
    noise: Array  # In each of the `masses`.

    def middles(self) -> Array:
        """Of the bins."""
        return self.unit * jnp.asarray((_ENDS[:-1] + _ENDS[1:]) / 2, self.unit.dtype)

    def mean_square(self, radius: Array) -> Array:
        """Of the norms after clipping."""
        return self.masses @ jnp.square(jnp.minimum(self.middles(), radius))

    def kurtosis(self, radius: Array | float = jnp.inf) -> Array:
        """Their mean fourth power over their squared mean square."""
        squares = jnp.square(jnp.minimum(self.middles(), radius) / self.unit)
        return self.masses @ squares**2 / jnp.square(self.masses @ squares)

    def quantile(self, level: float) -> Array:
        """To within a bin."""
        return self.middles()[jnp.argmax(jnp.cumsum(self.masses) >= level)]

    def beyond(self, radius: Array) -> Array:
        """The part of the rows."""
        return (self.clipped(0.99 * radius) - self.clipped(1.01 * radius)) / (0.02 * radius)

    def seen(self) -> "NormHistogram":
        """Without the bins that were extrapolated."""
        masses = jnp.where(self.masses > _PLAUSIBLE * self.noise, self.masses, 0)
        return self._replace(masses=masses / jnp.sum(masses))

    def clipped(self, radius: Array, power: int = 1) -> Array:
        """The mean of what a norm to that `power` loses. A bin's rows are spread evenly in it."""
        ends = jnp.asarray(_ENDS**power, self.unit.dtype)
        limit = (radius[..., None] / self.unit) ** power
        start = jnp.clip(limit, ends[:-1], ends[1:])
        lost = ((start + ends[1:]) / 2 - limit) * (ends[1:] - start) / jnp.diff(ends)
        return self.unit**power * (lost @ self.masses)

    def holding(self, part: float) -> Array:
        """The least radius that keeps that `part` of the mean square."""
        radii = self.unit * jnp.asarray(_RADII, self.unit.dtype)
        lost = self.clipped(radii, 2)
        return radii[jnp.argmax(lost <= (1 - part) * lost[0])]

    def best_radius(
        self,
        rows: Array,
        mu: Array,
        size: float,
        alignment: Array | float,
        power: int = 1,
        *,
        # A wider radius is taken while its noise adds no more than this to the squared error.
        nearly_free: float = 0.02,
    ) -> Array:
        """It minimises the mean squared error of `size` means over that many `rows`, for `mu`.

        Of what is clipped, the part `alignment` counts as bias.
        """
        radii = self.unit * jnp.asarray(_RADII, mu.dtype)
        slope = size * (2 / power / (mu * rows)) ** 2
        errors = slope * (radii / self.unit) ** (2 * power)
        errors += jnp.square(alignment * self.clipped(radii, power) / self.unit**power)
        best = radii[jnp.argmin(errors)]
        # Noise that is far below the sampling error buys nothing by falling further.
        free = jnp.sqrt(self.mean_square(best)) * (nearly_free / (rows * slope)) ** (0.5 / power)
        return jnp.maximum(best, jnp.sqrt(best * free))


def all_of_norm(norm: Array) -> NormHistogram:
    """One whose rows have at least that norm."""
    return NormHistogram(jnp.zeros(EDGES.size + 1, norm.dtype).at[-1].set(1), norm, 1 + 0 * norm)


def pooled(old: Noisy, new: Noisy, same_bins: Array) -> Noisy:
    """The inverse-variance mean of two histograms, unless they plainly differ."""
    variance = old.sigma**2 + new.sigma**2
    chance = SURE**2 * variance + (0.2 * new.value) ** 2
    differ = jnp.any(jnp.square(new.value - old.value) > chance)
    weight = jnp.where(same_bins & ~differ, old.sigma**2 / variance, 1)
    return Noisy(old.value + weight * (new.value - old.value), new.sigma * jnp.sqrt(weight))


def read_norms(
    histogram: Noisy, unit: Array, tail: Callable[[Tail], Array] = Tail.expected
) -> NormHistogram:
    """The clear bins, and the `tail` that hides beyond them."""
    counts, sigma = histogram
    z = counts / sigma
    smooth = (z + shifted(z, 1) + shifted(z, -1)) / 3**0.5
    # Bins below the fullest need less to stand, since a false one there does no harm.
    is_bulk = (jnp.arange(z.size) <= jnp.argmax(smooth)) & (smooth > _PLAUSIBLE)
    is_bulk |= (smooth > SURE - 1) | (smooth == jnp.max(smooth))
    clear, hidden = with_tail(z, is_bulk, jnp.asarray(_ENDS[1:], z.dtype), tail)
    masses = jnp.where(clear, jnp.maximum(counts, 0), sigma * hidden)
    return NormHistogram(masses / jnp.maximum(jnp.sum(masses), sigma), unit, sigma)
