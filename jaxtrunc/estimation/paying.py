"""Which releases share one budget: the groups of one fit, and the parts of one report."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxtrunc.privacy.accounting.cost import Budget


def budgets_of(releases: Iterable[Any]) -> list[Budget]:
    """The budgets to compose. A report's parts count once, as long as no column is repeated."""
    budgets, columns = [], {}  # type: ignore[var-annotated]
    for release in releases:
        budget, names = _paid_for(release), set(release.columns or ())
        fit_id = budget.fit_id
        # A report's id has 64 bits, so a chance collision is negligible.
        if np.ndim(fit_id) == 0 and np.asarray(fit_id).dtype == np.uint64 and names:
            if (seen := columns.get(int(fit_id))) is not None and seen.isdisjoint(names):
                seen |= names
                continue
            columns[int(fit_id)] = names
        budgets.append(budget)
    return budgets


def _paid_for(release: Any) -> Budget:
    """The release's budget, taken once for all the groups of a fit, which are on the last axis."""
    fit_id = release.budget.fit_id
    if fit_id is None or np.shape(fit_id)[-1:] != (len(release.groups or ()),):
        return release.budget
    # A batch that was sliced with `jax.tree.map` keeps its `groups`, even if its last axis now runs
    # over different fits.
    if np.any(fit_id != fit_id[..., :1]):
        return release.budget
    return jax.tree.map(lambda leaf: leaf[..., 0], release.budget)
