"""What can be expected of `Summary` and `Categorical`, from public sizes alone."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc.methods.describing import tuning
from jaxtrunc.methods.describing.direct_sum import direct_part
from jaxtrunc.methods.locating import tuning as locating
from jaxtrunc.privacy.accounting.account import Account

# A Gaussian column's range in standard deviations, and the rounds that locating usually takes.
_RANGE, _ROUNDS = 6.0, 1.5
# A column is usually found if a round can have this many cells for each unit of noise.
_ADVISED_SIGNAL = 9.0


def advised_rows(unit_noise: Array, norm: int, columns: int) -> Array:
    """About how many cells a column needs, where a sensitivity of one would get that noise."""
    most = locating.SHARES_BY_CELL[norm][1]
    return jnp.ceil(_ADVISED_SIGNAL * unit_noise * (2 * columns / most) ** (1 / norm))


def advised_rows_for_labels(account: Account, columns: int) -> Array:
    """Twice what the total of a column of labels needs."""
    noise = account.sigma_for((2 * columns) ** (1 / account.norm), 1.0)
    return jnp.ceil(2 * tuning.LEAST_TOTAL * noise)


def left_by_locating(noise: Any, norm: int, xp: Any = np) -> Any:
    """The share of the budget, where all of it would put that `noise` in a histogram's shares."""
    needed = (locating.SIGNAL_BY_CELL[norm] * noise) ** norm
    return 1 - _ROUNDS * xp.clip(needed, *locating.SHARES_BY_CELL[norm])


def variances(
    family: Any, columns: int, account: Account, rows: np.ndarray
) -> tuple[Array, Array, int]:
    """The rows to advise, the variance of one entry for each number of `rows`, and the entries.

    The entries are the means of Gaussian columns in their standard deviations, or equal shares.
    """
    norm = account.norm
    noise = account.sigma_for((2 * columns) ** (1 / norm), 1.0) / rows
    if family.has_levels:
        k = family.statistic_size(1) + 1
        return advised_rows_for_labels(account, 1), noise**2 + 1 / (k * rows), max(k - 1, 1)
    noise /= left_by_locating(noise, norm, jnp) ** (1 / norm)
    part = direct_part(1 / noise, not family.sd and not family.quantiles, norm)
    steps = tuning.STEPS_PER_ROOT_SIGNAL * jnp.sqrt((1 - part) ** (1 / norm) / noise)
    # Of the histogram's mean and of the direct sum's, which add up.
    precision = 12 * (1 - part) ** (2 / norm) / (jnp.clip(steps, *tuning.STEPS) + 2)
    noise *= _RANGE / jnp.sqrt(precision + (2 * part) ** (2 / norm))
    return advised_rows(account.sigma_for(1.0, 1.0), norm, columns), noise**2 + 1 / rows, columns
