"""The two queries that a regression asks, as means over the usable rows."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.whitening import Whitening
from jaxtrunc.methods.glm import tuning
from jaxtrunc.privacy.accounting.account import Account, Noisy
from jaxtrunc.privacy.queries.moments import HistogramPlan, MomentPlan, noisy_moments, noisy_norms
from jaxtrunc.privacy.rows.base import Features, Rows, Subset


class Table(NamedTuple):
    """The rows, the subset that early steps use, and the noisy fraction that counts."""

    rows: Rows
    subset: Subset | None
    usable: Array

    def mean(
        self,
        account: Account,
        features: Callable[[Array], Array],
        order: int,
        radius: Array,
        share: Array,
        by_person: bool = False,
    ) -> tuple[Array, Array, Account]:
        """A clipped moment of the `features` for each usable row, and its noise.

        If it is taken `by_person`, it is a moment of each person's mean.
        """
        rows = self.rows.averaged(features) if by_person else self.rows.viewed(features)
        origin = Whitening(jnp.zeros(rows.width, rows.dtype), None, None)
        plans = {order: MomentPlan(radius, share, 0 * share)}
        moments, account = noisy_moments(account, rows, origin, plans, "tapered", self.subset)
        total, sigma = moments[order].sum
        return total / self.size, sigma / self.size, account

    def histogram(
        self, account: Account, features: Features, unit: Array, share: Array
    ) -> tuple[Noisy, Account]:
        """The part of the rows in each bin of the norms of the `features`, in that `unit`."""
        plan = HistogramPlan(unit, tuning.EDGES, share)
        counts, account = noisy_norms(account, self.rows.viewed(features), self.subset, plan)
        return Noisy(counts.value[1:] / self.size, counts.sigma / self.size), account

    @property
    def size(self) -> Array:
        """The usable rows in the subset."""
        return self.usable * self.rows.count_in(self.subset)

    def whole_if(self, condition: Array) -> "Table":
        """All the rows if `condition` holds, and else the same subset."""
        if self.subset is None:
            return self
        layers = jnp.where(condition, 0, self.subset.layers)
        return self._replace(subset=self.subset._replace(layers=layers))

    def resized(self, wanted: Array) -> "Table":
        """With about that many usable rows, or as many as are at hand."""
        return self._replace(subset=self.rows.resize(self.subset, wanted / self.usable))
