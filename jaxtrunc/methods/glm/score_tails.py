"""What a noisy histogram of lengths says: the best radius, and what it cuts off."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc.estimation.evidence import shifted
from jaxtrunc.estimation.hidden_tail import Tail, with_tail
from jaxtrunc.methods.glm import tuning
from jaxtrunc.privacy.accounting.account import Noisy

_ENDS = np.concatenate([[0], tuning.EDGES, [2 * tuning.EDGES[-1]]])


class Lengths(NamedTuple):
    """The part of the rows in each bin, whose edges are `unit` times `tuning.EDGES`."""

    masses: Array
    unit: Array
    noise: Array  # In each of the `masses`.

    def middles(self) -> Array:
        """Of the bins."""
        return self.unit * jnp.asarray((_ENDS[:-1] + _ENDS[1:]) / 2, self.unit.dtype)

    def mean_square(self, radius: Array) -> Array:
        """Of the lengths after clipping."""
        return self.masses @ jnp.square(jnp.minimum(self.middles(), radius))

    def seen(self) -> "Lengths":
        """Without the bins that were extrapolated."""
        masses = jnp.where(self.masses > tuning.PLAUSIBLE * self.noise, self.masses, 0)
        return self._replace(masses=masses / jnp.sum(masses))

    def kurtosis(self) -> Array:
        """The mean fourth power over the squared mean square, of the bins that were seen."""
        masses, squares = self.seen().masses, jnp.square(self.middles() / self.unit)
        return masses @ squares**2 / jnp.square(masses @ squares)

    def clipped(self, radius: Array, power: int = 1) -> Array:
        """The mean of what a length to that `power` loses. A bin's rows are spread evenly in it."""
        ends = jnp.asarray(_ENDS**power, self.unit.dtype)
        limit = (radius[..., None] / self.unit) ** power
        start = jnp.clip(limit, ends[:-1], ends[1:])
        lost = ((start + ends[1:]) / 2 - limit) * (ends[1:] - start) / jnp.diff(ends)
        return self.unit**power * (lost @ self.masses)

    def best_radius(
        self, rows: Array, mu: Array, size: int, alignment: float, power: int = 1
    ) -> Array:
        """For a sum of `size` entries over that many `rows`, which spends `mu`."""
        radii = self.unit * jnp.asarray(tuning.RADII, mu.dtype)
        slope = size * (2 / power / (mu * rows)) ** 2
        errors = slope * (radii / self.unit) ** (2 * power)
        errors += jnp.square(alignment * self.clipped(radii, power) / self.unit**power)
        best = radii[jnp.argmin(errors)]
        # Noise that is far below the sampling error buys nothing by falling further.
        typical = jnp.sqrt(self.mean_square(best))
        free = typical * (tuning.NEARLY_FREE / (rows * slope)) ** (0.5 / power)
        return jnp.maximum(best, jnp.sqrt(best * free))


def pooled(old: Noisy, new: Noisy, same_bins: Array) -> Noisy:
    """The average of two histograms by their precision, unless they plainly differ."""
    variance = old.sigma**2 + new.sigma**2
    differ = jnp.any(
        jnp.square(new.value - old.value) > tuning.SURE**2 * variance + (0.2 * new.value) ** 2
    )
    trust = jnp.where(same_bins & ~differ, old.sigma**2 / variance, 1)
    return Noisy(old.value + trust * (new.value - old.value), new.sigma * jnp.sqrt(trust))


def read_lengths(histogram: Noisy, unit: Array) -> Lengths:
    """The clear bins, and the tail that hides beyond them."""
    counts, sigma = histogram
    z = counts / sigma
    smooth = (z + shifted(z, 1) + shifted(z, -1)) / 3**0.5
    # Bins below the fullest need less to stand, since a false one there does no harm.
    is_bulk = (jnp.arange(z.size) <= jnp.argmax(smooth)) & (smooth > tuning.PLAUSIBLE)
    is_bulk |= (smooth > tuning.SURE - 1) | (smooth == jnp.max(smooth))
    clear, tail = with_tail(z, is_bulk, jnp.asarray(_ENDS[1:], z.dtype), Tail.expected)
    masses = jnp.where(clear, jnp.maximum(counts, 0), sigma * tail)
    return Lengths(masses / jnp.maximum(jnp.sum(masses), sigma), unit, sigma)
