"""The loop of noisy Newton steps. Early ones are cheap, and the last few get most of the budget."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc.methods.glm import scores, tuning
from jaxtrunc.methods.glm.asking import Table
from jaxtrunc.methods.glm.coefficients import Coefficients
from jaxtrunc.methods.glm.evidence import Evidence, no_evidence
from jaxtrunc.methods.glm.safeguards import Safeguards, event_radius
from jaxtrunc.methods.glm.score_tails import Lengths, pooled, read_lengths
from jaxtrunc.privacy.accounting.account import Account, Noisy


class Iterate(NamedTuple):
    """Where the steps have got to. All of it is public."""

    model: Coefficients
    evidence: Evidence
    lengths: Lengths  # Of the scores, at the last step.
    radius: Array  # That the pooled score was clipped to, on average.


class _Loop(NamedTuple):
    account: Account
    iterate: Iterate
    histogram: Noisy  # Of the lengths, as parts of the rows. The last steps pool theirs.
    rows_seen: Array  # By the pooled score.
    settled: Array
    early_steps: Array
    last_steps: Array
    last_share: Array


def hessian_noise(size: int, rows: Array | float, mu: Array) -> Array:
    """In spectral norm, at the least radius."""
    return 2 * math.sqrt(size) * _least_leverage(size) / (mu * rows)


def early_table(table: Table, size: int, mu: Array) -> Table:
    """The subset on which an early step reaches its aim with the least share."""
    least = tuning.EARLY_SHARE_RANGE[0] * tuning.SPLITS[0][1]
    wanted = hessian_noise(size, 1, mu * least**0.5) / tuning.AIMED_NOISE
    return table.resized(jnp.maximum(wanted, tuning.FEWEST_IN_SUBSET))


def early_share(size: int, rows: Array, mu: Array) -> Array:
    """What an early step on that many rows spends."""
    noise = hessian_noise(size, rows, mu * tuning.SPLITS[0][1] ** 0.5)
    return jnp.clip(jnp.square(noise / tuning.AIMED_NOISE), *tuning.EARLY_SHARE_RANGE)


def run_newton(
    account: Account,
    table: Table,
    model: Coefficients,
    diagonal: Array,
    safeguards: Safeguards,
    *,
    proceed: Array,
    kept: Array,
) -> tuple[Iterate, Array, Account]:
    """Spend all but the share `kept`, from `model`. Also return what the last steps spent.

    Its Hessian has about that `diagonal`.
    """
    k, mu = model.size, account.mu
    part = early_table(table, k, mu)
    for_early, reserve = early_share(k, part.size, mu), tuning.RESERVE * account.remaining
    fractions, splits = (jnp.asarray(v, mu.dtype) for v in (tuning.LAST_STEPS, tuning.SPLITS))

    has_spare_rows = part.size < table.usable * table.rows.count
    skipped = (has_spare_rows | model.is_linear) * (len(tuning.LAST_STEPS) - tuning.FEW_LAST_STEPS)
    if not model.family.has_sigma:
        noise = (
            2
            * event_radius(model.family, k, diagonal[0])
            / (mu * part.size * jnp.sqrt(diagonal[0]))
        )
        wanted = jnp.square(noise / tuning.AIMED_PREDICTOR_NOISE) * k / (1 - sum(tuning.SPLITS[0]))
        for_early = jnp.clip(wanted, for_early, tuning.EARLY_SHARE_RANGE[1])

    alignment = tuning.ALIGNMENT * model.clipping_bias

    def step(loop: _Loop) -> _Loop:
        account, (model, evidence, lengths, old_radius) = loop.account, loop.iterate
        left = account.remaining - kept
        last = loop.settled | (loop.early_steps >= tuning.MOST_EARLY_STEPS) | (loop.last_steps > 0)
        last |= left - for_early < reserve
        share = jnp.where(last, left * fractions[skipped + loop.last_steps], for_early)
        split = splits[last + (loop.last_steps > 0).astype(jnp.int32)]
        for_counts, for_hessian, for_score = share * jnp.append(split, 1 - jnp.sum(split))
        summed, final = (
            part.whole_if(loop.last_steps > 0),
            skipped + loop.last_steps == len(fractions) - 1,
        )

        of_rows = functools.partial(scores.scores, model, evidence.basis)
        unit = jnp.where(
            loop.last_steps > 0, lengths.unit, jnp.sqrt(lengths.mean_square(old_radius))
        )
        counted = part.resized(jnp.where(final, jnp.inf, part.size))
        histogram, account = counted.histogram(account, of_rows, unit, for_counts)
        histogram = pooled(loop.histogram, histogram, loop.last_steps > 0)
        lengths = read_lengths(histogram, unit)
        # The last steps are pooled, so each takes the radius that suits them all.
        together = jnp.where(last, (loop.last_share + left) / share, 1)
        rows = jnp.where(last, table.usable * table.rows.count, part.size)
        radius = lengths.best_radius(rows, mu * jnp.sqrt(for_score * together), k, alignment)
        slopes = evidence.slopes(model.as_step())
        least = safeguards.least_radius(
            model, evidence.mean_variance(), slopes @ evidence.hessian @ slopes, histogram.sigma
        )
        radius = jnp.maximum(radius, least)

        power = jnp.where(last, 3, 1).astype(mu.dtype)
        roots = functools.partial(scores.hessian_roots, model, evidence.basis, radius, power)
        noise = hessian_noise(k, part.size, mu * jnp.sqrt(for_hessian * together))
        leverage = jnp.sqrt(_least_leverage(k) * jnp.maximum(tuning.FREE_NOISE / noise, 1))
        moment, sigma, account = part.mean(account, roots, 2, leverage, for_hessian)
        evidence = evidence.with_hessian(scores.hessian(moment, evidence.basis), sigma)

        limited = functools.partial(scores.limited_scores, model, evidence.basis, radius)
        score, sigma, account = summed.mean(account, limited, 1, radius, for_score)
        # The old score has a bias from its tighter radius, and an error from its fewer rows.
        bias = model.clipping_bias * jnp.maximum(
            lengths.clipped(old_radius) - lengths.clipped(radius), 0
        )
        sampling = lengths.mean_square(radius) * (1 / loop.rows_seen - 1 / summed.size)
        evidence, new = evidence.with_score(score, sigma, bias**2 + jnp.maximum(sampling, 0))
        radius = 1 / (new / radius + (1 - new) / old_radius)

        iterate, settled = advance(
            Iterate(model, evidence, lengths, radius), safeguards, leverage, final
        )
        spent = loop.last_share + jnp.where(last, share, 0)
        steps = loop.early_steps + ~last, loop.last_steps + last
        return _Loop(account, iterate, histogram, summed.size, settled, *steps, spent)

    one, none = jnp.ones_like(mu), jnp.zeros((), jnp.int32)
    typical = Lengths(jnp.zeros(tuning.EDGES.size + 1, mu.dtype).at[-1].set(1), one, one)
    first = Iterate(model, no_evidence(diagonal), typical, math.sqrt(k) * one)
    end = lax.while_loop(
        lambda loop: proceed & (skipped + loop.last_steps < len(fractions)),
        step,
        _Loop(account, first, Noisy(typical.masses, one), part.size, one < 0, none, none, 0 * one),
    )
    return end.iterate, end.last_share, end.account


def advance(
    iterate: Iterate, safeguards: Safeguards, leverage: Array, final: Array
) -> tuple[Iterate, Array]:
    """Take a step and whiten anew. Also say whether another early step would add little."""
    model, evidence, lengths, radius = iterate
    curvature, slopes = evidence.curvature(), evidence.slopes(model.as_step())
    # Where the model is not linear, each move spoils the evidence so far, so noise is not followed.
    free = final | model.is_linear
    step = evidence.step(curvature, slopes, shrinks=free & (model.seen_in is None))
    step *= jnp.where(free, 1, evidence.significance())
    step = evidence.inverse @ jnp.where(safeguards.frozen, 0, evidence.basis @ step)
    hessian, variance = curvature.matrix(curvature.values), evidence.mean_variance()
    change, size = (jnp.sqrt(jnp.abs(v @ hessian @ v) / variance) for v in (step, slopes))
    # Where the Hessian is small it may be too small, so the length of a step counts too.
    bound = jnp.maximum(change, jnp.sqrt(step @ step / variance) / 2)
    fraction = model.safe_fraction(evidence.basis @ step, bound, size)
    drift = 0 * change if model.is_linear else tuning.CURVATURE * fraction * change
    model = model.moved(evidence.basis @ step * fraction)

    level = lengths.mean_square(radius) / step.size
    beyond_noise = step @ hessian @ step - 2 * jnp.trace(evidence.score_noise)
    evidence = evidence.moved(step * fraction, curvature, tuning.SLOPE_ERROR + 0 * drift, drift)
    room = leverage**2 - tuning.LEVERAGE * model.size  # For the square of one rare value.
    least = safeguards.reach**2 / jnp.where(safeguards.frozen, tuning.RARE_LEVERAGE, room)
    evidence, values = evidence.whitened(curvature, least, safeguards.rounding)
    low, high = tuning.SETTLED_EIGENVALUES
    settled = (
        (values[0] > low) & (values[-1] < high) & (beyond_noise < tuning.SETTLED_LENGTH**2 * level)
    )
    return Iterate(model, evidence, lengths, radius), settled & (drift < tuning.SETTLED_LENGTH)


def _least_leverage(size: int) -> float:
    return tuning.LEVERAGE * size + tuning.RARE_LEVERAGE
