"""`describe`: a summary of every column of a table, under one budget."""

import dataclasses
import inspect
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtrunc._core import program_cache
from jaxtrunc._core.devices import unchecked
from jaxtrunc._core.labels import MOST_LISTED
from jaxtrunc._core.printing import rounded_row_count
from jaxtrunc._core.tracing import is_traced, is_transforming
from jaxtrunc.api import arranging, choosing, holding
from jaxtrunc.api.fitting import MAX_ROWS
from jaxtrunc.api.roles import Roles, roles_in
from jaxtrunc.api.terms import NO_TERMS, Terms
from jaxtrunc.api.units import assign_groups, checked_units, find_labels
from jaxtrunc.estimation.problem import Problem
from jaxtrunc.estimation.release import Release
from jaxtrunc.estimation.report import Report
from jaxtrunc.families.descriptive import Categorical, Summary
from jaxtrunc.methods.describing import entry, tuning
from jaxtrunc.methods.describing.forecast import advised_rows
from jaxtrunc.methods.describing.noise_choice import best_norm
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.binding import Binding
from jaxtrunc.privacy.groups import report_id
from jaxtrunc.privacy.input.column import Column
from jaxtrunc.privacy.input.levels import as_numbers
from jaxtrunc.privacy.input.source import is_source
from jaxtrunc.privacy.input.table import Role, Table
from jaxtrunc.privacy.noise.randomness import Noise
from jaxtrunc.privacy.queries.discovery import with_threshold_delta

_KEYS = {
    Role.GROUP: "as the groups",
    Role.PERSON: "as the ids of people",
    Role.WEIGHT: "as the weights",
}


class TooFewRows(ValueError):
    """The table has too few rows for its columns and budget, as its public sizes alone show."""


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
    where: Any = None,
    max_groups: int | None = None,
    totals: bool = False,
) -> Report:
    """Describe each column of a table by itself, with differential privacy and no bounds.

    A column's dtype decides how: numbers, booleans and dates get a `Summary`, and text and
    categories a `Categorical`. The whole report is `(epsilon, delta)`-DP, with the same guarantee
    and the same public arguments as one call of `fit`. Call it outside `jit`, `vmap` and `scan`.

    Args:
        key: A secret JAX key. See `secret_key`.
        x: A frame of pandas, polars or Arrow, a dict of columns, an array, or a function that
            returns a fresh iterable of such chunks.
        epsilon: The privacy budget, which the columns share. Fewer columns each get more of it.
        delta: The additive term of the guarantee. With zero, columns of labels are left out.
        columns: The names of the columns to describe. By default all are, except those given as
            `by`, `person` or `weights`, those whose name marks them as row numbers or ids, and
            those whose dtype is none of the above. `report.left_out` gives the reasons.
        categories: The names of columns to treat as labels, whatever their dtype.
        quantiles: The probabilities of the quantiles, between 0 and 1. More cost no more budget.
        sd: Whether to estimate standard deviations. With neither these nor quantiles, the means are
            more accurate.
        by: A group label for each row, as in `fit`. Each part of the report is then a batch.
        groups: The labels of `by` to describe. By default the common ones are found privately
            (partition selection).
        person: An id for each row, for user-level privacy, as in `fit`.
        max_rows: The most rows of one person that are used.
        noise: `"exact"` or `"fast"`, as in `fit`.
        weights: A survey weight for each row, as in `fit`.
        where: A mask or a condition that selects the rows to use, as in `fit`.
        max_groups: The most groups that one person contributes to, as in `fit`.
        totals: Whether to estimate each numeric column's count and total too. It is refused with
            `person`.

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
    """All the arguments of this call of `describe` by name, with their defaults filled in."""
    call = inspect.signature(describe).bind(key, x, **options)
    call.apply_defaults()
    return call.arguments


@unchecked()
def run_describe(given: dict[str, Any], terms: Terms = NO_TERMS) -> Report:
    """Run `describe` on a dict of all its arguments, which are checked before any query."""
    if is_transforming() or is_traced((given["key"], given["epsilon"], given["delta"])):
        raise TypeError("describe must be called outside jit, vmap and scan: there, fit a Summary")
    grant, binding = terms.opened(given, may_be_pure=True)
    summary = Summary(given["sd"], given["quantiles"], given["totals"])
    held, choice, grant = _held(grant, binding, given)
    units = checked_units(held, grant, given["groups"], given["max_rows"], given["max_groups"])
    arranging.require_single_rows(summary, units)
    numbers, labels = choice.numbers, choice.labels
    width = len(numbers) + len(labels)
    units.require_capacity(Problem(summary, None), width)

    # Most labels would fall below the higher threshold of Laplace noise.
    may_use_laplace = arranging.suits_laplace(grant, given["weights"], terms) and not labels
    norm = best_norm(width, 0, units.guessed_group_size, *grant[1:3]) if may_use_laplace else 2
    if grant.portion is None:  # Else the command has checked this, before its votes.
        require_rows(grant, norm, width, units.shape[0], units.unit)
    grant = terms.admitted(grant.for_noise(norm), binding, given, units, norm, summary, choice)
    identity, grant = report_id(with_threshold_delta(grant) if norm == 2 else grant)
    unlisted = [column.labels("x") for column in held.table.columns[Role.FEATURE][len(numbers) :]]
    most = max(arranging.MOST_FOR_LEVELS * len(labels) / width, arranging.MOST_SHARE)
    found, grant = find_labels(grant, units, unlisted, norm, most)
    found, grant = assign_groups(grant, found, width, norm)

    weight = tuning.LABELS_OVER_NUMBERS * len(labels)
    for_numbers = for_labels = grant
    if numbers and labels:
        for_labels, for_numbers = grant.part(weight / (weight + len(numbers)), norm)
    parts: list[Release] = []
    setting = entry.Setting(found.batch, norm, given["weights"] is not None)
    families = [Categorical().with_levels([*own[:MOST_LISTED], None]) for own in found.labels]

    def of_numbers(table: Table) -> Any:
        return Table({Role.FEATURE: table.columns[Role.FEATURE][: len(numbers)]}).numbers()

    def of_labels(table: Table) -> Any:
        pairs = zip(table.columns[Role.FEATURE][len(numbers) :], families, strict=True)
        codes = [own.labels("x").codes_among(family.levels or ()) for own, family in pairs]
        return as_numbers(np.stack(codes, axis=1))

    if numbers:
        x = found.matrix(of_numbers, by_cell=True)
        # A program whose shapes were found privately must not be cached on disk.
        with program_cache.suspended(found.groups != units.groups or found.limit is not None):
            release = entry.of_numbers(for_numbers, x, summary, setting)
        parts.append(dataclasses.replace(release, columns=numbers, dates=choice.dates))
    if labels:
        x = found.matrix(of_labels, by_cell=True)
        with program_cache.suspended(True):
            releases = entry.of_labels(for_labels, x, families, setting)
        pairs = zip(releases, labels, strict=True)
        parts += [dataclasses.replace(release, columns=(name,)) for release, name in pairs]
    condition = roles_in(given).condition
    parts = [arranging.labelled(jax.device_get(part), found, condition) for part in parts]
    return Report([_with_fit_id(part, identity) for part in parts], choice.left_out)


def _held(
    grant: Grant, binding: Binding, given: dict[str, Any]
) -> tuple[holding.Held, choosing.Choice, Grant]:
    """Read the columns to describe, numbers before labels, with the per-row arguments."""
    x, roles = given["x"], roles_in(given)
    origin = holding.ColumnChunks(x, roles) if is_source(x) else holding.Origin(x, roles)
    choices: list[choosing.Choice] = []

    def read(x: Any, roles: Roles) -> Table:
        columns = choosing.named_columns(x)
        named = {column.name: column for column in columns}
        if not choices:  # The first chunk decides for all the others.
            keys = _keys(roles.found_in(named), columns) if columns else {}
            wanted = named if isinstance(x, Table) else given["columns"]
            choice = choosing.choose(columns, wanted, given["categories"], keys, grant.delta > 0)
            choices.append(choice)
        return roles.found_in(named).beside(Table({Role.FEATURE: choices[0].among(columns)}))

    held, rest = origin.held(grant, read, binding)
    return held, choices[0], rest


def _keys(roles: Roles, columns: Sequence[Column]) -> dict[str, str]:
    """The names of the columns that have a role, each with the reason for leaving it out."""
    table = roles.beside(Table({Role.FEATURE: columns}))
    # A series derived from a column, such as `age > 40`, has that column's name but another kind.
    return {
        column.name or "": reason
        for role, reason in _KEYS.items()
        for own in table.columns.get(role, ())
        for column in columns
        if (column.name, column.kind) == (own.name, own.kind)
    }


def require_rows(grant: Grant, norm: int, width: int, count: int, unit: str) -> None:
    """Raise if `count` rows or people are too few to describe `width` columns."""
    what = "rows" if unit == "row" else "people"
    needed = float(advised_rows(grant.sigma_for(norm, 1.0), norm, width))
    if count < needed:
        most = int(width * (count / needed) ** norm)
        advice = f"choose at most {most:,} with columns, or " if most else ""
        raise TooFewRows(
            f"{width:,} column(s) need about {rounded_row_count(needed):,} {what} at this budget, "
            f"and there are {count:,}: {advice}raise epsilon. Nothing was spent"
        )


def _with_fit_id(part: Release, identity: np.uint64) -> Release:
    budget = dataclasses.replace(part.budget, fit_id=np.full(np.shape(part.status), identity))
    return dataclasses.replace(part, budget=budget)
