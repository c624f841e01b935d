"""Quantiles by noisy bisection, from the bracket that a column's histogram gives."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc.methods.describing import bins, sums, tuning
from jaxtrunc.methods.describing.search import Columns
from jaxtrunc.privacy.accounting.account import Account
from jaxtrunc.privacy.rows.base import Rows

# An end of a bracket moves at this many standard deviations. It is wrong once in 100 times.
_CLEAR = 2.3


class Bracket(NamedTuple):
    """For each quantile and column. The heights are the distribution function, less the level."""

    low: Array
    high: Array
    low_height: Array
    high_height: Array


class _Search(NamedTuple):
    account: Account
    bracket: Bracket
    points: Array  # Of each round so far, and the heights there.
    heights: Array
    sigma: Array


def measure_quantiles(
    account: Account, rows: Rows, columns: Columns, levels: tuple[float, ...], share: Array
) -> tuple[Array, Array, Account]:
    """The estimates, and errors such that 1.96 of them reach both ends of the bracket."""
    q, cells = jnp.asarray(levels, rows.dtype)[:, None], columns.present(rows.count)
    first, guess, doubt = _from_histogram(columns, q)
    noise = sums.noise_in_ranges(account, guess.size, share, rows.count)
    rounds = jnp.clip(jnp.round(-1.5 * jnp.log2(16 * noise)), *tuning.QUANTILE_ROUNDS)

    def estimate(search: _Search) -> tuple[Array, Array, Array]:
        """From the heights near zero, the slope, and whether there are any such."""
        low, high, below, above = search.bracket
        slope = jnp.maximum(above - below, search.sigma) / (high - low)
        inside = (low <= search.points) & (search.points <= high)
        near = inside & (jnp.abs(search.heights) < 2 * _CLEAR * search.sigma)
        weight = jnp.where((low <= guess) & (guess <= high), jnp.square(search.sigma / doubt), 0)
        total = jnp.sum(jnp.where(near, search.points - guess - search.heights / slope, 0), axis=0)
        pooled = guess + total / (jnp.sum(near, axis=0, dtype=q.dtype) + weight)
        any_near = jnp.any(near, axis=0)
        value = jnp.where(any_near, pooled, low - below / slope)
        return jnp.fmin(jnp.fmax(value, low), high), slope, any_near

    def next_round(turn: Array, search: _Search) -> _Search:
        (low, high, *_), (value, slope, any_near) = search.bracket, estimate(search)
        # Once it is near, try just inside the farther end, which tightens the bracket.
        aside = jnp.sign(low + high - 2 * value) * (_CLEAR + 1) * search.sigma / slope
        point = jnp.where(any_near, value + jnp.nan_to_num(aside), value)
        point = jnp.clip(point, low + (high - low) / 4, high - (high - low) / 4)
        point = jnp.where(turn == 0, guess, point)

        def heights(table: Array) -> Array:
            cell = table[:, None]
            return jnp.where(jnp.isfinite(cell), (cell <= point) - q, jnp.nan).reshape(
                len(table), -1
            )

        flat = [jnp.broadcast_to(each, guess.shape).ravel() for each in (q, columns.found, cells)]
        boxed = sums.Boxed(heights, -flat[0], 1 - flat[0], 1 / flat[1].astype(q.dtype))
        found, account = sums.mean_in_box(search.account, rows, boxed, flat[2], share / rounds)
        height, sigma = (each.reshape(guess.shape) for each in found)
        under, over, old = height < -_CLEAR * sigma, height > _CLEAR * sigma, search.bracket
        bracket = Bracket(
            jnp.where(under, point, low),
            jnp.where(over, point, high),
            jnp.where(under, height, old.low_height),
            jnp.where(over, height, old.high_height),
        )
        seen = search.points.at[turn].set(point), search.heights.at[turn].set(height)
        return _Search(account, bracket, *seen, sigma)

    blank = jnp.full((tuning.QUANTILE_ROUNDS[1], *guess.shape), jnp.nan, q.dtype)
    start = _Search(account, first, blank, blank, 0 * guess)
    end = lax.fori_loop(jnp.int32(0), rounds.astype(jnp.int32), next_round, start)
    (low, high, *_), (value, _, any_near) = end.bracket, estimate(end)
    # A height that jumps past zero shows many equal cells, and such a value is usually round.
    value = jnp.where(any_near | (low == high), value, bins.roundest(low, high))
    # Estimates rise with their levels.
    ranks = np.argsort(np.argsort(levels))
    value = jnp.sort(value, axis=0)[ranks]
    return value, jnp.maximum(value - low, high - value) / 1.96, end.account


def _from_histogram(columns: Columns, q: Array) -> tuple[Bracket, Array, Array]:
    """A bracket, a guess, and the noise in the height there."""
    profile = columns.profile
    (low, high), masses = bins.ends_of(profile.edges), profile.masses
    high = jnp.where(bins.NUMBERS == 0, low, high)
    after = jnp.cumsum(masses, axis=1)
    # Noise adds up over the bins, but the total is known.
    doubt = profile.noise * jnp.sqrt(jnp.sum(masses > 0, axis=1, dtype=q.dtype) / 4 + 0.5)

    def at(table: Array, level: Array) -> Array:
        """For the first bin that reaches the `level`."""
        level = jnp.clip(level, 1e-6, 1 - 1e-5)
        place = jnp.argmax(after >= level[..., None], axis=-1)
        return table[jnp.arange(len(table)), place]

    level, least, most = q + 0 * doubt, q - _CLEAR * doubt, q + _CLEAR * doubt
    within = (level - at(after - masses, level)) / at(masses, level)
    guess = at(low, level) + jnp.clip(within, 0, 1) * at(high - low, level)
    # Where the level is within the noise of 0 or 1, the quantile may be in a tail that is hidden.
    reach = jnp.subtract(*profile.hull()[::-1]) / 2
    ends = at(low, least) - reach * (least < 0), at(high, most) + reach * (most > 1)
    return Bracket(*ends, at(after - masses, least) - q, at(after, most) - q), guess, doubt
