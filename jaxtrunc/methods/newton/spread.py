"""How the scores vary at the fitted parameters, and where the long ones point."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc.methods.newton.model import Iterate
from jaxtrunc.methods.newton.queries import Table
from jaxtrunc.privacy.accounting.account import Account, Noisy


class Spread(NamedTuple):
    """Noisy answers."""

    scatter: Noisy  # The second moment of the clipped scores, or of each person's mean of them.
    # The mean direction of the long scores. Where it is zero, clipping them causes no bias.
    alignment: Noisy


def measure_spread(
    account: Account,
    part: Table,
    iterate: Iterate,
    share: Array,
    *,
    # Scores count as long from about this quantile, since fewer would not show [survey].
    long_from: float = 0.85,
) -> tuple[Spread, Account]:
    """Each gets half of the `share`."""
    model, evidence, norms, radius = iterate
    clipped = functools.partial(model.clipped_scores, evidence.basis)
    inner = norms.quantile(long_from) / 2**0.5

    def between(table: Array) -> Array:
        return (clipped(2 * inner, table) - clipped(inner, table)) / inner

    (mean, sigma), account = part.mean(account, between, 1, jnp.ones_like(inner), share / 2)
    mass = jnp.maximum((norms.clipped(inner) - norms.clipped(2 * inner)) / inner, 1e-3)
    # A radius that was nearly free for the score is not for its square.
    own = jnp.minimum(radius, 2 * norms.seen().holding(0.998))
    scatter, account = part.mean(
        account, functools.partial(clipped, radius), 2, own, share / 2, as_meat=True
    )
    return Spread(scatter, Noisy(mean / mass, sigma / mass)), account
