"""From what the caller passed to the table that is fitted, with its people and groups."""

from typing import Any, NamedTuple

import numpy as np

from jaxtrunc._core import checks
from jaxtrunc._core.labels import checked_levels
from jaxtrunc._core.tracing import is_traced
from jaxtrunc.api.encoding import encoding_for
from jaxtrunc.estimation import limits
from jaxtrunc.estimation.problem import Problem, problem_for
from jaxtrunc.methods.describing.noise_choice import best_norm
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.input import design, levels
from jaxtrunc.privacy.input.labels import Labels
from jaxtrunc.privacy.input.people import gather_people
from jaxtrunc.privacy.input.table import Role, Table
from jaxtrunc.privacy.queries.discovery import common_labels, hiding

# The most that finding labels spends: for a fit of numbers, and for one of the labels themselves.
_MOST_SHARE, _MOST_FOR_LEVELS = 0.2, 0.5


class Structure(NamedTuple):
    """The arguments of `fit` that say what the rows are."""

    survival: Any
    offset: Any
    by: Any
    groups: Any
    person: Any
    max_rows: int
    formula: str | None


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


def arrange(grant: Grant, family: Any, x: Any, given: Structure, may_use_laplace: bool) -> Arranged:
    """Every argument is checked before any label is looked for, so no error follows an answer."""
    encoding = encoding_for(family, x, given.formula, given.offset, of_people=given.person is None)
    table = encoding.table.having(Role.GROUP, given.by).having(Role.PERSON, given.person)
    by, has_offset = table.get(Role.GROUP), given.offset is not None
    if by is None and given.groups is not None:
        raise ValueError("groups must be None unless by is given")
    groups = None if given.groups is None else checked_levels("groups", given.groups)
    max_rows = checks.whole_number("max_rows", given.max_rows, most=limits.MOST_ROWS_EACH)
    ids = _ids(table, grant)

    units = table.rows if ids is None else (len(ids.texts), max_rows)
    binary = encoding.binary(units[0])
    problem = problem_for(family, binary, given.survival, has_offset)
    limits.require_room(problem, units, binary.size - has_offset, by is not None, groups)
    norm = best_norm(family, binary.size, grant.epsilon, grant.delta) if may_use_laplace else 2
    if given.formula is not None:  # Whether or not it has a category, so that its cost is known.
        grant = hiding(grant)
    people, grant = (None, grant) if ids is None else gather_people(grant, ids)

    of_groups = [by.labels("by")] if by is not None and groups is None else []
    shown: list[list[str]] = []
    if unlisted := [*encoding.unlisted.values(), *of_groups]:
        columns = [people.one_label_each(each) for each in unlisted] if people else unlisted
        most = _MOST_FOR_LEVELS if family.has_levels and encoding.unlisted else _MOST_SHARE
        shown, grant = common_labels(grant, columns, norm, most)
    codes = None
    if of_groups:
        groups = tuple(design.in_order(shown.pop()[: limits.MOST_FOUND_GROUPS]))
        # With none, one empty group still records what the fit cost.
        codes, groups = of_groups[0].codes_among(groups), groups or (None,)
    elif by is not None and groups is not None:
        codes = levels.codes_among("by", by, groups).reshape(-1)

    family, x, binary, names, made = encoding.encoded(
        dict(zip(encoding.unlisted, shown, strict=True))
    )
    if people is not None:
        if codes is not None:
            people, codes = people.in_one_group_each(codes)
        x = people.table(np.asarray(x), max_rows, by_cell=family.is_descriptive)
    problem = problem_for(family, binary, given.survival, has_offset)
    return Arranged(grant, x, problem, norm, codes, groups, names, made)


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
