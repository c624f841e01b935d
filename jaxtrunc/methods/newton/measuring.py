"""What a step asks of the rows: a histogram for its radius, and then the score and the Hessian."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from scipy import special

from jaxtrunc._core.tracing import run_if
from jaxtrunc.methods.newton.leverage import Leverage
from jaxtrunc.methods.newton.model import Iterate
from jaxtrunc.methods.newton.norms import pooled, read_norms
from jaxtrunc.methods.newton.pooling import Evidence
from jaxtrunc.methods.newton.queries import Table
from jaxtrunc.methods.newton.schedule import Shares
from jaxtrunc.methods.newton.state import Clipped, Descent
from jaxtrunc.privacy.accounting.account import Account, Noisy
from jaxtrunc.privacy.queries.derivatives import FOR_SCORE, DerivativePlan


class _Measured(NamedTuple):
    account: Account
    evidence: Evidence
    score: Noisy
    clipped: Clipped


def check_roots(
    account: Account,
    state: Descent,
    part: Table,
    is_due: Array,
    *,
    # It only has to tell none from much [losses].
    share: float = 0.002,
    # Roots will do unless they fail on over this part of the rows, by so many sds.
    tolerated: float = 0.03,
    sigmas: float = 2.5,
) -> tuple[Descent, Account]:
    """Ask whether the rows' Hessians need whole matrices, unless that is already known."""
    model, evidence = state.iterate.model, state.iterate.evidence
    one, lacking = jnp.ones_like(account.mu), functools.partial(model.lacks_roots, evidence.basis)

    def ask(known: tuple[Array, Account]) -> tuple[Array, Account]:
        (mean, sigma), account = part.mean(known[1], lacking, 2, 1.001 * one, share * one)
        return mean[0, 0] > tolerated + sigmas * sigma, account

    lacks, account = run_if(is_due & ~state.lacks_roots, ask, (state.lacks_roots, account))
    is_news = lacks & ~state.lacks_roots
    iterate = state.iterate._replace(evidence=evidence.forgetting(is_news))
    progress = state.progress._replace(settled=state.progress.settled & ~is_news)
    return state._replace(iterate=iterate, progress=progress, lacks_roots=lacks), account


def choose_radius(
    account: Account,
    state: Descent,
    part: Table,
    shares: Shares,
    *,
    # No tail is worth a step whose noise is more than this, in the bulk's Fisher norm [losses].
    most_noise: float = 0.4,
) -> tuple[Descent, Array, Account]:
    """From a histogram of the scores' norms. Steps that are pooled take what suits them all."""
    (model, evidence, norms, radius), same_bins = state.iterate, state.progress.last > 0
    unit = jnp.where(same_bins, norms.unit, jnp.sqrt(norms.mean_square(radius)))
    counted = part.resized(jnp.where(shares.is_final, jnp.inf, part.size))
    scores = functools.partial(model.scores, evidence.basis)
    histogram, account = counted.histogram(account, scores, unit, shares.histogram)
    histogram = pooled(state.histogram, histogram, same_bins)

    norms, traits = read_norms(histogram, unit), model.traits
    rows = jnp.where(shares.is_last, part.whole_size, part.size)
    mu = FOR_SCORE * account.mu * jnp.sqrt(shares.pooled)
    best = norms.best_radius(rows, mu, traits.size, traits.alignment)
    most = norms.seen().quantile(0.9) * jnp.maximum(most_noise * rows * mu / (2 * traits.size), 1)
    best = jnp.minimum(jnp.maximum(best, state.clipped.far.least_radius), most)
    state = state._replace(iterate=state.iterate._replace(norms=norms), histogram=histogram)
    return state, jnp.maximum(best, model.least_radius(evidence, histogram.sigma)), account


def measure(
    account: Account,
    state: Descent,
    part: Table,
    shares: Shares,
    radius: Array,
    leverage: Leverage,
    *,
    # The part of the share that counts the long scores, where they are not foreseen [losses].
    for_long_scores: float = 0.1,
    # How often the score at a minimum is taken for one that is not.
    false_alarms: float = 1e-3,
) -> tuple[Descent, Account]:
    """Ask for the score and the Hessian, and pool them. The Hessian needs no more than `part`."""
    (model, evidence, norms, old_radius), share = state.iterate, shares.derivatives
    summed, basis, traits = part.whole_if(state.progress.last > 0), evidence.basis, model.traits

    def ask(derivatives: Callable[..., Array], roots: int, known: _Measured) -> _Measured:
        counts = (
            share * for_long_scores * (not traits.foresees_long_scores),
            share * leverage.for_count,
        )
        radii = radius, leverage.radius
        plan = DerivativePlan(traits.size, roots, *radii, share - sum(counts), counts)
        features = functools.partial(derivatives, basis, radius)
        (score, moment, long, large), account = part.derivatives(known.account, features, plan)
        merged = evidence.with_hessian(moment._replace(value=model.hessian(moment.value, basis)))
        far = state.clipped.far.after(radius, norms, long)
        clipped = Clipped(far, leverage.next_widening(large))
        return _Measured(account, merged, score, clipped)

    def both(known: _Measured) -> _Measured:
        by_roots = functools.partial(ask, model.derivatives, traits.roots)
        if not traits.may_be_concave:
            return by_roots(known)
        is_whole = state.lacks_roots & ~state.is_rough
        known = run_if(is_whole, functools.partial(ask, model.matrices, 0), known)
        return run_if(~is_whole, by_roots, known)

    def score_alone(known: _Measured) -> _Measured:
        features = functools.partial(model.clipped_scores, basis, radius)
        score, account = summed.mean(known.account, features, 1, radius, share)
        return known._replace(account=account, score=score)

    known = _Measured(account, evidence, Noisy(evidence.score, radius), state.clipped)
    if part.subset is None:
        known = both(known)
    else:
        has_more = summed.size > part.size
        known = run_if(has_more, score_alone, run_if(~has_more, both, known))

    # The old score has a bias from its tighter radius, and an error from its fewer rows.
    bias = traits.clipping_bias * jnp.maximum(norms.clipped(old_radius) - norms.clipped(radius), 0)
    sampling = norms.mean_square(radius) * (1 / state.rows_seen - 1 / summed.size)
    merged, new = known.evidence.with_score(known.score, bias**2 + jnp.maximum(sampling, 0))
    iterate = Iterate(model, merged, norms, 1 / (new / radius + (1 - new) / old_radius))
    # Its own noise and that of the step before, the rows that are new to it, and that bias.
    variance = 2.5 * known.score.sigma**2 + iterate.level / part.size
    chance = float(special.chdtri(traits.size, false_alarms)) * variance
    state = state._replace(iterate=iterate, rows_seen=summed.size, clipped=known.clipped)
    return state._replace(chance=chance + jnp.minimum(bias**2, chance)), known.account
