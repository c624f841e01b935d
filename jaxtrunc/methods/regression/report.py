"""A regression's estimates, their covariance and its status. It is all post-processing."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc.estimation.release import Outcome, RowCounts
from jaxtrunc.estimation.status import ColumnStatus, Status
from jaxtrunc.methods.newton.clipping_bias import corrected
from jaxtrunc.methods.newton.model import Iterate
from jaxtrunc.methods.newton.sandwich import is_collinear, sandwich
from jaxtrunc.methods.newton.spread import Spread
from jaxtrunc.methods.regression.explained import r_squared
from jaxtrunc.methods.regression.residuals import Sigma
from jaxtrunc.methods.regression.unseen_rows import with_unseen_rows


class Regressed(NamedTuple):
    """A finished fit. All of it is public."""

    iterate: Iterate
    spread: Spread
    sigma: Sigma | None
    faint: Array  # A variance that a few unseen rows could match.
    causes: Array  # For each feature, what locating found wrong with it.
    status: Array  # Of what went wrong before the steps.
    failures: dict[Status, Array]  # After them.
    is_short: Array  # Whether there are far fewer usable rows than are advised.
    rows_needed: Array
    usable: Array
    at_limit: Array | None
    has_strays: Array

    @property
    def rows(self) -> RowCounts:
        """What a release says of the rows."""
        return RowCounts(self.rows_needed, self.usable, self.causes.size + 1)

    def outcome(
        self,
        count: Array,
        *,
        # The part of clipping's bias that a correction is taken to leave [regression].
        after_correction: float = 0.5,
        # Scores with this many times the model's variance contradict it.
        overdispersed: float = 1.5,
        # With this noise, the histogram of norms shows that level to within a factor of two.
        clear_noise: float = 0.002,
    ) -> Outcome:
        """With the sampling error of that many rows."""
        iterate, family = self.iterate, self.iterate.model.family
        # A dispersion's score is a square, so its long values all point one way.
        corrects = family.fits_dispersion and not family.has_bounded_scores
        iterate = corrected(iterate, self.spread) if corrects else iterate
        iterate, pull = with_unseen_rows(iterate, self.faint)
        model, evidence, norms, _ = iterate
        has_long_tail = iterate.has_long_tail()
        pull *= has_long_tail
        left = after_correction if corrects else 1
        errors = sandwich(iterate, self.spread, count, jnp.outer(pull, pull), left)
        params, features, misfit = model.params(), self.causes.size, errors.is_cut
        # From the order of their names to that of a table: the intercept first.
        further = [name for name in params if name not in ("intercept", "coef")]
        sizes = {name: value.size for name, value in sorted(params.items())}
        first = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        order = np.hstack([first[name] + np.arange(sizes[name]) for name in params])
        covariance, coef = errors.covariance[np.ix_(order, order)], order[1 : features + 1]
        if self.sigma is not None:
            params["sigma"], further = self.sigma.value, ["sigma"]
            covariance = jnp.pad(covariance, (0, 1)).at[-1, -1].set(self.sigma.stderr**2)
            # Beyond a long tail that was seen there is usually more, and a square feels it most.
            misfit |= has_long_tail & self.sigma.is_cut
        if family.has_known_variance:
            by_norms = errors.level * (0.5 + norms.noise / clear_noise)
            doubt = jnp.minimum(3 * self.spread.scatter.sigma, by_norms)
            misfit |= errors.level > overdispersed + doubt
        sd = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0))
        stderr = {"intercept": sd[0], "coef": sd[1 : features + 1]} | dict.fromkeys(further, sd[-1])

        def by_feature(flags: Array) -> Array:
            own = flags[1 : model.beta.size]
            return jnp.zeros(features, bool).at[model.loadings.features].set(own)

        hidden = errors.is_hidden[coef] | by_feature(is_collinear(evidence, self.faint))
        hidden |= self.is_short & jnp.all(jnp.abs(params["coef"]) <= 2 * stderr["coef"])
        found = jnp.select(
            [by_feature(model.safeguards.frozen), hidden],
            [ColumnStatus.CONSTANT, ColumnStatus.NOISY],
        )
        is_finite = jnp.all(jnp.isfinite(jnp.hstack([*params.values(), sd])))
        failures = [(self.status == int(each), each) for each in EARLY_FAILURES]
        failures += [(holds, status) for status, holds in self.failures.items()]
        failures += [(~is_finite, Status.NOT_CONVERGED)]
        columns = jnp.where(self.status == 0, found, self.causes)
        misfit |= self.has_strays
        misfit |= self.at_limit is not None and self.at_limit > 0
        outcome = Outcome(params, stderr, misfit, failures, columns, covariance=covariance)
        if self.sigma is not None and model.has_intercept:
            outcome = outcome._replace(
                r_squared=r_squared(iterate, errors.of_a_step, self.sigma, count)
            )
        return outcome._replace(at_limit=self.at_limit)


EARLY_FAILURES = (
    Status.INVALID_ARGUMENT,
    Status.INVALID_EVENT,
    Status.NO_EVENTS,
    Status.INVALID_RESPONSE,
    Status.TOO_FEW_ROWS,
)
