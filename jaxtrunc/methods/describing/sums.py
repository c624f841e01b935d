"""Means of values that are kept within limits, for each column over its present cells."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc.methods.describing import tuning
from jaxtrunc.methods.glm.score_tails import read_lengths
from jaxtrunc.methods.glm.tuning import EDGES
from jaxtrunc.privacy.accounting.account import Account, Noisy
from jaxtrunc.privacy.queries.column_queries import bounded_sum
from jaxtrunc.privacy.queries.moments import HistogramPlan, noisy_norms
from jaxtrunc.privacy.rows.base import Rows


class Boxed(NamedTuple):
    """Values with a mean near zero. A missing one counts as zero, so a count matters little."""

    values: Callable[[Array], Array]  # Of a table; NaN where a cell is missing.
    low: Array
    high: Array
    scale: Array  # The unit in which an error matters. Infinity gives an entry no budget.

    def of(self, rows: Rows, then: Callable[[Array], Array]) -> Rows:
        """The values within their limits, or each person's mean of them, `then` changed."""
        return rows.averaged(
            lambda table: jnp.clip(self.values(table), self.low, self.high),
            lambda values: then(jnp.nan_to_num(values)),
            by_cell=True,
        )


def noise_in_ranges(account: Account, entries: int, share: Array, cells: Array) -> Array:
    """About what `mean_in_box` adds to a mean of that many `cells`, as a part of its range."""
    return account.sigma_for(entries ** (1 / account.norm), share) / cells


def mean_in_box(
    account: Account, rows: Rows, boxed: Boxed, cells: Array, share: Array
) -> tuple[Noisy, Account]:
    """The box is put inside the unit ball, with more room for the entries that are harder."""
    # A group's size is not known, so its box is taken about the zero that absent rows add.
    middle = (boxed.low + boxed.high) / 2 * (not rows.is_group)
    half = jnp.maximum(boxed.high - middle, middle - boxed.low)
    room = jnp.nan_to_num(half / boxed.scale) ** (2 / (account.norm + 2))
    gain = jnp.where(room > 0, room / jnp.linalg.norm(room, account.norm) / half, 0)
    (total, sigma), account = bounded_sum(
        account, boxed.of(rows, lambda values: gain * (values - middle)), share
    )
    value = jnp.where(gain > 0, total / gain + rows.count * middle, 0) / cells
    error = jnp.where(gain > 0, tuning.WIDENING[account.norm] * sigma / gain / cells, 0)
    return Noisy(jnp.clip(value, boxed.low, boxed.high), error), account


def mean_in_ball(
    account: Account, rows: Rows, boxed: Boxed, cells: Array, share: Array
) -> tuple[Noisy, Account]:
    """For many columns, in all of which a row is seldom far out. The error covers clipping."""
    d, gain = rows.width, 1 / boxed.scale
    unit = jnp.sqrt(jnp.sum(gain > 0, dtype=rows.dtype))

    def scaled(radius: Array) -> Rows:
        return boxed.of(rows, lambda values: values * (gain / radius))

    plan = HistogramPlan(jnp.ones_like(unit), EDGES, share * tuning.LENGTHS_PART)
    (counts, sigma), account = noisy_norms(account, scaled(unit), None, plan)
    lengths = read_lengths(Noisy(counts[1:] / rows.count, sigma / rows.count), unit)
    share *= 1 - tuning.LENGTHS_PART
    radius = lengths.best_radius(rows.count, account.mu * jnp.sqrt(share), d, alignment=0.4)
    (total, sigma), account = bounded_sum(account, scaled(radius), share)
    units = jnp.where(gain > 0, boxed.scale, 0)
    error = jnp.hypot(sigma * radius / cells, lengths.clipped(radius) / (4 * d**0.25))
    return Noisy(
        jnp.clip(total * radius * units / cells, boxed.low, boxed.high), error * units
    ), account
