"""Noisy numbers of events, and of rows at risk, in each interval between some knots."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc.families.follow_up import FollowUp
from jaxtrunc.methods import events
from jaxtrunc.methods.clustering import DesignEffects
from jaxtrunc.privacy.accounting.account import Account, Noisy
from jaxtrunc.privacy.queries.column_queries import split_counts
from jaxtrunc.privacy.rows.base import Rows
from jaxtrunc.privacy.rows.grouped import Grouped

# An interval's hazard is used if the rows at risk stand this many sds above their noise.
_AT_RISK = 3.5

# From a table: each row's value as one column, which is NaN if it does not count, and the rest.
Reader = Callable[[Array], FollowUp]


class Counts(NamedTuple):
    """For each knot. Its interval is the one that ends there, and the first has no other end."""

    events: Array
    # A row between two knots is split between them, so it is at risk for its part of the interval.
    censored: Array
    entered: Array

    @property
    def at_risk(self) -> Array:
        """The actuarial number in each interval. It is summed from the end, where it is small."""
        return lax.cumsum(self.events + self.censored - self.entered, reverse=True)


class LifeTable(NamedTuple):
    """All of it is public."""

    knots: Array  # In rising order. One that repeats has an empty interval.
    counts: Counts
    sigmas: Counts  # Of their noise.
    from_the_start: Noisy  # The number of rows that entered by the first knot.
    miscoded: Noisy  # The number whose event is neither 0 nor 1.
    left_out: Noisy  # For any other reason.

    @property
    def is_used(self) -> Array:
        """For each interval, whether it is not empty."""
        return _is_new(self.knots)

    @property
    def risk_sigma(self) -> Array:
        """The noise in the numbers at risk."""
        return jnp.sqrt(lax.cumsum(jnp.asarray(sum(s**2 for s in self.sigmas)), reverse=True))

    @property
    def is_known(self) -> Array:
        """For each interval, whether enough rows are at risk to tell its hazard."""
        return self.is_used & (self.counts.at_risk > jnp.maximum(_AT_RISK * self.risk_sigma, 1))

    def failures(self) -> events.Failures:
        """Of the events' codes."""
        ones, zeros = (
            Noisy(jnp.sum(each), jnp.linalg.norm(sigma))
            for each, sigma in zip(self.counts[:2], self.sigmas[:2], strict=True)
        )
        return events.event_failures(zeros, ones, self.miscoded)

    def usable(self) -> Array:
        """The part of the rows that count."""
        lost = sum(jnp.where(v > events.SHOWS * s, v, 0) for v, s in (self.miscoded, self.left_out))
        return 1 - lost / (
            lost + jnp.maximum(jnp.sum(self.counts.events + self.counts.censored), 1)
        )


def life_table(
    account: Account, rows: Rows, read: Reader, knots: Array, has_entry: bool, share: Array
) -> tuple[LifeTable, Account]:
    """One histogram of the values by event, and one of any entries. See `split_counts`.

    A row beyond the last knot is censored there.
    """
    size, is_used = knots.size, _is_new(knots)
    places = jnp.cumsum(is_used) - 1  # Empty intervals are left out, so no vote falls in one.
    distinct = jnp.full_like(knots, jnp.inf).at[places].set(knots)

    def positions(table: Array) -> Array:
        cells, entry, event = read(table)
        value = cells[:, 0]
        interval, between = _placed(distinct, value)
        ended = jnp.where((event == 1) & (value <= knots[-1]), interval, size + between)
        ended = jnp.where(jnp.isnan(value), jnp.nan, ended)
        columns = [jnp.where(events.kind_of(event) == 2, 2 * size, ended)]
        if has_entry:
            entered = jnp.where(entry <= knots[0], size, _placed(distinct, entry)[1])
            columns.append(jnp.where(jnp.isnan(value), jnp.nan, entered))
        return jnp.stack(columns, axis=1)

    (slots, missing, sigma), account = split_counts(
        account, Grouped(rows.viewed(positions)), 2 * size + 1, share
    )
    ended, entered = slots[0, 0], has_entry * slots[0, -1]
    counts = Counts(*(is_used * each[places] for each in (ended, ended[size:], entered)))
    sigmas = Counts(is_used * sigma, is_used * sigma, is_used * sigma * has_entry)
    first = entered[size] if has_entry else jnp.sum(counts.events + counts.censored)
    others = (Noisy(each, sigma) for each in (first, ended[-1], missing[0, 0]))
    return LifeTable(knots, counts, sigmas, *others), account


def errors_of(
    life: LifeTable,
    slopes: Array,
    hazards: Array,
    *,
    # Where in an interval its events come is unknown. That moves its hazard by this part of
    # itself, times the part of its rows that come or go [lifetimes].
    unevenness: float = 0.1,
) -> tuple[Array, Array]:
    """The variances of estimates with those `slopes` in the residuals `events - hazards at_risk`.

    The first is from noise and the intervals' width, and the second from sampling (Greenwood).
    """
    counts = life.counts
    jacobian = jax.jacrev(lambda own: slopes @ (own.events - hazards * own.at_risk))(counts)
    noise = sum(
        jnp.square(each) @ sigma**2 for each, sigma in zip(jacobian, life.sigmas, strict=True)
    )
    at_risk, hazards = jnp.maximum(counts.at_risk, 1), jnp.clip(hazards, 0, 1)
    moving = jnp.maximum(counts.censored + counts.entered - life.sigmas.censored, 0)
    moving *= life.knots < life.knots[-1]  # The last holds all that are beyond it.
    coarse = jnp.square(slopes) @ jnp.square(unevenness * hazards * jnp.minimum(moving, at_risk))
    return noise + coarse, jnp.square(slopes) @ (at_risk * hazards * (1 - hazards))


def design_effects_of(
    life: LifeTable, slopes: Array, hazards: Array, read: Reader, effects: DesignEffects
) -> Array:
    """For estimates as in `errors_of`. A row's influence is a sum of its martingale residuals."""
    rows = jnp.maximum(jnp.sum(life.counts.events + life.counts.censored), 1)
    spread = jnp.sqrt(rows * errors_of(life, slopes, hazards)[1]) / rows
    expected = jnp.cumsum(slopes * hazards, axis=1)

    def influences(table: Array, _: object) -> Array:
        cells, entry, event = read(table)
        value = cells[:, 0]
        end, start = (jnp.searchsorted(life.knots, each) for each in (value, entry))
        own = jnp.take(slopes, end, axis=1, fill_value=0) * (event == 1)
        own -= jnp.take(expected, end, axis=1, mode="clip")
        own += jnp.take(expected, start - 1, axis=1, mode="clip") * (start > 0)
        return jnp.where(jnp.isnan(value), jnp.nan, own / spread[:, None]).T

    return effects(influences, len(slopes))[0]


def _is_new(knots: Array) -> Array:
    return jnp.append(True, jnp.diff(knots) > 0)


def _placed(distinct: Array, values: Array) -> tuple[Array, Array]:
    """The interval of each, and its position among the knots. Those end with infinities."""
    last = jnp.sum(jnp.isfinite(distinct)) - 1
    after = jnp.minimum(jnp.searchsorted(distinct, values, method="compare_all"), last)
    before = jnp.maximum(after - 1, 0)
    part = (values - distinct[before]) / (distinct[after] - distinct[before])
    between = before + (after > 0) * jnp.minimum(jnp.fmax(part, 0), 1)
    return after.astype(values.dtype), between.astype(values.dtype)
