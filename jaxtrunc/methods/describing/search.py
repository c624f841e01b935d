"""Rounds of histograms: rough ones until a column's bulk is spread over bins, then a close one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc.methods.describing import belief, bins, tuning
from jaxtrunc.methods.describing.bins import NUMBERS, SIDE, Frame
from jaxtrunc.methods.describing.profile import Profile
from jaxtrunc.privacy.accounting.account import Account, Noisy
from jaxtrunc.privacy.queries.column_queries import ColumnCounts, column_counts
from jaxtrunc.privacy.rows.base import Rows


class Columns(NamedTuple):
    """What is known of each."""

    profile: Profile
    missing: Noisy  # A number of cells.
    found: Array
    frame: Frame  # For the next round.
    spread_out: Array  # Whether the last even bins were fine enough.
    done: Array

    def present(self, count: Array) -> Array:
        """The number of cells, among that many rows. A few gaps are taken for none."""
        gaps, sigma = self.missing
        return jnp.clip(count - jnp.where(gaps > 2.5 * sigma, gaps, 0), 1, count)


def find_columns(account: Account, rows: Rows) -> tuple[Columns, Account]:
    """Spend as little as should show each column and its tails."""
    norm, ones = account.norm, jnp.ones(rows.width, rows.dtype)
    count, reserve = rows.count * ones[0], account.remaining * (1 - tuning.MOST_SHARE)
    rough, close = tuning.ROUGH_SHARES[norm], tuning.CLOSE_SHARES[norm]

    def next_round(state: tuple[Account, Columns, Array, Array]) -> tuple:
        account, columns, rounds, was_close = state
        asked = ~columns.done
        k = jnp.sum(asked, dtype=rows.dtype)
        # A column that is nearly empty is not worth the others' budget.
        cells = jnp.maximum(jnp.min(jnp.where(asked, columns.present(count), count)), count / 4)
        at_whole = account.sigma_for((2 * k) ** (1 / norm), 1.0) / cells
        for_rough = jnp.clip((tuning.ROUGH_SIGNAL * at_whole) ** norm, *rough)
        for_close = jnp.clip((tuning.CLOSE_SIGNAL * at_whole) ** norm, *close)
        ready = jnp.all(columns.spread_out | columns.done) | (rounds >= tuning.MOST_ROUNDS - 3)
        is_close = (rounds > 0) & ~was_close & (ready | (for_rough > for_close / 4))
        share = jnp.where(is_close, for_close, for_rough)
        share = jnp.where(was_close, jnp.maximum(share, close[0] * k / rows.width / 2), share)
        share = jnp.minimum(share, account.remaining - reserve)

        # Bins are as fine as the noise allows.
        signal = share ** (1 / norm) / at_whole
        frame = _next_frame(columns, signal)
        counts, account = column_counts(account, rows, frame.edges(), asked, share)
        seen = _absorb(columns, frame, counts, count, norm, is_close | was_close)
        # A later round with far more noise is no use, unless the column is still lost.
        keeps = ~asked | (was_close & columns.found & (signal < tuning.LEAST_SIGNAL / 2))
        columns = jax.tree.map(lambda old, new: jnp.where(keeps, old.T, new.T).T, columns, seen)
        return (
            account,
            columns._replace(done=columns.done | keeps),
            rounds + 1,
            is_close | was_close,
        )

    def goes_on(state: tuple[Account, Columns, Array, Array]) -> Array:
        account, columns, rounds, _ = state
        can_pay = account.remaining > reserve + rough[0]
        return can_pay & ~jnp.all(columns.done) & (rounds < tuning.MOST_ROUNDS)

    frame, no = bins.magnitudes(0 * ones, bins.FIRST_UNIT * ones), ones < 0
    empty = jnp.zeros((rows.width, NUMBERS.size), rows.dtype)
    nothing = Profile(frame.edges(), empty, empty, ones)
    first = Columns(nothing, Noisy(0 * ones, jnp.inf * ones), no, frame, no, no)
    account, columns, _, _ = lax.while_loop(
        goes_on, next_round, (account, first, jnp.int32(0), no[0])
    )
    return columns, account


def _next_frame(columns: Columns, signal: Array) -> Frame:
    """Even bins across what was seen, or else the magnitudes that were asked for."""
    # Nor do they reach for a bin that may be noise.
    beyond = jnp.clip(1.5 * columns.profile.noise[:, None], tuning.BEYOND_EVEN_BINS, 0.12)
    low, high = columns.profile.hull(beyond)
    whole = columns.profile.hull()
    low, high = (jnp.where(high > low, *ends) for ends in zip((low, high), whole, strict=True))
    # A value that many cells share keeps its own bin. Zero is tried for one where it may be.
    masses, (starts, _) = columns.profile.masses, bins.ends_of(columns.profile.edges)
    at_zero = jnp.sum(masses, axis=1, where=starts == 0) > 2 * tuning.SHARED_VALUE
    anchor = jnp.select(
        [masses[:, SIDE] > tuning.SHARED_VALUE, at_zero], [starts[:, SIDE], 0], jnp.nan
    )
    even = bins.across(low, high, signal, anchor)
    # One value is all that was clearly seen: look for others at every distance from it.
    value, others = starts[:, SIDE], 1 - masses[:, SIDE]
    is_alone = (high <= low) | (others < jnp.minimum(tuning.FAINT * columns.profile.noise, 0.4))
    alone = bins.magnitudes(value, bins.FIRST_UNIT * jnp.maximum(jnp.abs(value), 1))
    zoomed = jax.tree.map(lambda a, b: jnp.where(is_alone, b, a), even, alone)
    return jax.tree.map(lambda a, b: jnp.where(columns.found, a, b), zoomed, columns.frame)


def _absorb(
    columns: Columns, frame: Frame, counts: ColumnCounts, count: Array, norm: int, is_close: Array
) -> Columns:
    old, sigma = columns.missing, counts.sigma
    trust = 1 / (1 + jnp.square(sigma / old.sigma))
    missing = Noisy(old.value + trust * (counts.missing - old.value), sigma * jnp.sqrt(trust))
    present = columns._replace(missing=missing).present(count)

    edges, z, signal = frame.edges(), counts.bins / sigma, present / sigma
    low, high = bins.ends_of(edges)
    is_even, by_size = jnp.abs(NUMBERS) <= frame.even[:, None], frame.even == 0
    expected = columns.profile.masses_between(edges) * (signal * columns.found)[:, None]
    believed = jnp.where(
        by_size[:, None],
        belief.among_magnitudes(z, signal, by_size & ~columns.done & (frame.center == 0), norm),
        belief.among_even_bins(z, expected, is_even, high > low, norm),
    )
    kept = jnp.where(believed, jnp.maximum(z, 0.3), 0)
    total, size = jnp.sum(kept, axis=1), jnp.sum(believed, axis=1, dtype=z.dtype)
    noise = 1 / jnp.maximum(signal, total)
    profile = Profile(edges, kept / jnp.maximum(total, 1e-3)[:, None], z * noise[:, None], noise)
    stands = belief.evidence(total / jnp.sqrt(jnp.maximum(size, 1)), 2) > tuning.LIKELY
    found = stands & (total > 0.4 * signal) & (signal > 3)

    # The bulk may lie beyond the outermost or the innermost magnitudes.
    sizes = profile.masses[:, SIDE + 1 :] + profile.masses[:, SIDE - 1 :: -1]
    beyond, within = sizes[:, -1] > 0.3, by_size & (sizes[:, 0] > 0.3)
    span = jnp.where(by_size, 4.0 ** (SIDE - 3), 1).astype(z.dtype)
    unit = jnp.where(beyond, frame.unit * span, frame.unit / span)
    outside = found & (beyond | within)
    afresh = bins.magnitudes(
        jnp.where(outside, frame.center, 0), jnp.where(outside, unit, bins.FIRST_UNIT)
    )
    found &= ~outside

    one_value = found & (profile.masses[:, SIDE] > 0.5)
    others = jnp.delete(jnp.where(believed, z, 0), SIDE, axis=1) / jnp.maximum(total, 1e-3)[:, None]
    # Finer bins show little more unless there is signal to spare, or they are far finer.
    two = (signal > tuning.ROUGH_SIGNAL * 0.9)[:, None]
    fullest = jnp.max(others[:, 1:] + two * others[:, :-1], axis=1)
    spread_out = found & (one_value | ~by_size & (fullest < tuning.CONCENTRATED))
    is_empty = (missing.value > count / 2) & (signal < 3)
    return Columns(profile, missing, found, afresh, spread_out, is_close & (spread_out | is_empty))
