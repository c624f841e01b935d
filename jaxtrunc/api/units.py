"""Privacy units and groups: each row's person, whether it meets the condition, and its group."""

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

# Before any query, unlisted groups are assumed to be this many, and a condition to keep one row
# in this many.
_USUAL_GROUPS = 4


class Units(NamedTuple):
    """The checked arguments about people and groups. `held` and `ids` are secret."""

    held: Held
    ids: Labels | None
    groups: tuple[Any, ...] | None  # `None` unless the caller listed them.
    shape: tuple[int, ...]  # (rows,), or (people, most rows of one person).
    max_groups: int | None

    @property
    def by(self) -> Sequence[Column]:
        """The columns of the argument `by`."""
        return self.held.table.columns.get(Role.GROUP, ())

    @property
    def unit(self) -> str:
        """What is protected: a row or a person."""
        return "person" if len(self.shape) > 1 else "row"

    @property
    def has_condition(self) -> bool:
        """Whether `where` was given."""
        return Role.CONDITION in self.held.table.columns

    @property
    def guessed_group_size(self) -> float:
        """A guess at the number of rows or people in one group, from public values alone."""
        groups = 1 if not self.by else _USUAL_GROUPS if self.groups is None else len(self.groups)
        return self.shape[0] / groups / (_USUAL_GROUPS if self.has_condition else 1)

    def require_capacity(self, problem: Problem, columns: int) -> None:
        """Raise if the fit would exceed the size limits."""
        each = [max(rows, self.max_groups or 1) for rows in self.shape[1:]]
        limits.require_capacity(
            problem, (self.shape[0], *each), columns, bool(self.by), self.groups
        )


class Found(NamedTuple):
    """The labels and groups that were found, and each person's rows.

    `units` and `people` are secret.
    """

    units: Units
    labels: list[list[str]]
    groups: tuple[Any, ...] | None
    people: People | None = None
    limit: Limit | None = None  # On the number of groups that one person is in.

    @property
    def batch(self) -> int | None:
        """The number of fits in the batch: one per group, or one for a condition without `by`.

        If it is `None`, the table has no last column of group codes.
        """
        return len(self.groups) if self.groups else 1 if self.units.has_condition else None

    @property
    def sets_shapes(self) -> bool:
        """Whether a program's shapes may follow what was found, and so must not reach the disk."""
        is_chosen = self.limit is not None and self.units.max_groups is None
        return bool(self.labels) or self.groups != self.units.groups or is_chosen

    def matrix(self, numbers: Matrix, by_cell: bool) -> Any:
        """The table to fit: the `numbers`, with any weights, entries, events and group codes.

        It is an array, a `Stream`, or with `person` a `RaggedTable`.
        """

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
        """Each row's group as an integer code, or -1 for none. An array of people has one each."""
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
    """Check `groups`, `max_rows` and `max_groups` against the table and its roles."""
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
    """Find the labels of the `unlisted` columns, and any unlisted groups, in one query.

    This is partition selection. A row that fails the condition counts as having no label, and each
    person contributes at most one label to each column.
    """
    table, groups = units.held.table, units.groups
    people, grant = (None, grant) if units.ids is None else gather_people(grant, units.ids)
    of_groups = [_labels_of(units.by)] if units.by and groups is None else []
    labels: list[list[Any]] = []
    if columns := [*unlisted, *of_groups]:
        if is_traced(kept := _kept(table)):
            raise TypeError("labels must be listed under jit or vmap, where they cannot be found")
        columns = [each.only(None if kept is None else np.asarray(kept)) for each in columns]
        columns = [people.one_label_each(each) for each in columns] if people else columns
        part = 1 / _USUAL_GROUPS if units.has_condition else 1
        labels, grant = common_labels(grant, columns, norm, most_share, part)
    if of_groups:
        # If no group is found, one empty group still records what the fit cost.
        groups = tuple(design.in_order(labels.pop()[: limits.MOST_FOUND_GROUPS])) or (None,)
    return Found(units, labels, groups, people), grant


def assign_groups(grant: Grant, found: Found, columns: int, norm: int) -> tuple[Found, Grant]:
    """Assign each person to their groups, up to `max_groups`.

    If that limit was not given, it is chosen privately, for a fit of that many `columns`.
    """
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
