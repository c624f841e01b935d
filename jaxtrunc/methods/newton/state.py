"""What the loop of steps carries."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc.methods.newton.far_rows import FarRows
from jaxtrunc.methods.newton.model import Iterate
from jaxtrunc.methods.newton.schedule import Progress
from jaxtrunc.methods.newton.search import Region
from jaxtrunc.privacy.accounting.account import Account, Noisy


class Clipped(NamedTuple):
    """What the counts of clipped rows have said."""

    far: FarRows
    widening: Array  # Of a Hessian's radius.


class Descent(NamedTuple):
    """All of it is public."""

    iterate: Iterate
    histogram: Noisy  # Of the scores' norms, as parts of the rows. The last steps pool theirs.
    rows_seen: Array  # By the pooled score.
    chance: Array  # The squared size that the last score may have at a minimum.
    clipped: Clipped
    region: Region
    progress: Progress
    lacks_roots: Array  # Whether the rows' Hessians were seen to need whole matrices.
    is_rough: Array  # Whether a convex stand-in for those is in use.
    is_bent: Array  # Whether the true Hessian was far above that, as on the wall of a bent valley.
    is_adrift: Array  # Whether the last step began away from a minimum.

    def using_rough_hessian(self, is_rough: Array) -> "Descent":
        """Or the true one. What was known of the other kind is forgotten."""
        (model, evidence, norms, radius), changes = self.iterate, is_rough != self.is_rough
        if not model.traits.may_be_concave:
            return self
        model, evidence = model.with_rough_hessian(is_rough), evidence.forgetting(changes)
        iterate = Iterate(model, evidence, norms, radius)
        clipped = self.clipped._replace(widening=jnp.where(changes, 1, self.clipped.widening))
        return self._replace(iterate=iterate, clipped=clipped, is_rough=is_rough)

    def shares(self, *accounts: Account) -> dict[str, Array]:
        """What each stage spent, from the new account and those after locating, steps and all."""
        new, located, stepped, end = (each.remaining for each in accounts)
        return {
            "locate": new - located,
            "refine": located - stepped - self.progress.spent,
            "estimate": self.progress.spent + stepped - end,
            "unused": end + (1 - new),
        }
