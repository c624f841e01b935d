"""The total cost of several releases on the same rows."""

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

    Releases of the default method compose exactly, as Gaussian mechanisms. Other releases add their
    whole `epsilon` and `delta`. Failed releases count, and so does each member of a batch, but
    the groups of one fit count once, as do the parts of one report. The total assumes that each had
    its own key, and that their number and budgets were not chosen from their results: a `Ledger`
    allows that.

    Args:
        releases: One or several releases or reports about the same people.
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
    releases = [r for each in releases for r in (each if isinstance(each, Report) else [each])]
    if not all(isinstance(release, Release) for release in releases):
        raise TypeError("releases must be a list of the results of fits")
    if len({release.unit for release in releases}) > 1:
        raise ValueError("releases must all protect a row, or all a person: no total covers both")
    if is_traced(([release.budget for release in releases], delta)):
        raise TypeError("releases must be finished: call compose outside jit and vmap")
    delta = 0.0 if np.ndim(delta) == 0 and delta == 0 else float(checks.fraction("delta", delta))
    return total_epsilon(budgets_of(releases), delta)
