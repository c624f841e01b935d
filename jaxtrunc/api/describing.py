"""Every column of a table, in one account."""

import dataclasses
import inspect
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtrunc._core import program_cache
from jaxtrunc._core.labels import MOST_LISTED
from jaxtrunc._core.printing import round_up
from jaxtrunc._core.tracing import is_traced, is_transforming
from jaxtrunc.api import arranging, choosing
from jaxtrunc.api.fitting import MAX_ROWS
from jaxtrunc.estimation import limits
from jaxtrunc.estimation.problem import Problem
from jaxtrunc.estimation.release import Release
from jaxtrunc.estimation.report import Report
from jaxtrunc.families.descriptive import Categorical, Summary
from jaxtrunc.methods.describing import entry, tuning
from jaxtrunc.methods.describing.forecast import advised_rows
from jaxtrunc.methods.describing.noise_choice import best_norm
from jaxtrunc.privacy.accounting.grant import Grant, checked_grant
from jaxtrunc.privacy.groups import report_id
from jaxtrunc.privacy.input.containers import read_column
from jaxtrunc.privacy.input.levels import as_numbers
from jaxtrunc.privacy.input.side_columns import with_side_columns
from jaxtrunc.privacy.input.table import Role, Table
from jaxtrunc.privacy.noise.randomness import Noise
from jaxtrunc.privacy.queries.discovery import hiding

_KEYS = {
    Role.GROUP: "as the groups",
    Role.PERSON: "as the ids of people",
    Role.WEIGHT: "as the weights",
}


class TooWide(ValueError):
    """The sizes alone show that the columns would drown in noise."""


def describe(
    key: Array,
    x: Any,
    *,
    epsilon: Any,
    delta: Any,
    columns: Iterable[str] | None = None,
    categories: Iterable[str] | None = None,
    quantiles: Iterable[float] = (0.25, 0.5, 0.75),
    sd: bool = True,
    by: Any = None,
    groups: Any = None,
    person: Any = None,
    max_rows: int = MAX_ROWS,
    noise: Noise | None = None,
    weights: Any = None,
) -> Report:
    """Describe each column of a table by itself, with differential privacy and no bounds.

    A column's dtype decides what it gets: numbers, booleans and dates a `Summary`, and text and
    categories a `Categorical`. The whole report is `(epsilon, delta)`-DP, as one call of `fit` is.
    It needs an eager call.

    Args:
        key: A secret JAX key, used for this report only. See `secret_key`.
        x: A frame of pandas, polars or Arrow, a dict of columns, or an array.
        epsilon: The privacy budget. Fewer columns each get more of it.
        delta: Its additive slack. With zero, columns of labels are left out.
        columns: The names of those to describe. By default all, but for `by`, `person`,
            `weights`, and any whose name says that it holds row numbers or ids.
        categories: The names of columns to take as labels, whatever their dtype.
        quantiles: Probabilities between 0 and 1. They cost nothing more.
        sd: Whether to give standard deviations. Without them and quantiles, means are sharper.
        by: As in `fit`, or the name of a column. Each part of the report is then a batch of groups.
        groups: The labels of `by` to describe. By default the common ones are found privately.
        person: As in `fit`, or the name of a column.
        max_rows: The most rows of one person that are used.
        noise: As in `fit`.
        weights: As in `fit`, or the name of a column.

    Returns:
        A `Report`, which prints one line for each column.

    Raises:
        TypeError, ValueError: If a public argument is wrong, or if the table has too few rows for
            its columns and budget. Nothing has been spent then.

    Examples:
        >>> report = jt.describe(jt.secret_key(), {"age": x[:, 0]}, epsilon=1.0, delta=1e-6)
        >>> report["age"].params["mean"].round().tolist()
        [40.0]
    """
    return run_describe(dict(locals()))


def bound(key: Any, x: Any, options: dict[str, Any]) -> dict[str, Any]:
    """All the arguments of such a call of `describe`, by name."""
    call = inspect.signature(describe).bind(key, x, **options)
    call.apply_defaults()
    return call.arguments


def run_describe(given: dict[str, Any], may_use_laplace: bool = True) -> Report:
    """`describe`, given all its arguments by name. None is checked after a label is looked for."""
    if is_transforming() or is_traced((given["key"], given["epsilon"], given["delta"])):
        raise TypeError("describe must be called outside jit, vmap and scan: there, fit a Summary")
    grant = checked_grant(given["key"], given["epsilon"], given["delta"], may_be_pure=True)
    grant, summary = grant.with_noise(given["noise"]), Summary(given["sd"], given["quantiles"])
    (numbers, dates, labels, left_out), table = _chosen(given, has_delta=grant.delta > 0)
    units = arranging.checked_units(table, grant, given["groups"], given["max_rows"])
    width = len(numbers) + len(labels)
    limits.require_room(
        Problem(summary, None), units.shape, width, units.by is not None, units.groups
    )

    # Laplace noise would hide most labels behind its higher threshold.
    each = arranging.rows_in_a_group(units.shape[0], units)
    may_use_laplace &= arranging.suits_laplace(grant, given["weights"])
    norm = 2 if labels or not may_use_laplace else best_norm(width, 0, each, *grant[1:3])
    _require_rows(grant, norm, width, units)
    identity, grant = report_id(hiding(grant) if norm == 2 else grant)
    unlisted = [column.labels("x") for column in labels]
    most = max(arranging.MOST_FOR_LEVELS * len(labels) / width, arranging.MOST_SHARE)
    found, grant = arranging.find_labels(grant, units, unlisted, norm, most)

    weight = tuning.LABELS_OVER_NUMBERS * len(labels)
    for_numbers = for_labels = grant
    if numbers and labels:
        for_labels, for_numbers = grant.part(weight / (weight + len(numbers)))
    parts: list[Release] = []
    setting = entry.Setting(found.codes, found.groups, norm, given["weights"] is not None)

    def arranged(x: Any) -> Any:
        return found.arranged(with_side_columns(x, table), by_cell=True)

    if numbers:
        x = arranged(Table({Role.FEATURE: numbers}).numbers())
        with program_cache.suspended(units.by is not None and units.groups is None):
            release = entry.of_numbers(for_numbers, x, summary, setting)
        parts.append(dataclasses.replace(release, columns=_names(numbers), dates=dates))
    if labels:
        families = [Categorical().with_levels([*own[:MOST_LISTED], None]) for own in found.shown]
        codes = [
            own.codes_among(each.levels or ()) for own, each in zip(unlisted, families, strict=True)
        ]
        x = arranged(as_numbers(np.stack(codes, axis=1)))
        with program_cache.suspended(True):
            releases = entry.of_labels(for_labels, x, families, setting)
        parts += [
            dataclasses.replace(r, columns=(n,))
            for r, n in zip(releases, _names(labels), strict=True)
        ]
    unit = "row" if units.ids is None else "person"
    return Report([_stamped(part, identity, found.groups, unit) for part in parts], left_out)


def _chosen(given: dict[str, Any], has_delta: bool) -> tuple[choosing.Choice, Table]:
    """The columns to describe, and a table that pairs them with any groups, ids and weights."""
    columns = choosing.named_columns(given["x"])
    keys: dict[str, str] = {}
    table = Table({Role.FEATURE: columns}) if columns else None
    for role, reason in _KEYS.items():
        if table is not None and (own := given[role.value]) is not None:
            is_name = isinstance(own, str)
            own = (
                choosing.column_named(role.value, own, columns)
                if is_name
                else read_column(role.value, own)
            )
            table = table.having(role, own)
            if role == Role.WEIGHT:
                own.require_numbers(role.value)
            # Something made from a column, such as `age > 40`, has its name but not its kind.
            keys |= {
                c.name or "": reason for c in columns if (c.name, c.kind) == (own.name, own.kind)
            }
    wanted = columns if isinstance(given["x"], Table) else given["columns"]
    choice = choosing.choose(columns, wanted, given["categories"], keys, has_delta)
    assert table is not None
    return choice, table


def _require_rows(grant: Grant, norm: int, width: int, units: arranging.Units) -> None:
    count, what = units.shape[0], "rows" if units.ids is None else "people"
    needed = float(advised_rows(grant.sigma_for(norm, 1.0), norm, width))
    if count < needed:
        most = int(width * (count / needed) ** norm)
        advice = f"choose at most {most:,} with columns, or " if most else ""
        raise TooWide(
            f"{width:,} column(s) need about {round_up(needed):,} {what} at this budget, and there "
            f"are {count:,}: {advice}raise epsilon. Nothing was spent"
        )


def _names(columns: Sequence[Any]) -> tuple[str, ...]:
    return tuple(column.name for column in columns)


def _stamped(part: Release, identity: np.uint64, groups: Any, unit: str) -> Release:
    budget = dataclasses.replace(part.budget, fit_id=np.full(np.shape(part.status), identity))
    return dataclasses.replace(
        jax.device_get(part), budget=jax.device_get(budget), groups=groups, unit=unit
    )
