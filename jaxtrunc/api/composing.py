"""The total privacy cost of several releases about the same people."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxtrunc._core import checks
from jaxtrunc._core.tracing import is_traced
from jaxtrunc.estimation.paying import budgets_of
from jaxtrunc.estimation.release import Release
from jaxtrunc.estimation.report import Report
from jaxtrunc.privacy.accounting.cost import total_epsilon


def compose(releases: Release | Iterable[Any], *, delta: float) -> float:
    """The `epsilon` at which all of `releases` are together `(epsilon, delta)`-DP.

    Releases of the default method with Gaussian noise compose exactly, in mu-GDP: their values of
    `mu^2` add up. Other releases add their whole `epsilon` and `delta`, except that pure ones are
    converted to mu-GDP if that gives less. The result is never above the plain sum of the epsilons,
    if `delta` covers the sum of the deltas.

    Failed releases count, and so does each member of a batch. The groups of one fit count once, as
    do the parts of one report. The total assumes that the number of releases and their budgets were
    not chosen from their results. A `Ledger` allows such adaptive choices.

    Args:
        releases: One or several releases or reports about the same people.
        delta: The total `delta`. It may be zero if that of every release is.

    Returns:
        The total `epsilon`.

    Raises:
        ValueError: If `delta` is less than the releases need, and the message says how much that
            is. Or if some releases protect a row and others a person.

    Examples:
        >>> round(jt.compose([release] * 4, delta=1e-5), 1)
        1.9
    """
    releases = [releases] if isinstance(releases, Release) else list(releases)
    releases = [r for each in releases for r in (each if isinstance(each, Report) else [each])]
    if not all(isinstance(release, Release) for release in releases):
        raise TypeError("releases must be a list of the results of fits")
    if len({release.unit for release in releases}) > 1:
        raise ValueError("releases must all protect a row, or all a person: no total covers both")
    if is_traced(([release.budget for release in releases], delta)):
        raise TypeError("releases must be finished: call compose outside jit and vmap")
    delta = 0.0 if np.ndim(delta) == 0 and delta == 0 else float(checks.fraction("delta", delta))
    return total_epsilon(budgets_of(releases), delta)
