"""What locating knows of the columns, which keeps the steps from two kinds of collapse.

Clipping makes rare values look smaller, and a whitening that believed it would stretch them until
they were clipped away. Likewise a radius that followed the bulk of the residuals would shrink to
nothing on a response that is mostly zero, and give its median.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc.methods.locating.columns import Location
from jaxtrunc.methods.newton.descent import least_variance
from jaxtrunc.methods.regression.loadings import Loadings


class Safeguards(NamedTuple):
    """The first three have an entry for each parameter, in standardised units."""

    reach: Array  # Of a feature's rare values, if it has a mode or a long tail. Or zero.
    rounding: Array  # The variance below which a feature's digits run out.
    frozen: Array  # Whether a feature showed one value. Its others could be of any size.
    # The scores, at the start, of responses that are one scale and one reach from their centre.
    usual_score: Array
    rare_score: Array  # It is zero unless rare values or a tail give most of the variance.
    has_mode: Array  # Whether most responses are one value.

    def least_score(
        self,
        explained: Array,
        histogram_noise: Array,
        *,
        # On the score of a rare response [survey].
        for_rare_responses: float = 1.3,
        # Rows that are still far off may be too few to show, when all the others fit well. With
        # the second figure's noise in the histogram, so many usual scores are allowed for [survey].
        for_unseen_rows: float = 1.8,
        blinding_noise: float = 0.02,
    ) -> Array:
        """The least that is not to be clipped, where the predictor has the variance `explained`."""
        unexplained = jnp.sqrt(jnp.fmax(1 - 2 * explained / self.usual_score**2, 0))
        rare = for_rare_responses * self.rare_score * jnp.where(self.has_mode, 1, unexplained)
        blind = jnp.minimum(histogram_noise / blinding_noise, 1)
        return jnp.maximum(rare, for_unseen_rows * blind * self.usual_score)


def safeguards_for(
    location: Location, units: Array, loadings: Loadings, size: int, slope: Array
) -> Safeguards:
    """From the columns, which end with the response. A row's score has that `slope` in it."""

    def by_parameter(values: Array) -> Array:
        return jnp.pad(values[loadings.features], (1, size - loadings.features.size - 1))

    # What cancels in a standardised feature is the size of its terms.
    sizes = jnp.abs(loadings.constant) + jnp.abs(loadings.center) @ jnp.abs(loadings.slopes)
    rounding = jnp.pad(least_variance(1 + sizes[1:]), (1, size - sizes.size))
    return Safeguards(
        reach=by_parameter(location.reach / units * (location.has_mode | location.is_long)),
        rounding=rounding,
        frozen=by_parameter(location.scale == 0),
        usual_score=slope * location.scale[-1],
        rare_score=slope * location.reach[-1] * location.is_long[-1],
        has_mode=location.has_mode[-1],
    )
