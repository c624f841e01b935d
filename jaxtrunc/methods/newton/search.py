"""A trust region, for any loss that is not quadratic.

Lengths are in the scales of Moré (1978): for each parameter, the greatest curvature so far. A step
is shortened to the region's radius. Where the model does not know how far a step may go, a noisy
trial then asks whether the loss falls.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc.methods.newton.model import Iterate, weights_of
from jaxtrunc.methods.newton.pooling import Curvature, Evidence
from jaxtrunc.methods.newton.queries import Table
from jaxtrunc.methods.newton.schedule import MOST_TRIALS
from jaxtrunc.privacy.accounting.account import Account


class Region(NamedTuple):
    """Steps `s` in the model's own coordinates with `sum(scales s^2) <= radius^2`."""

    scales: Array
    radius: Array
    binds: Array  # Whether it shortened the last step.
    last: Array  # That step.
    gain: Array  # What the loss was to fall by, along its tangent.

    def after(self, evidence: Evidence, step: Array) -> "Region":
        """Of a step in the coordinates of the `evidence`."""
        return self._replace(last=evidence.basis @ step, gain=evidence.score @ step)

    def having_seen(
        self,
        evidence: Evidence,
        curvature: Curvature,
        grows: bool,
        *,
        # A step went too far if the slope at its end undoes this part of the gain, by so many
        # standard deviations. A quantile diverges without it [named_regressions].
        overshoot: float = 0.6,
        sigmas: float = 2.0,
        # It fell short if that slope is still this part of the first [named_regressions].
        undershoot: float = 0.5,
    ) -> "Region":
        """With what the new score says of the last step. A few rows show here, but in no trial.

        Where there are no trials, it is also this that `grows` the radius.
        """
        scales = jnp.maximum(self.scales, jnp.diag(evidence.moments(curvature)))
        last = evidence.inverse @ self.last
        doubt = sigmas * jnp.sqrt(last @ evidence.score_noise @ last)
        went_too_far = -evidence.score @ last > overshoot * jnp.abs(self.gain) + doubt
        fell_short = self.binds & (evidence.score @ last > undershoot * jnp.abs(self.gain))
        radius = jnp.where(fell_short & grows, 2, 1) * self.radius
        radius = jnp.where(went_too_far, jnp.sqrt(scales @ self.last**2) / 2, radius)
        return self._replace(scales=scales, radius=radius)


class _Trial(NamedTuple):
    account: Account
    radius: Array
    step: Array
    is_taken: Array
    number: Array


def unbounded(diagonal: Array) -> Region:
    """Before the first step, where the Hessian should have about that `diagonal`."""
    zero = jnp.zeros((), diagonal.dtype)
    return Region(diagonal, zero + jnp.inf, zero > 0, 0 * diagonal, zero)


def trusted_step(
    account: Account,
    table: Table,
    iterate: Iterate,
    curvature: Curvature,
    wanted: Array,
    region: Region,
    share: Array,
    is_far: Array,
    *,
    # The remainders are clipped as little as gives this noise, and at the least here [losses].
    aimed_noise: float = 0.1,
    least_reach: float = 3.0,
    # A step fails if curvature takes back over this part of its gain, by this many sds [losses].
    most_remainder: float = 0.85,
    sigmas: float = 1.5,
    # Near a minimum a step this short, in Fisher norm, is taken. Rounding could fail its trial.
    negligible: float = 0.02,
    # What a failure and a success do to the radius.
    factors: tuple[float, float] = (0.25, 2.0),
) -> tuple[Array, Region, Account]:
    """The longest step toward `wanted` that is not seen to raise the loss, or to lose its rows."""
    evidence = iterate.evidence
    length = jnp.sqrt(region.scales @ jnp.square(evidence.basis @ wanted))
    size = jnp.sqrt(jnp.square(wanted @ curvature.axes) @ jnp.maximum(curvature.values, 1))
    always = ~is_far * length * jnp.fmin(negligible * jnp.sqrt(iterate.level) / size, 1)
    region = region._replace(radius=jnp.maximum(region.radius, always))
    binds = length > region.radius
    if not iterate.model.traits.needs_trials:
        return jnp.fmin(region.radius / length, 1) * wanted, region._replace(binds=binds), account
    reach = jnp.maximum(aimed_noise * table.size * account.mu * jnp.sqrt(share) / 2, least_reach)
    # With shrinkage, a step need not follow the score.
    whole_gain = jnp.maximum(
        evidence.score @ wanted, (wanted @ curvature.axes) ** 2 @ curvature.values
    )

    def attempt(trial: _Trial) -> _Trial:
        fraction = jnp.fmin(trial.radius / length, 1)
        step, gain = fraction * wanted, fraction * whole_gain

        def remainders(rows: Array) -> Array:
            """Less one, since under a quadratic loss their mean is a half."""
            return jnp.clip(_remainders(iterate, step, gain, rows) - 1, -reach, reach)

        (mean, sigma), account = table.mean(trial.account, remainders, 1, reach, share)
        fails = mean[0] + 1 - sigmas * sigma > most_remainder
        taken = ~fails | (fraction * length <= always)
        grown = jnp.maximum(trial.radius, factors[1] * fraction * length)
        radius = jnp.where(taken, grown, factors[0] * fraction * length)
        return _Trial(account, radius, jnp.where(taken, step, 0), taken, trial.number + 1)

    first = _Trial(account, region.radius, 0 * wanted, jnp.zeros((), bool), jnp.int32(0))
    end = lax.while_loop(lambda t: ~t.is_taken & (t.number < MOST_TRIALS), attempt, first)
    return end.step, region._replace(radius=end.radius, binds=binds | (end.number > 1)), end.account


def _remainders(
    iterate: Iterate,
    step: Array,
    gain: Array,
    table: Array,
    *,
    # What counts against a step for each unit by which a row's loss is no parabola [losses].
    against_bends: float = 10.0,
) -> Array:
    """How far each row's loss ends above its tangent, over the `gain` that the tangents promise."""
    model, basis = iterate.model, iterate.evidence.basis
    moved = model.moved(basis @ step)
    before, after = model.losses(table), moved.losses(table)
    scores = model.scores(basis, table)
    first, last = scores @ step, moved.scores(basis, table) @ step
    bend = after - before + (first + last) / 2  # The trapezoid rule is exact for a parabola.
    rounding = 4 * jnp.finfo(before.dtype).eps * jnp.abs(before)
    bend -= jnp.clip(bend, -rounding, rounding)
    remainder = ((first - last) / 2 + bend + against_bends * jnp.abs(bend))[:, None]
    weight = weights_of(scores, iterate.radius)
    found = weight * remainder / jnp.maximum(gain, jnp.finfo(gain.dtype).tiny)
    return jnp.where(jnp.isfinite(remainder), found, jnp.inf) + 0 * weight
