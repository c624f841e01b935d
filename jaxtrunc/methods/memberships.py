"""Contribution bounding for user-level privacy: the most groups that one person counts in.

A higher limit costs noise, and a lower one leaves people out of some of their groups.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtrunc.estimation.evidence import contiguous_with, threshold
from jaxtrunc.methods.weighting import ALIGNMENT, squared_radius
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.input.people import People
from jaxtrunc.privacy.queries.memberships import EDGES, people_by_groups

# The histogram's target noise, as a fraction of the people, and its share's range by norm.
_AIMED_NOISE, _SHARES = 0.002, {1: (0.03, 0.12), 2: (0.01, 0.06)}
# Noise thresholds. Some empty bin passes the first once in 400 fits. A bin beside a significant one
# needs only the second.
_SURE, _BESIDE = 3.5, 1.5


class Limit(NamedTuple):
    """The limit on a person's groups, and its effect. All of it is public."""

    most: int
    cut: float = np.nan  # The fraction of the (person, group) pairs that it leaves out.
    capping: float = 0.0  # The resulting squared bias, as an addition to the design effect.


def best_limit(
    grant: Grant, people: People, codes: np.ndarray, shape: tuple[int, int], most: int, norm: int
) -> tuple[Limit, Grant]:
    """The limit up to `most` that minimises a mean's squared error, and the remaining grant.

    `shape` holds the numbers of groups and of columns.
    """
    (groups, columns), noise = shape, float(grant.sigma_for(norm, 1.0))
    share = (noise * 2 ** (1 / norm) / (_AIMED_NOISE * max(people.size, 1))) ** norm
    own, grant = grant.part(np.clip(share, *_SHARES[norm]), norm)
    counts, sigma = map(np.asarray, people_by_groups(own, people, codes, norm))
    fewest, largest = np.append(1, EDGES[:-1] + 1), np.minimum(EDGES, groups)
    z = jnp.where(fewest <= groups, counts / sigma, 0)
    counts = np.where(contiguous_with(z > threshold(_SURE, norm), z > _BESIDE), counts, 0)
    if not counts.any():
        return Limit(1), grant
    limits = np.unique(np.minimum(largest, most))
    midpoints = (fewest + largest) / 2
    kept = np.minimum(midpoints, limits[:, None]) @ counts
    cut, each = 1 - kept / (midpoints @ counts), kept / groups
    errors = squared_radius(columns) * (noise * limits ** (1 / norm) / each) ** 2
    best = np.argmin(errors + 1 / each + (ALIGNMENT * cut) ** 2)
    capping = each[best] * (ALIGNMENT * cut[best]) ** 2
    return Limit(int(limits[best]), float(cut[best]), float(capping)), grant
