"""The total cost of several releases on the same rows."""

from collections.abc import Iterable

import jax
import numpy as np

from jaxtrunc._core import checks
from jaxtrunc._core.tracing import is_traced
from jaxtrunc.estimation.release import Release
from jaxtrunc.privacy.accounting.cost import Budget, total_epsilon


def compose(releases: Release | Iterable[Release], *, delta: float) -> float:
    """The `epsilon` at which all of `releases` are together `(epsilon, delta)`-DP.

    Releases of the default method compose exactly, as Gaussian mechanisms. Other releases add their
    whole `epsilon` and `delta`. Failed releases count, and so does each member of a batch, but
    the groups of one fit count once. The total assumes that each had its own key, and that their
    number and budgets were not chosen from their results: a `Ledger` allows that.

    Args:
        releases: One or several releases about the same people.
        delta: For them all. It may be zero if theirs are.

    Returns:
        The total `epsilon`.

    Raises:
        ValueError: If `delta` is less than the releases need. The message says how much that is.

    Examples:
        >>> round(jt.compose([release] * 4, delta=1e-5), 1)
        1.9
    """
    releases = [releases] if isinstance(releases, Release) else list(releases)
    if not all(isinstance(release, Release) for release in releases):
        raise TypeError("releases must be a list of the results of fits")
    if len({release.unit for release in releases}) > 1:
        raise ValueError("releases must all protect a row, or all a person: no total covers both")
    if is_traced(([release.budget for release in releases], delta)):
        raise TypeError("releases must be finished: call compose outside jit and vmap")
    delta = 0.0 if np.ndim(delta) == 0 and delta == 0 else float(checks.fraction("delta", delta))
    return total_epsilon([paid_for(release) for release in releases], delta)


def paid_for(release: Release) -> Budget:
    """What it cost. The groups of one fit lie along the last axis, and are paid for once."""
    fit_id = release.budget.fit_id
    if fit_id is None or np.shape(fit_id)[-1:] != (len(release.groups or ()),):
        return release.budget
    # A batch that was cut with `jax.tree.map` keeps its `groups`, whatever its axes now mean.
    if np.any(fit_id != fit_id[..., :1]):
        return release.budget
    return jax.tree.map(lambda leaf: leaf[..., 0], release.budget)
