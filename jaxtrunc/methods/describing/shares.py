"""`Categorical`, from the places of its labels to a release."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtrunc.estimation.release import Outcome, Release, RowCounts, released
from jaxtrunc.estimation.status import ColumnStatus, Status
from jaxtrunc.methods import clustering
from jaxtrunc.methods.describing import tuning
from jaxtrunc.privacy.accounting.account import Account
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.queries.column_queries import column_counts
from jaxtrunc.privacy.rows.base import Rows

# The total must stand this many times its noise high.
_LEAST_SIGNAL = 4.0
# Clustering is measured for so many levels. A rarer one's share is under 2%, so noise would hide
# it, and its interval takes a person's rows to be all alike, which is the worst case.
_MOST_CLUSTERED = 50


def count_levels(grant: Grant, rows: Rows, family: Any, norm: int) -> Release:
    """One histogram of a column whose cells are places among the levels, or not finite."""
    grant, design_effects = clustering.set_aside(grant, rows, norm)
    account, k, one = grant.open_for(norm), len(family.levels), jnp.ones((), rows.dtype)
    edges = jnp.arange(k + 1, dtype=rows.dtype)[None] - 0.5
    counts, _ = column_counts(account, rows, edges, one[None] > 0, one)
    noisy, sigma = counts.bins[0, 1:-1], counts.sigma
    # The total is known twice: as a sum, and from the cells that are missing.
    trust = k / (k + 1 + jnp.square(rows.count_sigma / sigma))
    total = jnp.sum(noisy) + trust * (rows.count - counts.missing[0] - jnp.sum(noisy))
    total_sigma = sigma * jnp.sqrt(k * (1 - trust))
    p = _onto_simplex(noisy / total)

    commonest = jnp.argsort(-p)[:_MOST_CLUSTERED] if rows.are_people else jnp.arange(k)

    def standardized(table: Array) -> Array:
        own = p[commonest]
        return ((table == commonest) - own + 0 * table) / jnp.sqrt(own * (1 - own) + 1 / total)

    effects = jnp.ones_like(p).at[commonest].set(design_effects(standardized, commonest.size))
    noise = tuning.WIDENING[norm] * jnp.hypot(sigma, p * total_sigma) / total
    stderr = jnp.hypot(noise, jnp.sqrt(effects * p * (1 - p) / total))
    faint = total < _LEAST_SIGNAL * jnp.maximum(total_sigma, sigma)
    is_empty = faint & (counts.missing[0] > _LEAST_SIGNAL * sigma)
    status = jnp.select(
        [is_empty, family.levels == (None,)], [ColumnStatus.EMPTY, ColumnStatus.NOT_FOUND]
    )
    failures = [(account.remaining <= 0, Status.INVALID_ARGUMENT), (faint, Status.TOO_FEW_ROWS)]
    outcome = Outcome({"p": p}, {"p": stderr}, jnp.zeros((), bool), failures, status[None])
    gaps = jnp.where(counts.missing[0] > 3 * sigma, counts.missing[0] / rows.count, 0)
    seen = RowCounts(advised_rows(account), jnp.clip(1 - gaps, 0, 1), 1)
    return released(family, outcome, seen, grant.cost({"estimate": one}, account))


def advised_rows(account: Account) -> Array:
    """Twice what the total needs."""
    return jnp.ceil(2 * _LEAST_SIGNAL * account.sigma_for(2 ** (1 / account.norm), 1.0))


def _onto_simplex(values: Array) -> Array:
    falling = -jnp.sort(-values)
    cuts = (jnp.cumsum(falling) - 1) / jnp.arange(1, values.size + 1, dtype=values.dtype)
    return jnp.maximum(values - jnp.max(cuts), 0)
