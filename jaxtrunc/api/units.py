"""Whose the rows are, which of them are kept, and in which group each is."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtrunc._core import checks
from jaxtrunc._core.devices import row_by_row, row_sharding
from jaxtrunc._core.labels import checked_levels
from jaxtrunc._core.tracing import is_traced, is_transforming
from jaxtrunc.api.holding import Held, Matrix
from jaxtrunc.estimation import limits
from jaxtrunc.estimation.problem import Problem
from jaxtrunc.methods.memberships import Limit, best_limit
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.input import design, levels
from jaxtrunc.privacy.input.column import Column
from jaxtrunc.privacy.input.conditions import is_met
from jaxtrunc.privacy.input.labels import Labels, crossed
from jaxtrunc.privacy.input.people import People, gather_people
from jaxtrunc.privacy.input.side_columns import with_side_columns
from jaxtrunc.privacy.input.table import Role, Table
from jaxtrunc.privacy.queries.discovery import common_labels

# Groups that are yet to be found are taken to be so many, and a condition to keep one of them.
_USUAL_GROUPS = 4


class Units(NamedTuple):
    """The checked arguments. What is `held` and the `ids` are secret."""

    held: Held
    ids: Labels | None
    groups: tuple[Any, ...] | None  # If they are listed.
    shape: tuple[int, ...]  # The number of rows, or that of people and the most rows of each.
    max_groups: int | None

    @property
    def by(self) -> Sequence[Column]:
        """The keys."""
        return self.held.table.columns.get(Role.GROUP, ())

    @property
    def has_condition(self) -> bool:
        """Whether `where` was given."""
        return Role.CONDITION in self.held.table.columns

    @property
    def in_a_group(self) -> float:
        """About how many rows or people, from public values alone."""
        groups = 1 if not self.by else _USUAL_GROUPS if self.groups is None else len(self.groups)
        return self.shape[0] / groups / (_USUAL_GROUPS if self.has_condition else 1)

    def require_room(self, problem: Problem, columns: int) -> None:
        """Raise if the fit would be too large."""
        each = [max(rows, self.max_groups or 1) for rows in self.shape[1:]]
        limits.require_room(problem, (self.shape[0], *each), columns, bool(self.by), self.groups)


class Found(NamedTuple):
    """The common labels, and where the rows go. The `units` and the `people` are secret."""

    units: Units
    shown: list[list[str]]
    groups: tuple[Any, ...] | None
    people: People | None = None
    limit: Limit | None = None  # On a person's groups.

    @property
    def batch(self) -> int | None:
        """The number of fits, if the last column holds codes. A condition alone makes one."""
        return len(self.groups) if self.groups else 1 if self.units.has_condition else None

    def matrix(self, numbers: Matrix, by_cell: bool) -> Any:
        """The `numbers` with their side columns and codes: an array, a `Stream` or people."""

        def of_table(table: Table) -> Any:
            x = numbers(table)
            if len(table.rows) > 1 and (condition := table.get(Role.CONDITION)):
                x = row_by_row(_without_rows, (x, is_met(condition)))
            return with_side_columns(x, table, self.codes(table))

        x = self.units.held.as_matrix(of_table, self.batch is not None)
        if self.people is None:
            return x
        most_rows = max(self.units.shape[1] // self.people.most_groups, 1)
        capping = self.limit.capping if self.limit else 0.0
        return self.people.table(np.asarray(x), most_rows, by_cell, capping)

    def codes(self, table: Table) -> Any:
        """Each row's place in the batch, or -1. In an array of people, each person's."""
        by, kept = table.columns.get(Role.GROUP), _kept(table)
        if self.groups is None or by is None:
            return None if kept is None else row_by_row(lambda xp, k: xp.where(k, 0, -1), kept)
        if self.units.groups is not None:
            codes = levels.crossed_codes_among("by", by, self.groups).reshape(-1)
        else:
            known = [group for group in self.groups if group is not None]
            codes = _labels_of(by).codes_among(known)
        if kept is None:
            return codes
        return row_by_row(lambda xp, both: xp.where(both[0], both[1], -1), (kept, codes))


def checked_units(held: Held, grant: Grant, groups: Any, max_rows: Any, max_groups: Any) -> Units:
    """From a table with its roles, and the arguments of those names."""
    table = held.table
    keys, ids = len(table.columns.get(Role.GROUP, ())), _ids(table, grant)
    if groups is not None:
        if not keys:
            raise ValueError("groups must be None unless by is given")
        groups = checked_levels("groups", groups, may_cross=True)
        if (len(groups[0]) if isinstance(groups[0], tuple) else 1) != keys:
            raise ValueError(f"groups must each have a label for the {keys} column(s) of by")
    if max_groups is not None:
        if ids is None or not keys:
            raise ValueError("max_groups must be None unless by and person are given")
        max_groups = checks.whole_number("max_groups", max_groups, most=limits.MOST_ROWS_EACH)
    max_rows = checks.whole_number("max_rows", max_rows, most=limits.MOST_ROWS_EACH)
    shape = (held.count, *table.rows[1:]) if ids is None else (len(ids.texts), max_rows)
    return Units(held, ids, groups, shape, max_groups)


def find_labels(
    grant: Grant, units: Units, unlisted: list[Labels], norm: int, most_share: float
) -> tuple[Found, Grant]:
    """Those of the `unlisted` columns, and the groups if they are not listed, in one query.

    A row that fails the condition has no label, which is as if it were missing.
    """
    table, groups = units.held.table, units.groups
    people, grant = (None, grant) if units.ids is None else gather_people(grant, units.ids)
    of_groups = [_labels_of(units.by)] if units.by and groups is None else []
    shown: list[list[Any]] = []
    if columns := [*unlisted, *of_groups]:
        if is_traced(kept := _kept(table)):
            raise TypeError("labels must be listed under jit or vmap, where they cannot be found")
        columns = [each.only(None if kept is None else np.asarray(kept)) for each in columns]
        columns = [people.one_label_each(each) for each in columns] if people else columns
        part = 1 / _USUAL_GROUPS if units.has_condition else 1
        shown, grant = common_labels(grant, columns, norm, most_share, part)
    if of_groups:
        # With none, one empty group still records what the fit cost.
        groups = tuple(design.in_order(shown.pop()[: limits.MOST_FOUND_GROUPS])) or (None,)
    return Found(units, shown, groups, people), grant


def place_people(grant: Grant, found: Found, columns: int, norm: int) -> tuple[Found, Grant]:
    """Each in their groups, up to a limit that is chosen for that many `columns` unless given."""
    if (people := found.people) is None or (batch := found.batch) is None:
        return found, grant
    codes, given = np.asarray(found.codes(found.units.held.table)), found.units.max_groups
    limit = Limit(min(given or 1, batch))
    if given is None and batch > 1 and not (is_transforming() or is_traced(grant)):
        most = min(batch, limits.most_entries_each(people.size, columns))
        limit, grant = best_limit(grant, people, codes, (batch, columns), most, norm)
    people, grant = people.in_groups(grant, codes, limit.most)
    return found._replace(people=people, limit=limit if found.units.by else None), grant


def _labels_of(by: Sequence[Column]) -> Labels:
    return crossed([each.labels("by") for each in by])


def _kept(table: Table) -> Any:
    """Whether each row meets the condition. In an array of people, whether any of theirs does."""
    if (condition := table.get(Role.CONDITION)) is None:
        return None
    return row_by_row(lambda xp, met: xp.any(met, tuple(range(1, met.ndim))), is_met(condition))


def _without_rows(xp: Any, both: tuple[Any, Any]) -> Any:
    x, is_kept = both
    return xp.where(is_kept.reshape(*x.shape[:2], 1), x, np.nan)


def _ids(table: Table, grant: Grant) -> Labels | None:
    if (person := table.get(Role.PERSON)) is None:
        return None
    cells = [column.cells for own in table.columns.values() for column in own]
    if is_traced((cells, grant.key)):
        raise TypeError(
            "person must be None under jit or vmap: pass x in the shape (people, rows, columns), "
            "padded with NaN"
        )
    if any(map(row_sharding, cells)):
        raise ValueError("person must be None for rows that are sharded")
    return person.ids("person")
