"""A loss's score and Hessian in one query, for little more than the price of either."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.whitening import Whitening
from jaxtrunc.privacy.accounting.account import Account, Noisy, Request, add_noise
from jaxtrunc.privacy.noise.summation import BLOCK_ROWS
from jaxtrunc.privacy.queries.blocks import Whitened, whiten_blocks
from jaxtrunc.privacy.queries.clipping import checked_radius, clip_weight
from jaxtrunc.privacy.queries.statistics import ClippedMoment
from jaxtrunc.privacy.rows.base import Rows, Subset

# The part of a row's bound that its score may take. The rest leaves every row a third of its
# Hessian's, and costs the score 5% more noise.
FOR_SCORE = 0.95
# A score counts as long from this many radii, where the bulk has next to none [losses].
LONG = 2.5


class DerivativePlan(NamedTuple):
    """A row shows its score, of that `size`, and then its Hessian or roots of it."""

    size: int
    roots: int  # If any, the Hessian is the sum of that many `y y^T`, and the row shows each `y`.
    radius: Array  # Of a score.
    hessian_radius: Array  # In Frobenius norm. From roots, it bounds the trace, which is no less.
    share: Array
    count_shares: tuple[Array, Array]  # For the long scores, and the large Hessians.


class NoisyDerivatives(NamedTuple):
    """Sums over the rows."""

    score: Noisy
    hessian: Noisy
    long_scores: Noisy
    large_hessians: Noisy  # The number that are beyond their radius.


def noisy_derivatives(
    account: Account, rows: Rows, subset: Subset | None, plan: DerivativePlan
) -> tuple[NoisyDerivatives, Account]:
    """The sum of the clipped scores, and that of the clipped Hessians.

    Most scores are far inside their radius, and a row's Hessian gets the room that its score
    leaves. In units of their radii, the score is scaled to `|u| <= FOR_SCORE`, and the Hessian to
    `|M|^2 <= 1 - |u|^2`. Either is zero where it is not finite. The sensitivity is 2:

    - Any Hessian, also an indefinite one: a row adds `(u, M)`, whose norm is at most one.
    - From roots: a row adds `(u, sqrt(2) M)`, and `|M|` is at most the sum of their squared norms.
      Two such matrices have no negative inner product, so two rows are at most
      `2 |u|^2 + 2 |v|^2 + 2 |M|^2 + 2 |N|^2 <= 4` apart, in square.

    Either way one row has a norm of at most `sqrt(2)`, which is what a group asks for.

    Each count has a share of its own. A row adds 0 or 1 to it, as it does to a total weight.
    """
    radius, limit = checked_radius(plan.radius), checked_radius(plan.hessian_radius)
    score_unit, hessian_unit = radius / FOR_SCORE, limit / (2**0.5 if plan.roots else 1)

    def as_it_is(block: Array) -> Whitened:
        return whiten_blocks(Whitening(jnp.zeros(block.shape[-1], block.dtype), None, None), block)

    def block_sums(block: Array, present: Array) -> list[Array]:
        score, hessian = as_it_is(block[..., : plan.size]), as_it_is(block[..., plan.size :])
        counts = (present > 0) & jnp.isfinite(score.squared)
        weight = clip_weight(score.squared, radius, "tapered") / score_unit
        room = limit * jnp.sqrt(1 - jnp.minimum(score.squared, radius**2) / score_unit**2)
        if plan.roots:
            own = clip_weight(hessian.squared, jnp.sqrt(room), "tapered")
            own *= jnp.sqrt(present / hessian_unit)
        else:
            own = clip_weight(hessian.squared, room, "tapered") * present / hessian_unit
        moment = _sum_of(hessian, own, counts & jnp.isfinite(hessian.squared), plan.roots)
        total = score.moments(weight * present, counts, 1)
        is_large = hessian.squared > (limit if plan.roots else limit**2)
        beyond = [
            jnp.sum(jnp.where(counts & each, present, 0), axis=1, dtype=block.dtype)
            for each in (score.squared > (LONG * radius) ** 2, is_large)
        ]
        return [jnp.hstack([total, moment.reshape(len(block), -1)]), *beyond]

    both, *counts = rows._sum(block_sums, subset)
    of_count = ClippedMoment(1, radius).sensitivities(rows)[1]
    # The roots' sums over a block are added plainly, in both tables.
    of_roots = max(plan.roots - 1, 0) * BLOCK_ROWS * float(jnp.finfo(rows.dtype).eps)
    requests = [Request(both, 2 * (rows.rounding_allowance + of_roots), plan.share)]
    requests += [Request(c, of_count, s) for c, s in zip(counts, plan.count_shares, strict=True)]
    ((noisy, sigma), *beyond), account = add_noise(account, requests)
    side = (rows.width - plan.size) // plan.roots if plan.roots else plan.size
    matrix = noisy[plan.size :].reshape(side, side) * hessian_unit
    score = Noisy(noisy[: plan.size] * score_unit, sigma * score_unit)
    hessian = Noisy((matrix + matrix.T) / 2, sigma * hessian_unit)
    return NoisyDerivatives(score, hessian, *beyond), account


def _sum_of(hessians: Whitened, scale: Array, usable: Array, roots: int) -> Array:
    """For each block. Each row's matrix, or each of its `roots`, is multiplied by its `scale`."""
    if roots < 2:
        return hessians.moments(scale, usable, 1 + roots)
    parts = jnp.stack(jnp.split(hessians.z, roots, hessians.axis))
    return jnp.sum(jax.vmap(lambda z: hessians._replace(z=z).moments(scale, usable, 2))(parts), 0)
