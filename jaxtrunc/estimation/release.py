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

from jaxtrunc._core.labels import key_of
from jaxtrunc._core.tracing import pytree, static
from jaxtrunc.estimation import messages, page, significance, text, tidy
from jaxtrunc.estimation.curve import Curve
from jaxtrunc.estimation.histogram import Histogram
from jaxtrunc.estimation.status import Status
from jaxtrunc.families.base import Params
from jaxtrunc.privacy.accounting.account import Noisy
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
        misfit: A boolean array: whether the rows contradict the fitted model, so that some
            intervals are unreliable. The estimate may still be of use. For `Gaussian`, this
            concerns the intervals of the covariance: those of the mean need no model.
        rows_needed: About how many complete rows, or people, this family needs at this budget.
        usable: The noisy fraction of the rows that were used. It is 1 unless the number left out
            is significant.
        budget: The privacy cost of the fit.
        columns: The names of the columns, if `x` was a data frame or a series. A regression's
            end with that of its response.
        column_status: An integer array with a `ColumnStatus` for each column, or for each of a
            regression's coefficients. Zero means no flag.
        groups: For a fit with `by`, the groups' labels, along the last axis of this batch.
        unit: What the guarantee protects: `"row"`, or `"person"` for user-level privacy.
        design: For a fit with a formula, that `formula` and the `levels` of its categories.
        truth: For a sweep, the true `params` and the number of `rows` of each fit.
        histogram: For a `Summary`, each column's `points` and the `shares` at them.
        dates: The names of the columns whose numbers are days since 1970, from `describe`.
        covariance: The covariance matrix of the estimates of a regression or a `Loss`, with
            `stderr` squared on its diagonal. A regression's order is the intercept, the
            coefficients, and any `sigma` or `alpha`. A loss's is that of
            `jax.flatten_util.ravel_pytree`.
        weights: For a weighted fit, the `cap` on a weight, and `cut`, the estimated fraction of
            the total weight that it removed. The intervals allow for that.
        curve: The survival curve of a `KaplanMeier`, or the baseline of a `HazardRegression`.
        times: For a `KaplanMeier`, the times at which `params["survival"]` is given.
        at_limit: For a regression with `survival`, the noisy fraction of the rows that lie exactly
            on its limits. It is zero unless that fraction is significant.
        where: The text of the condition on the rows, or `"a mask"`.
        size: For a group or a condition, the noisy number of rows or people: an `estimate` and its
            `stderr`. It is given also if the fit failed.
        memberships: With `by` and `person`, the `most` groups that a person counts in, and `cut`,
            the estimated fraction of (person, group) pairs that this leaves out. `cut` is NaN if
            the limit was given.
        tally: For `Counts`, the `noisy` counts before they are clipped at zero, the standard
            deviation of their `noise`, and their `dispersion`: sampling variance over mean.
        r_squared: For least squares with an intercept, the `estimate` of R² and its `stderr`.
        contrast: For a `difference`, the labels of its two groups.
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
    where: str | None = static(default=None)
    size: Any = None
    memberships: Any = None
    tally: Any = None
    r_squared: Any = None
    contrast: tuple[Any, Any] | None = static(default=None)

    @property
    def levels(self) -> tuple[Any, ...] | None:
        """The labels of `Categorical` or `Counts`, or `None` for any other family.

        If they were found privately (partition selection), a last `None` pools the rare ones.
        """
        return getattr(self.family, "levels", None)

    def group(self, label: Any) -> "Release":
        """The release of one group of a fit with `by`.

        Args:
            label: One of `groups`, which for several keys is a tuple. Labels are compared as
                text, so 2024 is `"2024"`.

        Returns:
            That group's release.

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
        """Index a batch like an array. A string selects a group, and a number is a position."""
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
        keys = [key_of(each) for each in self.groups or ()]
        return keys.index(key_of(label)) if key_of(label) in keys else None

    def _part(self, index: Any) -> "Release":
        shape, groups = self._batch_shape(), self.groups
        places = np.arange(math.prod(shape)).reshape(shape)[index]
        part = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(shape) :])[places], self)
        if groups is not None:
            # The `groups` are kept only if the last axis still runs over the groups of one fit,
            # since only those share a budget.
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
        """`"exact"`, or `"fast"` if it is unfit to publish. Use it outside `jit` and `vmap`."""
        return "exact" if np.all(self.budget.exact) else "fast"

    @property
    def message(self) -> str:
        """The status in words. Use it on a single release, outside `jit` and `vmap`."""
        if np.ndim(self.status):
            raise ValueError("this is a batch of releases: select one, as in batch[0]")
        return messages.message(self)

    @property
    def independence(self) -> dict[str, float] | None:
        """For `Counts`, a chi-squared test of independence: `statistic`, `df` and `p_value`.

        It is `None` unless the cells are all the combinations of the labels of two columns or more.
        Use it on a single release, outside `jit` and `vmap`.
        """
        if np.ndim(self.status):
            raise ValueError("this is a batch of releases: select one, as in batch[0]")
        return significance.independence(self)

    def to_dict(self, level: float = 0.95, *, exponentiate: bool = False) -> dict[str, list]:
        """The printed table, as lists of equal length that pandas and polars take as they are.

        Args:
            level: The confidence level of the intervals.
            exponentiate: For a regression, whether to give `exp` of each coefficient and of its
                interval, which is an odds, rate or hazard ratio. Its `stderr` is by the delta
                method.

        Returns:
            `parameter`, `column`, `estimate`, `stderr`, `low`, `high` and `status`, which is the
            name of a `ColumnStatus`. A covariance gives each column's `sd`, and each pair's
            `correlation`. Groups add `group`, and regressions and differences `p_value`. A sweep
            has one entry for each fit: see `sweep`.

        Examples:
            >>> release.to_dict()["parameter"]
            ['mean', 'mean', 'sd', 'sd', 'correlation']
        """
        return tidy.as_columns(self, level, exponentiate)

    def __repr__(self) -> str:
        if not self._is_finished():
            return f"Release(params={self.params!r}, status={self.status!r}, ...)"
        return page.as_plain(text.page_of(self))

    def _repr_html_(self) -> str | None:
        return page.as_html(text.page_of(self)) if self._is_finished() else None

    def _is_finished(self) -> bool:
        leaves = jax.tree.leaves((self.params, self.status, self.budget))
        concrete = (np.ndarray, np.generic, jax.Array)
        return all(isinstance(x, concrete) and not isinstance(x, jax.core.Tracer) for x in leaves)


class Outcome(NamedTuple):
    """A method's estimates in the units of the data, and its conditions for failure."""

    params: Params
    stderr: Params
    misfit: Array
    failures: list[tuple[Array, Status]]
    column_status: Array | None = None  # `None` means that no column is flagged.
    histogram: Histogram | None = None
    covariance: Array | None = None
    curve: Curve | None = None
    at_limit: Array | None = None
    tally: dict[str, Array] | None = None
    r_squared: dict[str, Array] | None = None


def first_failure(failures: list[tuple[Array, Status]]) -> Array:
    """The first status whose condition holds, or else `OK`."""
    conditions, statuses = zip(*failures, strict=True)
    return jnp.select(conditions, statuses, Status.OK).astype(jnp.int32)


class RowCounts(NamedTuple):
    """The rows that a fit needs, the fraction that was usable, and the number of columns."""

    needed: Array
    usable: Array  # A fraction.
    columns: int


def released(family: Any, outcome: Outcome, rows: RowCounts, budget: Budget) -> Release:
    """Build the release of an outcome. If the fit failed, its estimates are replaced by NaN."""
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
        tally=jax.tree.map(withheld, outcome.tally),
        r_squared=jax.tree.map(withheld, outcome.r_squared),
    )


def with_size(release: Release, size: Noisy | None) -> Release:
    """Attach the noisy `size` of a group or a condition. Its axis is the first of a batch."""
    if size is None:
        return release
    shape = jnp.shape(release.status)

    def for_each(values: Array) -> Array:
        values = jnp.reshape(values, (-1,) + (1,) * (len(shape) - 1) if shape else ())
        return jnp.broadcast_to(values, shape).astype(release.usable.dtype)

    parts = {"estimate": for_each(jnp.maximum(size.value, 0)), "stderr": for_each(size.sigma)}
    return dataclasses.replace(release, size=parts)
