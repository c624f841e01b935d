"""What each step spends. Early steps are cheap, and the last few get most of the budget."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.tracing import select
from jaxtrunc.methods.newton.model import Traits
from jaxtrunc.methods.newton.queries import Table
from jaxtrunc.methods.newton.sandwich import ROWS_PER_PARAMETER

# Each of the last steps gets this part of what is then left.
LAST_STEPS = (0.14, 0.16, 0.24, 0.4, 1.0)
# Only this many are taken if the early steps had rows to spare. The first still uses their subset,
# so the whole table is read twice.
_FEW_LAST_STEPS = 3
# The histogram's part of a step, until the last steps pool theirs, and from then on [survey].
FOR_HISTOGRAM = (0.15, 0.04)
# An early step aims for this noise in the Hessian, in spectral norm, within this range [survey].
_AIMED_NOISE, EARLY_SHARES = 0.2, (0.008, 0.065)
# Early steps leave this part of what they start with, and the last steps this for the sandwich.
RESERVE, FOR_SPREAD = 0.45, 0.045
# A trial's share, beside an early step's, and how many a step may have.
_FOR_TRIAL, MOST_TRIALS = 0.08, 5
# The most that locating spends on tails. A far row that is missed gets a wild prediction [survey].
FOR_TAILS = 0.15
# The radius of a row's Hessian is the number of parameters, which is its mean, plus this: the
# square of how far a rare value may be [survey].
RARE_LEVERAGE = 14.0


class Progress(NamedTuple):
    """The steps that have been taken."""

    early: Array
    last: Array
    spent: Array  # By the last steps.
    settled: Array

    def after(self, shares: "Shares") -> "Progress":
        """With one more."""
        spent = self.spent + shares.is_last * (shares.histogram + shares.derivatives)
        return Progress(
            self.early + ~shares.is_last, self.last + shares.is_last, spent, self.settled
        )


class Shares(NamedTuple):
    """Of one step."""

    histogram: Array
    derivatives: Array
    pooled: Array  # For the derivatives in all the steps that this one is pooled with.
    trial: Array
    narrowing: Array  # Of the Hessian's radius.
    is_last: Array
    is_final: Array


class Early(NamedTuple):
    """For the early steps."""

    share: Array
    reserve: Array  # What they leave.
    narrowing: Array


class Schedule(NamedTuple):
    """What is settled before the first step."""

    early: Early
    rough: Early  # If they use a stand-in for the Hessian.
    most_early_steps: int
    trial: Array
    kept: Array
    skipped: Array  # Of the `LAST_STEPS`.

    def goes_on(self, progress: Progress) -> Array:
        """Whether there is another step."""
        return self.skipped + progress.last < len(LAST_STEPS)

    def shares(self, progress: Progress, remaining: Array, is_rough: Array) -> Shares:
        """Of the next step."""
        early = select(is_rough, self.rough, self.early)
        left, place = remaining - self.kept, self.skipped + progress.last
        last = progress.settled | (progress.early >= self.most_early_steps) | (progress.last > 0)
        last |= left - early.share < early.reserve
        share = jnp.where(last, left * jnp.asarray(LAST_STEPS, left.dtype)[place], early.share)
        counted = jnp.where(progress.last > 0, *FOR_HISTOGRAM[::-1]).astype(left.dtype)
        pooled = (1 - counted) * jnp.where(last, progress.spent + left, share)
        final = last & (place == len(LAST_STEPS) - 1)
        own, narrowing = (
            (counted * share, (1 - counted) * share),
            jnp.where(last, 1, early.narrowing),
        )
        return Shares(*own, pooled, self.trial, narrowing, last, final)


def schedule_for(traits: Traits, part: Table, account_remaining: Array, mu: Array) -> Schedule:
    """For early steps on that `part` of the table."""
    share = early_share(traits, part.size, mu)
    skipped = (part.size < part.whole_size) * (len(LAST_STEPS) - _FEW_LAST_STEPS)
    early = Early(share, RESERVE * account_remaining, jnp.ones_like(share))
    rough, kept = _rough(traits, part.size, mu, account_remaining), FOR_SPREAD * account_remaining
    # The sandwich's share pays for the trials of the final step.
    trial = jnp.minimum(_FOR_TRIAL * share, kept / (MOST_TRIALS + 1))
    return Schedule(early, rough, traits.most_early_steps, trial, kept, skipped)


def _rough(
    traits: Traits,
    rows: Array,
    mu: Array,
    remaining: Array,
    *,
    # In place of `_AIMED_NOISE`, `RARE_LEVERAGE` and `RESERVE` [losses].
    rough_noise: float = 0.33,
    rough_leverage: float = 5.0,
    rough_reserve: float = 0.33,
) -> Early:
    """A valley that bends takes many steps, and none need be exact. So they are cheaper."""
    noise = hessian_noise(traits, rows, mu * (1 - FOR_HISTOGRAM[0]) ** 0.5) / rough_noise
    least = (traits.size + rough_leverage) / (traits.size + RARE_LEVERAGE)
    narrowing = jnp.clip(EARLY_SHARES[0] ** 0.5 / noise, least, 1)
    share = jnp.clip(jnp.square(narrowing * noise), *EARLY_SHARES)
    return Early(share, rough_reserve * remaining, narrowing)


def early_share(traits: Traits, rows: Array, mu: Array) -> Array:
    """What an early step on that many rows spends."""
    noise = hessian_noise(traits, rows, mu * (1 - FOR_HISTOGRAM[0]) ** 0.5)
    return jnp.clip(jnp.square(noise / _AIMED_NOISE), *EARLY_SHARES)


def early_table(
    table: Table,
    traits: Traits,
    mu: Array,
    *,
    # A subset of this many rows knows a Hessian's entries to under 1%.
    fewest_rows: int = 2**15,
) -> Table:
    """The subset on which an early step reaches its aim with the least share."""
    least = EARLY_SHARES[0] * (1 - FOR_HISTOGRAM[0])
    wanted = hessian_noise(traits, 1, mu * least**0.5) / _AIMED_NOISE
    return table.resized(jnp.maximum(wanted, fewest_rows))


def hessian_noise(traits: Traits, rows: Array | float, mu: Array) -> Array:
    """In spectral norm, at the least radius."""
    spread = 2 * math.sqrt(traits.size)
    return spread * least_hessian_radius(traits) / (mu * rows)


def advised_rows(
    traits: Traits,
    mu: Array,
    to_locate: Array,
    *,
    # They give this noise in the Hessian, on half of the budget [edge_cases].
    advised_noise: float = 0.45,
) -> Array:
    """About how many complete rows a fit needs, if locating needs so many."""
    to_whiten = hessian_noise(traits, 1, mu * 0.5**0.5) / advised_noise
    return jnp.ceil(jnp.hypot(to_locate, to_whiten) + 2 * ROWS_PER_PARAMETER * traits.size)


def least_hessian_radius(traits: Traits) -> float:
    """For one row's Hessian, in Frobenius norm."""
    return traits.curvature_peak * (traits.size + RARE_LEVERAGE / traits.curvature_peak**0.5)
