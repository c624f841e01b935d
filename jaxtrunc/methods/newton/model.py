"""What the Newton method asks of a loss. No privacy rests on it: the queries bound each row."""

from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from jaxtrunc.methods.newton.norms import NormHistogram
from jaxtrunc.methods.newton.pooling import Evidence
from jaxtrunc.privacy.queries.clipping import clip_weight


class Traits(NamedTuple):
    """What is known of a loss while tracing."""

    size: int  # The length of a step.
    roots: int = 1  # Of each row's Hessian, which `derivatives` shows.
    is_quadratic: bool = False
    # Whether only the rows can tell how far a step may go. If not, `limited` must.
    needs_trials: bool = False
    may_be_concave: bool = False  # If so, the model is a `NonConvexModel`.
    # Whether `least_radius` knows of rare long scores. If not, they are counted.
    foresees_long_scores: bool = True
    curvature_peak: float = 1.0  # How many times their mean the rows' curvatures reach.
    # The part of what is clipped that counts as bias, in choosing a radius [losses].
    alignment: float = 0.35
    shrinks: bool = True  # Whether a step is drawn back by what noise dominates.
    clipping_bias: float = 1.0  # How much of what is clipped may be bias, beside a plain loss's.
    # How many early steps may be taken. A predictor that doubles in each then reaches any size.
    most_early_steps: int = 24


class Model(Protocol):
    """A loss at one value of its parameters, as a pytree.

    A `basis` takes a step from whitened coordinates to the model's own. A score is minus a row's
    gradient, in the whitened ones. Functions of a `table` treat each row by itself, and give NaN
    for one that does not count.
    """

    @property
    def traits(self) -> Traits: ...

    def params(self) -> Any:
        """In the units of the data."""

    def moved(self, step: Array) -> Self:
        """After a step in its own coordinates."""

    def losses(self, table: Array) -> Array:
        """Of each row."""

    def scores(self, basis: Array, table: Array) -> Array:
        """Of each row."""

    def clipped_scores(self, basis: Array, radius: Array, table: Array) -> Array:
        """Each times a weight that takes it to at most `radius`."""

    def derivatives(self, basis: Array, radius: Array, table: Array) -> Array:
        """The scores, and beside them the roots of the Hessians.

        A model whose long scores are counted must leave them unclipped here.
        """

    def hessian(self, moment: Array, basis: Array) -> Array:
        """From the mean of what `derivatives` shows of it."""

    def least_radius(self, evidence: Evidence, histogram_noise: Array) -> Array:
        """For scores that matter, though they be too few to show in the histogram."""

    def least_curvatures(
        self, evidence: Evidence, diagonal: Array, room: Array
    ) -> tuple[Array, Array]:
        """For whitening, in its own coordinates: a floor for rare values, and one for rounding.

        The Hessian has that `diagonal`. A rare value may add `room` to a row's.
        """

    def shrinkage(self, evidence: Evidence) -> tuple[Array, Array]:
        """The step from where noise should draw it back to, and a unit vector that is exempt."""

    def limited(self, evidence: Evidence, step: Array, level: Array) -> tuple[Array, Array]:
        """As much of a step as is safe, and the part by which the Hessian changes over that.

        A score's entries have the mean square `level`.
        """


class NonConvexModel(Model, Protocol):
    """One whose rows' Hessians may have no roots."""

    def lacks_roots(self, basis: Array, table: Array) -> Array:
        """As one column: one if a row's roots do not give its Hessian, and else zero."""

    def matrices(self, basis: Array, radius: Array, table: Array) -> Array:
        """As `derivatives`, with the whole Hessians."""

    def with_rough_hessian(self, is_rough: Array) -> Self:
        """If so, `derivatives` shows a convex stand-in, such as Gauss and Newton's."""


class Iterate(NamedTuple):
    """Where the steps have got to. All of it is public."""

    model: Any  # A `Model`.
    evidence: Evidence
    norms: NormHistogram  # Of the scores, at the last step.
    radius: Array  # That the pooled score was clipped to, on average.

    def has_long_tail(
        self,
        radii: float = 1.0,
        *,
        # The kurtosis of the scores' norms from which they do. Gaussian rows give 3 to 6.
        long_tail: float = 9.0,
    ) -> Array:
        """Whether a few rows give much of the scores' variance, if clipped at so many `radii`."""
        return self.norms.kurtosis(radii * self.radius) > long_tail

    def fits_exactly(
        self,
        *,
        # The scores were last seen before the final step, which has the least noise [losses].
        earlier_noise: float = 1.6,
        # Noise alone makes a few bins seem to hold the rest.
        nearly_all: float = 0.9,
    ) -> Array:
        """Whether the scores that show are below the bins, or as small as noise alone makes them.

        The radius has then followed them, and clipped away any rows that are too few to show.
        """
        seen, evidence = self.norms.seen(), self.evidence
        by_noise = earlier_noise**2 * evidence.score.size * jnp.trace(evidence.score_noise)
        return (seen.masses[0] > nearly_all) | (seen.mean_square(self.radius) < by_noise)

    @property
    def level(self) -> Array:
        """The mean square of an entry of a clipped score."""
        return self.norms.mean_square(self.radius) / self.evidence.score.size


def weights(squared_norms: Array, radius: Array) -> Array:
    """Each row's clipping weight, or NaN if it does not count."""
    return clip_weight(squared_norms, radius, "tapered") + 0 * squared_norms


def weights_of(scores: Array, radius: Array) -> Array:
    """The same from the rows' scores, as one column."""
    return weights(jnp.sum(jnp.square(scores), axis=1, keepdims=True), radius)


def unknown_drift(
    evidence: Evidence,
    step: Array,
    level: Array,
    *,
    # For each unit of its length in Fisher norm. A logistic loss has about this [losses].
    drift: float = 0.8,
) -> Array:
    """The part by which the Hessian is taken to change over a step, if nothing more is known."""
    return drift * jnp.sqrt(jnp.abs(step @ evidence.hessian @ step) / level)
