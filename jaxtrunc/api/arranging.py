"""From what the caller passed to the table that is fitted, with its people and groups."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxtrunc._core import checks
from jaxtrunc._core.labels import checked_levels
from jaxtrunc._core.tracing import is_traced, is_transforming
from jaxtrunc.api.encoding import encoding_for
from jaxtrunc.estimation import censoring, limits
from jaxtrunc.estimation.problem import Problem, problem_for
from jaxtrunc.families.follow_up import Ending
from jaxtrunc.methods.describing.noise_choice import best_norm
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.input import design, levels
from jaxtrunc.privacy.input.column import Column
from jaxtrunc.privacy.input.labels import Labels
from jaxtrunc.privacy.input.people import People, gather_people
from jaxtrunc.privacy.input.side_columns import having_side_columns, with_side_columns
from jaxtrunc.privacy.input.source import Source
from jaxtrunc.privacy.input.table import Role, Table
from jaxtrunc.privacy.input.two_words import RESPONSE
from jaxtrunc.privacy.queries.discovery import common_labels, hiding

# The most that finding labels spends: for a fit of numbers, and for one of the labels themselves.
MOST_SHARE, MOST_FOR_LEVELS = 0.2, 0.5
_USUAL_GROUPS = 4


class Structure(NamedTuple):
    """The arguments of `fit` that say what the rows are."""

    survival: Any
    offset: Any
    by: Any
    groups: Any
    person: Any
    max_rows: int
    formula: str | None
    method: Any
    weights: Any
    censoring: Any
    event: Any
    entry: Any


class Arranged(NamedTuple):
    """A table that is ready. It and its `codes` are secret."""

    grant: Grant  # What is left.
    x: Any  # An array, or a `RaggedTable`.
    problem: Problem
    norm: int  # Of the noise.
    codes: Any  # Each row's or person's place among the `groups`.
    groups: tuple[Any, ...] | None
    columns: tuple[str, ...] | None
    design: design.Design | None


class Units(NamedTuple):
    """Whose the rows are, and in which group. The `ids` and `by` are secret."""

    ids: Labels | None
    by: Column | None
    groups: tuple[Any, ...] | None  # If they are listed.
    shape: tuple[int, ...]  # The number of rows, or that of people and the most rows of each.


class Found(NamedTuple):
    """The common labels, and the rows' places. The `people` and the `codes` are secret."""

    shown: list[list[str]]
    people: People | None
    codes: Any  # Each row's or person's place among the `groups`.
    groups: tuple[Any, ...] | None
    most_rows: int

    def arranged(self, x: Any, by_cell: bool) -> Any:
        """The table `x`, or a `RaggedTable` of its people."""
        return (
            x if self.people is None else self.people.table(np.asarray(x), self.most_rows, by_cell)
        )


def arrange(grant: Grant, family: Any, x: Any, given: Structure, may_use_laplace: bool) -> Arranged:
    """Every argument is checked before any label is looked for, so no error follows an answer."""
    is_streamed = isinstance(x, Source)
    if is_streamed:
        x = x.first_parts if family.is_loss else x.first
    sides = given.weights, given.entry, given.event
    keys = [getattr(each, "name", None) for each in (given.by, given.person, given.offset, *sides)]
    encoding = encoding_for(family, x, given.formula, given.offset, given.person is None, keys)
    if given.method is not None or is_transforming():
        encoding.unlisted.pop(RESPONSE, None)  # It is then read as numbers.
    table = encoding.table.having(Role.GROUP, given.by).having(Role.PERSON, given.person)
    table = having_side_columns(table, *sides)
    units, has_offset = (
        checked_units(table, grant, given.groups, given.max_rows),
        given.offset is not None,
    )
    binary = encoding.binary(units.shape[0])
    problem = problem_for(family, binary, given.survival, has_offset)
    censoring.require_censorable(_with_sides(problem, given), binary.size)
    limits.require_room(
        problem, units.shape, binary.size - has_offset, units.by is not None, units.groups
    )
    norm = 2
    if family.is_descriptive and may_use_laplace and suits_laplace(grant, given.weights):
        kinds = (0, 1) if family.has_levels else (binary.size, 0)
        each = math.inf if is_streamed else rows_in_a_group(units.shape[0], units)
        norm = best_norm(*kinds, each, grant.epsilon, grant.delta)
    if given.formula is not None:  # Whether or not it has a category, so that its cost is known.
        grant = hiding(grant)
    most = MOST_FOR_LEVELS if family.has_levels and encoding.unlisted else MOST_SHARE
    found, grant = find_labels(grant, units, [*encoding.unlisted.values()], norm, most)
    family, x, binary, names, made = encoding.encoded(
        dict(zip(encoding.unlisted, found.shown, strict=True))
    )
    x = found.arranged(with_side_columns(x, table), by_cell=family.is_descriptive)
    problem = _with_sides(problem_for(family, binary, given.survival, has_offset, made), given)
    return Arranged(grant, x, problem, norm, found.codes, found.groups, names, made)


def _with_sides(problem: Problem, given: Structure) -> Problem:
    return dataclasses.replace(
        problem,
        censoring=given.censoring,
        is_weighted=given.weights is not None,
        ending=Ending(given.entry is not None, given.event is not None),
    )


def suits_laplace(grant: Grant, weights: Any) -> bool:
    """Weights take more queries, and its long tail would hide the largest of them."""
    return weights is None or (not is_traced(grant.delta) and bool(grant.delta == 0))


def checked_units(table: Table, grant: Grant, groups: Any, max_rows: Any) -> Units:
    """From a table with its roles, and the arguments of those names."""
    by = table.get(Role.GROUP)
    if by is None and groups is not None:
        raise ValueError("groups must be None unless by is given")
    groups = None if groups is None else checked_levels("groups", groups)
    max_rows = checks.whole_number("max_rows", max_rows, most=limits.MOST_ROWS_EACH)
    ids = _ids(table, grant)
    return Units(ids, by, groups, table.rows if ids is None else (len(ids.texts), max_rows))


def find_labels(
    grant: Grant, units: Units, unlisted: list[Labels], norm: int, most_share: float
) -> tuple[Found, Grant]:
    """Those of the `unlisted` columns, and the groups if they are not listed, in one query."""
    ids, by, groups, shape = units
    people, grant = (None, grant) if ids is None else gather_people(grant, ids)
    of_groups = [by.labels("by")] if by is not None and groups is None else []
    shown: list[list[str]] = []
    if columns := [*unlisted, *of_groups]:
        columns = [people.one_label_each(each) for each in columns] if people else columns
        shown, grant = common_labels(grant, columns, norm, most_share)
    codes = None
    if of_groups:
        groups = tuple(design.in_order(shown.pop()[: limits.MOST_FOUND_GROUPS]))
        # With none, one empty group still records what the fit cost.
        codes, groups = of_groups[0].codes_among(groups), groups or (None,)
    elif by is not None and groups is not None:
        codes = levels.codes_among("by", by, groups).reshape(-1)
    if people is not None and codes is not None:
        people, codes = people.in_one_group_each(codes)
    return Found(shown, people, codes, groups, shape[-1]), grant


def rows_in_a_group(rows: int, units: Units) -> float:
    """On average. Groups that are yet to be found are taken to be few."""
    if units.by is None:
        return rows
    return rows / (_USUAL_GROUPS if units.groups is None else len(units.groups))


def _ids(table: Table, grant: Grant) -> Labels | None:
    if (person := table.get(Role.PERSON)) is None:
        return None
    cells = [column.cells for own in table.columns.values() for column in own]
    if is_traced((cells, grant.key)):
        raise TypeError(
            "person must be None under jit or vmap: pass x in the shape (people, rows, columns), "
            "padded with NaN"
        )
    return person.ids("person")
