"""The intervals of a life table of times, with no horizon given."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc.estimation.problem import Problem
from jaxtrunc.families.follow_up import FollowUp
from jaxtrunc.methods.lifetimes.life_table import Reader
from jaxtrunc.methods.newton.norms import EDGES
from jaxtrunc.methods.octaves import octave_histogram, share_for
from jaxtrunc.privacy.accounting.account import Account
from jaxtrunc.privacy.rows.base import Rows
from jaxtrunc.privacy.rows.grouped import Grouped

MOST_INTERVALS = 64
# The noise that the look at the times aims for, as a part of the rows, and its share [lifetimes].
_AIMED_NOISE, _SHARES = 0.008, (0.01, 0.08)


class Span(NamedTuple):
    """A rough distribution function of the times."""

    edges: Array
    below: Array
    rows: Array  # That it showed. It is zero if it showed none.

    def quantiles(self, levels: Array) -> Array:
        """Between the first and the last edge that hold any."""
        return jnp.interp(jnp.clip(levels, 1e-4, 1 - 1e-4), self.below, self.edges)


def times_reader(problem: Problem) -> Reader:
    """For a table whose cells end with a time."""

    def read(table: Array) -> FollowUp:
        rows = problem.ending.follow_up(table)
        is_complete = jnp.all(jnp.isfinite(rows.cells), axis=1)
        return rows._replace(cells=jnp.where(is_complete, rows.times, jnp.nan)[:, None])

    return read


def span_share(account: Account, rows: Array) -> Array:
    """What `find_span` spends on that many `rows`."""
    return share_for(account.sigma_for(2**0.5, 1.0), rows, _AIMED_NOISE, _SHARES, 2)


def find_span(account: Account, rows: Rows, problem: Problem) -> tuple[Span, Account]:
    """From one histogram of their octaves. The events have no say, so their codes can be judged."""
    share = span_share(account, rows.count)

    def times(table: Array) -> Array:
        own = problem.ending.follow_up(table)
        return own._replace(event=jnp.ones_like(own.event)).times[:, None]

    found, seen, account = octave_histogram(account, Grouped(rows), times, share)
    histogram = jax.tree.map(lambda each: each[0], found).seen()
    edges = histogram.unit * jnp.asarray([0, *EDGES, EDGES[-1] * 2**0.5], rows.dtype)
    return Span(edges, jnp.append(0, jnp.cumsum(histogram.masses)), seen.value[0]), account


def interval_count(
    signal: Array,
    *,
    # Times the root of the rows over a count's noise. More would add noise [lifetimes].
    per_root_signal: float = 0.6,
    fewest: int = 4,
) -> Array:
    """How many intervals a life table should have."""
    return jnp.round(jnp.clip(per_root_signal * jnp.sqrt(signal), fewest, MOST_INTERVALS))


def knots_for(
    span: Span,
    signal: Array,
    *,
    # So that events which come before most rows are censored have intervals too [lifetimes].
    evenly: float = 0.35,
) -> Array:
    """From zero. Most are at quantiles, and the part `evenly` of them at equal distances."""
    low, high, end = span.quantiles(jnp.array([0, 0.97, 1], signal.dtype))
    even = jnp.clip((span.edges - low) / (high - low), 0, 1)
    mixed = span._replace(below=(1 - evenly) * span.below + evenly * even)
    levels = jnp.arange(MOST_INTERVALS + 1, dtype=signal.dtype) / interval_count(signal)
    knots = jnp.minimum(mixed.quantiles(levels), end).at[0].set(0)
    return jax.lax.cummax(jnp.append(0, _roundest(knots[:-1], knots[1:])))


def _roundest(low: Array, high: Array) -> Array:
    """In each interval, or zero if it is empty. Times are often whole, and must then be knots."""
    power = 10 ** jnp.floor(jnp.log10(jnp.where(high > low, high - low, 1)))
    found = [jnp.floor(high / (lead * power)) * lead * power for lead in (10, 5, 1)]
    best = jnp.select([each > low for each in found], found, 0)
    return jnp.where(
        jnp.abs(best - jnp.round(best)) < 1e-3 * power.clip(max=1), jnp.round(best), best
    )


def advised_rows(account: Account, *, signal: float = 70.0) -> Array:
    """With this many rows for each unit of noise, the times show and so do a few intervals."""
    return jnp.ceil(signal * account.sigma_for(2**0.5, 1.0))
