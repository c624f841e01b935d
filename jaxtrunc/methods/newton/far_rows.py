"""A floor under the scores' radius, for far rows that are too few to show in any one bin.

Without it the radius follows the bulk. A classifier would then fit ever better the rows that have
no event, and clip away those that have one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc.methods.newton.norms import NormHistogram
from jaxtrunc.privacy.accounting.account import Noisy
from jaxtrunc.privacy.queries.derivatives import LONG


class FarRows(NamedTuple):
    """What the counts of long scores have said."""

    least_radius: Array
    surprise: Array  # Page's cumulative sum of their excess, in standard deviations.

    def after(
        self,
        radius: Array,
        norms: NormHistogram,
        counted: Noisy,
        *,
        # Each count adds its excess less the first, and the floor is raised at the second [losses].
        cusum: tuple[float, float] = (0.7, 2.3),
        # It is raised to this many times where the rows were counted, and else sinks [losses].
        raised: float = 1.3,
        sinking: float = 0.85,
    ) -> "FarRows":
        """With the part of the rows that was `counted` in a step at that `radius`."""
        excess = (counted.value - norms.seen().beyond(LONG * radius)) / counted.sigma
        surprise = jnp.fmax(self.surprise + excess - cusum[0], 0)
        shows = surprise > cusum[1]
        least = jnp.where(shows, raised * LONG * radius, sinking * self.least_radius)
        return FarRows(least, surprise * ~shows)
