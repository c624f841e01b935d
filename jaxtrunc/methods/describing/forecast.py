"""What `plan` expects of `Summary` and `Categorical`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc.methods.describing import shares, summary, tuning
from jaxtrunc.privacy.accounting.account import Account

# A Gaussian column's range in standard deviations, and a wide row's radius over its usual length.
_RANGE, _RADIUS = 6.0, 1.35


def variances(
    family: Any, columns: int, account: Account, rows: np.ndarray
) -> tuple[Array, Array, int]:
    """The rows to advise, the variance of one entry for each number of `rows`, and the entries.

    The entries are the means of Gaussian columns in their standard deviations, or equal shares.
    """
    norm = account.norm
    if family.has_levels:
        k = family.statistic_size(1) + 1
        noise = account.sigma_for(2 ** (1 / norm), 1.0) / rows
        return shares.advised_rows(account), noise**2 + 1 / (k * rows), max(k - 1, 1)
    at_whole = account.sigma_for((2 * columns) ** (1 / norm), 1.0) / rows
    left = 1 - jnp.clip((tuning.ROUGH_SIGNAL * at_whole) ** norm, *tuning.ROUGH_SHARES[norm])
    left -= jnp.clip((tuning.CLOSE_SIGNAL * at_whole) ** norm, *tuning.CLOSE_SHARES[norm])
    extent = 2 * _RADIUS if norm == 2 and columns >= tuning.WIDE else _RANGE
    noise = account.sigma_for(
        extent * columns ** (1 / norm), left * summary.parts_for(family)["mean"]
    )
    return summary.advised_rows(account, columns), (noise / rows) ** 2 + 1 / rows, columns
