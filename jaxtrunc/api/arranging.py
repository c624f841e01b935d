"""From what the caller passed to the table that is fitted: labels, formulas, people and groups."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtrunc._core import checks
from jaxtrunc._core.labels import MOST_LISTED, checked_levels
from jaxtrunc._core.tracing import is_traced
from jaxtrunc.estimation.limits import require_within_limits
from jaxtrunc.estimation.problem import Problem, checked_table, with_offset
from jaxtrunc.methods.describing.noise_choice import best_norm
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.input import design, formula, table
from jaxtrunc.privacy.input.labels import Labels, is_array, places_among, read_labels
from jaxtrunc.privacy.input.people import People, gather_people
from jaxtrunc.privacy.queries.discovery import common_labels, hiding

MOST_GROUPS, MOST_ROWS_EACH = 100, 256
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
    x: Any
    problem: Problem
    norm: int  # Of the noise.
    codes: Any  # Each row's or person's place among the `groups`.
    groups: tuple[Any, ...] | None
    columns: tuple[str, ...] | None
    design: design.Design | None


def arrange(grant: Grant, family: Any, x: Any, given: Structure, may_use_laplace: bool) -> Arranged:
    """Every argument is checked before any label is looked for, so no error follows an answer."""
    names, plan = table.column_names(x), None
    listed: dict[str, tuple] = {}
    unlisted: dict[Any, Labels] = {}
    frame, by, person = x, _column("by", given.by), _column("person", given.person)
    if given.formula is not None:
        if not family.has_response:
            raise ValueError("formula must be None, except for a regression")
        listed, found_in = design.categories_in(formula.parse(given.formula), frame)
        unlisted |= found_in
        # Whether or not it has a category, so that its cost is known beforehand.
        grant = hiding(grant)
        plan = design.design_for(given.formula, listed, {text: [] for text in unlisted})
        x = plan.table(frame, with_response=True)
    elif family.has_levels and family.levels is None:
        unlisted[_LEVELS] = read_labels("x", x)
        x = np.zeros(len(unlisted[_LEVELS].codes))
    elif family.has_levels:
        x = _places(x, family.levels)

    def checked(family: Any, x: Any) -> tuple[Any, Problem]:
        x, problem = checked_table(family, x, given.survival, of_people=person is None)
        require_within_limits(x, problem, integrates=False)
        problem = problem if plan is None else dataclasses.replace(problem, flags=plan.flags())
        return with_offset(x, problem, given.offset)

    x, problem = checked(family, x)
    groups, codes = _listed_groups(by, given.groups)
    if by is not None and groups is None:
        unlisted[_GROUPS] = read_labels("by", by)
        codes = unlisted[_GROUPS].codes
    if codes is not None and len(codes) != len(x):
        raise ValueError("by must have one label for each row")
    people, grant = _people(grant, person, x, given.max_rows)
    norm = best_norm(family, table.width_of(x), grant.epsilon, grant.delta)
    norm = norm if may_use_laplace else 2

    if unlisted:
        columns = [people.one_label_each(each) if people else each for each in unlisted.values()]
        most = _MOST_FOR_LEVELS if _LEVELS in unlisted else _MOST_SHARE
        shown, grant = common_labels(grant, columns, norm, most)
        found = dict(zip(unlisted, shown, strict=True))
        if _GROUPS in found:
            # With none, one empty group still records what the fit cost.
            groups = tuple(design.in_order(found.pop(_GROUPS)[:MOST_GROUPS]))
            codes, groups = unlisted[_GROUPS].places_in(groups), groups or (None,)
        if _LEVELS in found:
            family = family.with_levels([*found.pop(_LEVELS)[:MOST_LISTED], None])
            places = unlisted[_LEVELS].places_in(family.levels)
            x, problem = checked(family, np.where(places < 0, np.nan, places))
        if found and given.formula is not None:
            plan = design.design_for(given.formula, listed, found)
            x, problem = checked(family, plan.table(frame, with_response=True))
    if people is not None:
        if codes is not None:
            people, codes = people.in_one_group_each(np.asarray(codes))
        x = people.rows_of(x)
    return Arranged(grant, x, problem, norm, codes, groups, plan.names() if plan else names, plan)


_LEVELS, _GROUPS = object(), object()  # Keys that no factor of a formula can have.


def _column(name: str, value: Any) -> Any:
    if isinstance(value, str):
        raise TypeError(f"{name} must be a column of labels, such as frame[{value!r}]")
    return value


def _places(x: Any, levels: tuple[Any, ...]) -> Any:
    """Of the labels among the levels, or NaN."""
    if is_array(x) and x.shape[2:] == (1,):
        return _places(x.reshape(-1), levels).reshape(x.shape)
    places = places_among("x", x, levels)
    return (jnp if is_traced(places) else np).where(places < 0, np.nan, places)


def _listed_groups(by: Any, groups: Any) -> tuple[tuple[Any, ...] | None, Any]:
    if groups is None:
        return None, None
    if by is None:
        raise ValueError("groups must be None unless by is given")
    groups = checked_levels("groups", groups)
    return groups, places_among("by", by, groups)


def _people(grant: Grant, person: Any, x: Any, max_rows: int) -> tuple[People | None, Grant]:
    max_rows = checks.whole_number("max_rows", max_rows, most=MOST_ROWS_EACH)
    if x.ndim == 3 and x.shape[1] > MOST_ROWS_EACH:
        raise ValueError(f"x may have at most {MOST_ROWS_EACH} rows for each person")
    if person is None:
        return None, grant
    if is_traced((x, person if is_array(person) else None, grant.key)):
        raise TypeError(
            "person must be None under jit or vmap: pass x in the shape (people, rows, columns), "
            "padded with NaN"
        )
    ids = read_labels("person", person)
    if len(ids.codes) != len(x):
        raise ValueError("person must have one id for each row")
    return gather_people(grant, ids, max_rows)
