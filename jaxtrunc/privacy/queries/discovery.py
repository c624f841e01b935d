"""Finding labels (partition selection): releasing the common ones when no list is public."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxtrunc._core.tracing import is_traced, is_transforming
from jaxtrunc.privacy.accounting.account import Request, add_noise
from jaxtrunc.privacy.accounting.cost import largest_mu
from jaxtrunc.privacy.accounting.grant import THRESHOLD_FRACTION, Grant
from jaxtrunc.privacy.input.labels import Labels
from jaxtrunc.privacy.noise.marks import SHOWN_BINS, mark
from jaxtrunc.privacy.noise.summation import exactly
from jaxtrunc.privacy.rows.compiling import compiled
from jaxtrunc.privacy.rows.size_classes import size_class

# The share aims to release labels held by this fraction of the rows, and is at least the second.
_AIMED_FRACTION, _LEAST_SHARE = 0.005, 0.02
# The probability of releasing any label held by a single row, even if every row has its own label.
# Delta bounds that probability for one label only.
ANY_LONE_LABEL = 1e-3
# A label held by under one in this many of the rows is far below any threshold, and needs no noise.
_MOST_SLOTS = 2**14


def common_labels(
    grant: Grant, columns: Sequence[Labels], norm: int, most_share: float, part: float = 1
) -> tuple[list[list[Any]], Grant]:
    """Each column's labels with a noisy count above a threshold, and the remaining grant.

    The commonest come first. The share is chosen for labels that occur in that fraction (`part`) of
    the rows.

    A label is a candidate if it has at least `c = ceil(rows / slots)` rows, which is one for a
    small table. So the candidates fit a fixed number of slots, and their number sets no shape. All
    slots get the same noise scale, and only the released labels are returned, so the slots' order
    has no effect.

    For `k` columns the sensitivity is `(2 k)^(1/p)`, on the candidates that both neighbours have. A
    candidate of only one neighbour has a count of `c`, and with probability at least `1 - t` none
    of those `k` is released. Gaussian noise at `(e, d)` is then `(e - log(1 - t), d + t)`-DP, which
    `Grant.open` allows for. Laplace noise at `e` is `(e, t)`-DP: where only the other table has
    such a label, the factor `1 / (1 - t)` stands in for a count that did not move, whose cost
    `e / (2 k)` is larger.
    """
    if is_transforming() or is_traced(grant):
        raise TypeError("labels must be listed under jit or vmap, where they cannot be found")
    if grant.delta == 0:
        raise ValueError("delta must be positive to find labels: list them, to use delta=0")
    epsilon, delta = float(grant.epsilon), float(grant.delta)
    k, rows = len(columns), len(columns[0].codes)
    for_laplace = min(delta, _LEAST_SHARE * epsilon / (4 * k), 0.1)
    hidden = with_threshold_delta(grant).hidden if norm == 2 else for_laplace
    lone = min(hidden, ANY_LONE_LABEL / max(rows, 1)) / k
    if norm == 2:
        sigmas, whole = -special.ndtri(lone), (2 * k) ** 0.5 / largest_mu(epsilon, delta)
    else:
        sigmas, whole = -np.log(2 * lone) / 2**0.5, 2**1.5 * k / epsilon
    share = (sigmas * whole / (_AIMED_FRACTION * part * max(rows, 1))) ** norm
    own, rest = grant._replace(hidden=np.float64(hidden)).part(
        np.clip(share, _LEAST_SHARE, most_share), norm
    )
    slots = min(size_class(rows, 1), _MOST_SLOTS)
    least, counts, candidates = max(-(-rows // slots), 1), np.zeros((k, slots)), []
    for own_counts, each in zip(counts, columns, strict=True):
        exact = np.bincount(each.codes[each.codes >= 0])
        candidates.append(codes := np.flatnonzero(exact >= least))
        own_counts[: len(codes)] = exact[codes]
    noisy = np.asarray(shown_counts(own, counts, 1.0001 * sigmas, float(least), norm=norm))
    shown = [
        sorted((-own[i], each.texts[codes[i]]) for i in np.flatnonzero(own))
        for own, each, codes in zip(noisy, columns, candidates, strict=True)
    ]
    return [[text for _, text in each] for each in shown], rest


def with_threshold_delta(grant: Grant) -> Grant:
    """The same grant, for Gaussian noise, with a part of its delta set aside for thresholds."""
    if is_traced(grant[1:]):
        raise TypeError("epsilon and delta must not be traced where labels may have to be found")
    return grant._replace(hidden=THRESHOLD_FRACTION * np.minimum(grant.delta, grant.epsilon))


@compiled
def shown_counts(grant: Grant, counts: Array, sigmas: Array, least: Array, *, norm: int) -> Array:
    """The noisy counts above `least + sigmas * sigma`, and zeros elsewhere, in a secret order."""
    account = grant.open_for(norm)
    moved = 2 * len(counts)
    request = Request(exactly(counts), moved ** (1 / norm), account.remaining, norm, moved)
    ((noisy, sigma),), _ = add_noise(account, [request])
    # The small factor keeps rounding from lifting a count of `least` over the threshold when sigma
    # is tiny.
    is_shown = (counts > 0) & (noisy > 1.001 * least + sigmas * sigma)
    return mark(SHOWN_BINS, jnp.where(is_shown, noisy, 0))
