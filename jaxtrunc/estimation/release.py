"""The result of a fit."""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core.labels import text_of
from jaxtrunc._core.tracing import pytree, static
from jaxtrunc.estimation import messages, text, tidy
from jaxtrunc.estimation.curve import Curve
from jaxtrunc.estimation.histogram import Histogram
from jaxtrunc.estimation.status import Status
from jaxtrunc.families.base import Params
from jaxtrunc.privacy.accounting.cost import Budget
from jaxtrunc.privacy.input.design import Design


@pytree
class Release:
    """A private estimate. It is a pytree of public values, and all of it may be published.

    Attributes:
        family: The family that was fitted.
        params: The estimates by name, or for a `Loss` laid out as its `initial`; NaN unless `ok`.
        stderr: Their standard errors, from sampling and privacy noise together.
        status: An integer array with a `Status` value.
        misfit: A boolean array: whether the rows contradict the fitted model so that some
            intervals are in doubt. The estimate may still be of use. For `Gaussian`, the intervals
            of the mean need no model, and this concerns those of the covariance.
        rows_needed: About how many complete rows this family needs at this budget.
        usable: A noisy fraction of the rows that counted. It is 1 unless some clearly did not.
        budget: What the fit cost.
        columns: The names of the columns, if `x` was a data frame or a series. A regression's
            end with that of its response.
        column_status: An integer array with a `ColumnStatus` for each column, or for each of a
            regression's coefficients. Zero is sound.
        groups: For a fit with `by`, their labels, along the last axis of this batch.
        unit: What the guarantee protects: `"row"` or `"person"`.
        design: For a fit with a formula, that `formula` and the `levels` of its categories.
        truth: For a sweep, the true `params` and the number of `rows` of each fit.
        histogram: For a `Summary`, each column's `points` and the `shares` at them.
        dates: The names of the columns whose numbers are days since 1970, from `describe`.
        covariance: Of the estimates of a regression or a `Loss`, with `stderr` squared on its
            diagonal. A regression's are the intercept, the coefficients, and any `sigma` or
            `alpha`. A loss's are in the order of `jax.flatten_util.ravel_pytree`.
        weights: For a weighted fit, the `cap` on a weight, and about what part of their total it
            `cut`. The intervals allow for that.
        curve: The survival curve of a `KaplanMeier`, or the baseline of a `HazardRegression`.
        times: For a `KaplanMeier`, those at which `params["survival"]` is given.
        at_limit: For a regression with `survival`, the noisy part of the rows that lie exactly on
            its limits. It is zero unless they plainly pile up there.
    """

    family: Any
    params: Any
    stderr: Any
    status: Any
    misfit: Any
    rows_needed: Any
    usable: Any
    budget: Budget
    columns: tuple[str, ...] | None = static(default=None)
    column_status: Any = None
    groups: tuple[Any, ...] | None = static(default=None)
    unit: str = static(default="row")
    design: Design | None = static(default=None)
    truth: Any = None
    histogram: Histogram | None = None
    dates: tuple[str, ...] = static(default=())
    covariance: Any = None
    weights: Any = None
    curve: Curve | None = None
    times: Any = None
    at_limit: Any = None

    @property
    def levels(self) -> tuple[Any, ...] | None:
        """The labels of a `Categorical`. If they were found, a last `None` pools the rare ones."""
        return getattr(self.family, "levels", None)

    def group(self, label: Any) -> "Release":
        """The release of one group of a fit with `by`.

        Args:
            label: One of `groups`. Labels are compared as text, so 2024 is `"2024"`.

        Returns:
            That part of this batch.

        Raises:
            KeyError: If there is no such group.

        Examples:
            >>> year = rng.choice([2023, 2024], len(x))
            >>> batch = jt.fit(jt.secret_key(), jt.Summary(), x, by=year, epsilon=1.0, delta=1e-6)
            >>> batch.group(2024).groups
            ('2024',)
        """
        if (place := self._place_of(label)) is None:
            raise KeyError(label)
        return self._part((..., place))

    def __getitem__(self, index: Any) -> "Release":
        """A part of a batch, as an array is indexed. Text names a group, and no number does."""
        if isinstance(index, str) and np.ndim(self.status):
            return self.group(index)
        is_position = isinstance(index, int | np.integer) and np.ndim(self.status) == 1
        if is_position and self._place_of(index) not in (None, index):
            mixed_up = (
                f"batch[{index}] is a position: for the group {index}, use batch.group({index})"
            )
            warnings.warn(mixed_up, stacklevel=2)
        return self._part(index)

    def __iter__(self) -> Iterator["Release"]:
        """The parts of a batch along its first axis."""
        return map(self._part, range(self._batch_shape()[0]))

    def _batch_shape(self) -> tuple[int, ...]:
        if not np.ndim(self.status):
            raise TypeError("this is a single release, and not a batch")
        return np.shape(self.status)

    def _place_of(self, label: Any) -> int | None:
        texts = [text_of(each) for each in self.groups or ()]
        return texts.index(text_of(label)) if text_of(label) in texts else None

    def _part(self, index: Any) -> "Release":
        shape, groups = self._batch_shape(), self.groups
        places = np.arange(math.prod(shape)).reshape(shape)[index]
        part = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(shape) :])[places], self)
        if groups is not None:
            # Only one fit's own groups, each once, may be paid for together.
            fits, own = np.divmod(np.atleast_1d(places), len(groups))
            first = own.reshape(-1, own.shape[-1])[0] if own.size else own
            same = np.all(own == first) and np.all(fits == fits[..., :1])
            groups = tuple(groups[i] for i in first) if same and own.size else None
        return dataclasses.replace(part, groups=groups)

    @property
    def ok(self) -> Any:
        """A boolean array: whether the fit succeeded."""
        return self.status == int(Status.OK)

    @property
    def noise(self) -> str:
        """`"exact"`, or `"fast"` if it is not fit to publish. Outside any transformation."""
        return "exact" if np.all(self.budget.exact) else "fast"

    @property
    def message(self) -> str:
        """The status in words. For one release, outside any transformation."""
        if np.ndim(self.status):
            raise ValueError("this is a batch of releases: select one, as in batch[0]")
        return messages.message(self)

    def to_dict(self, level: float = 0.95, *, exponentiate: bool = False) -> dict[str, list]:
        """The printed table, as lists of equal length that pandas and polars take as they are.

        Args:
            level: Of the intervals.
            exponentiate: For a regression, whether to give `exp` of each coefficient and of its
                interval, such as a hazard ratio. Its `stderr` is then by the delta method.

        Returns:
            `parameter`, `column`, `estimate`, `stderr`, `low`, `high` and `status`, which is the
            name of a `ColumnStatus`. A covariance gives each column's `sd`. Groups add `group`. A
            sweep has one entry for each fit: see `sweep`.

        Examples:
            >>> release.to_dict()["parameter"]
            ['mean', 'mean', 'sd', 'sd']
        """
        return tidy.as_columns(self, level, exponentiate)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves((self.params, self.status, self.budget))
        concrete = (np.ndarray, np.generic, jax.Array)
        if not all(isinstance(x, concrete) and not isinstance(x, jax.core.Tracer) for x in leaves):
            return f"Release(params={self.params!r}, status={self.status!r}, ...)"
        if np.ndim(self.status) > (self.groups is not None):
            name, good, shape = type(self.family).__name__, np.sum(self.ok), np.shape(self.status)
            return f"Release of {name}: a batch of shape {shape}, of which {good:,} ok"
        return text.as_text(self)


def numbers_of(release: Release) -> bytes:
    """The bits of all its numbers, by which a replay is known. They do not include its `fit_id`."""
    unnamed = dataclasses.replace(release, budget=dataclasses.replace(release.budget, fit_id=None))
    return b"".join(np.nan_to_num(leaf).tobytes() for leaf in jax.tree.leaves(unnamed))


class Outcome(NamedTuple):
    """The estimates in the units of the data, and what may be wrong with them."""

    params: Params
    stderr: Params
    misfit: Array
    failures: list[tuple[Array, Status]]
    column_status: Array | None = None  # All sound, by default.
    histogram: Histogram | None = None
    covariance: Array | None = None
    curve: Curve | None = None
    at_limit: Array | None = None


def first_failure(failures: list[tuple[Array, Status]]) -> Array:
    """The first status whose condition holds, or else `OK`."""
    conditions, statuses = zip(*failures, strict=True)
    return jnp.select(conditions, statuses, Status.OK).astype(jnp.int32)


class RowCounts(NamedTuple):
    """What a release says of the table."""

    needed: Array
    usable: Array  # A fraction.
    columns: int


def released(family: Any, outcome: Outcome, rows: RowCounts, budget: Budget) -> Release:
    """The release of an outcome, with its numbers withheld if it failed."""
    status = first_failure(outcome.failures)
    ok = status == int(Status.OK)

    def withheld(value: Array) -> Array:
        return jnp.where(ok, value, jnp.nan)

    params, stderr = jax.tree.map(withheld, outcome[:2])
    columns = jnp.zeros(rows.columns - family.has_response, jnp.int32)
    columns += 0 if outcome.column_status is None else outcome.column_status.astype(jnp.int32)
    misfit = ok & outcome.misfit
    if (histogram := outcome.histogram) is not None:
        drawn = {name: getattr(histogram, name) for name in ("points", "shares", "atoms")}
        histogram = dataclasses.replace(histogram, **jax.tree.map(withheld, drawn))
    return Release(
        family,
        params,
        stderr,
        status,
        misfit,
        *rows[:2],
        budget,
        None,
        columns,
        histogram=histogram,
        covariance=jax.tree.map(withheld, outcome.covariance),
        curve=jax.tree.map(withheld, outcome.curve),
        at_limit=outcome.at_limit,
    )
