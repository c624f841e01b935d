"""The encodings of `x` as numbers: numeric columns, a loss's arrays, integer codes, or a formula.

Each encoding knows its least width before it allocates anything, and may have labels that are yet
to be found (partition selection). Once they are found nothing can raise, and each row is encoded
from its own cells, in the same way in every chunk.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxtrunc._core.labels import MOST_LISTED
from jaxtrunc.api.roles import Roles
from jaxtrunc.estimation.limits import MOST_BUILT_ENTRIES, require_capacity_for_formula
from jaxtrunc.privacy.input import design, expressions, levels
from jaxtrunc.privacy.input.column import Column, Kind
from jaxtrunc.privacy.input.containers import names_in, read_column, read_keys
from jaxtrunc.privacy.input.formula import parse, with_columns
from jaxtrunc.privacy.input.labels import Labels, crossed
from jaxtrunc.privacy.input.row_parts import read_parts
from jaxtrunc.privacy.input.table import Role, Table, read_table
from jaxtrunc.privacy.input.two_words import coded, two_words, words_of_response

Found = Mapping[str, list[str]]  # The common labels of each column that was `unlisted`.


class Encoded(NamedTuple):
    """The function that converts a table to numbers, and what its output columns stand for."""

    family: Any
    numbers: Callable[[Table], Any]
    binary: np.ndarray
    names: tuple[str, ...] | None
    made_by: design.Design | None = None


class Encoding(Protocol):
    """The interface of an encoding. A `table` is all the rows that were `read`, or a sample."""

    family: Any  # Once `x` is read, a loss knows the layout of its rows.

    def read(self, x: Any, offset: Any) -> Table:
        """The columns that this encoding needs from `x`, or from one chunk."""

    def unlisted(self, table: Table) -> dict[str, Labels]:
        """The columns whose labels were not listed, and so must be found privately."""

    def binary(self, table: Table, units: int) -> np.ndarray:
        """Whether each output column is binary, for the fewest columns that there can be.

        Raises if those are too many for `units` rows or people.
        """

    def encoded(self, table: Table, found: Found) -> Encoded:
        """The finished encoding, given the labels that were `found`."""


def encoding_for(family: Any, x: Any, formula: str | None, roles: Roles) -> Encoding:
    """The encoding that these arguments of `fit` call for."""
    if roles.offset is not None and not family.takes_offset:
        raise ValueError("offset must be None, except for a regression of counts")
    if formula is not None:
        if not family.has_response:
            raise ValueError("formula must be None, except for a regression")
        return _ByFormula(family, with_columns(formula, names_in(x), roles.column_names()))
    of_people = roles.person is None
    if family.has_levels:
        return _IntegerCodes(family, of_people)
    return _ForLoss(family, of_people) if family.is_loss else _Numeric(family, of_people)


class _Numeric:
    def __init__(self, family: Any, of_people: bool) -> None:
        self.family, self._of_people = family, of_people

    def read(self, x: Any, offset: Any) -> Table:
        table = read_table(x, self.family.has_response, offset, self._of_people)
        table.require_numbers()
        return table

    def unlisted(self, table: Table) -> dict[str, Labels]:
        return words_of_response(self.family, table.get(Role.RESPONSE))

    def binary(self, table: Table, units: int) -> np.ndarray:
        return table.binary()

    def encoded(self, table: Table, found: Found) -> Encoded:
        words = two_words(found)

        def numeric(table: Table) -> Table:
            if words is None:
                return table
            return table.having(Role.RESPONSE, coded(table.columns[Role.RESPONSE][0], words))

        shown = numeric(table)
        return Encoded(self.family, lambda t: numeric(t).numbers(), shown.binary(), shown.names())


class _ForLoss(_Numeric):
    def read(self, x: Any, offset: Any) -> Table:
        table, layout = read_parts(x, self._of_people)
        self.family = self.family.for_rows(layout)
        table.require_numbers()
        return table

    def encoded(self, table: Table, found: Found) -> Encoded:
        return Encoded(self.family, Table.numbers, table.binary(), None)


class _IntegerCodes(_Numeric):
    def read(self, x: Any, offset: Any) -> Table:
        listed, crosses = self.family.levels, self.family.gives_counts
        columns = read_keys("x", x) if crosses else [read_column("x", x)]
        shape = columns[0].cells.shape
        is_of_people = self._of_people and listed is not None and shape[2:] == (1,) and shape[1] > 0
        if shape[1:] not in ((), (1,)) and not is_of_people:
            raise ValueError(f"x must be one column of labels{', or up to four' * crosses}")
        if listed is not None and len(columns) != self.family.keys:
            raise ValueError(f"levels must each have a label for the {len(columns)} column(s) of x")
        return Table({Role.FEATURE: columns})

    def unlisted(self, table: Table) -> dict[str, Labels]:
        columns = table.columns[Role.FEATURE] if self.family.levels is None else ()
        return {str(place): column.labels("x") for place, column in enumerate(columns)}

    def binary(self, table: Table, units: int) -> np.ndarray:
        return np.zeros(1, bool)

    def encoded(self, table: Table, found: Found) -> Encoded:
        family, pooled = self.family, (None,) * len(found) if len(found) > 1 else None
        if found:
            cells = _cells([*found.values()]) if family.gives_counts else found["0"][:MOST_LISTED]
            family = family.with_levels([*cells, pooled])

        def numbers(table: Table) -> Any:
            columns = table.columns[Role.FEATURE]
            if not found:
                return levels.as_numbers(levels.crossed_codes_among("x", columns, family.levels))
            labels = crossed([column.labels("x") for column in columns])
            return levels.as_numbers(labels.codes_among([*family.levels[:-1], None]))

        return Encoded(family, numbers, np.zeros(1, bool), table.names())


def _cells(found: Sequence[list[str]]) -> list[Any]:
    """Every combination of the columns' labels. If there are too many, the rarest labels go."""
    kept = [each[:MOST_LISTED] for each in found]
    while math.prod(map(len, kept)) > MOST_LISTED:
        max(kept, key=len).pop()
    ordered = [design.in_order(each) for each in kept]
    return ordered[0] if len(ordered) == 1 else [*itertools.product(*ordered)]


class _ByFormula:
    def __init__(self, family: Any, text: str) -> None:
        self.family, self._text, self._formula = family, text, parse(text)
        if family.has_curve and not self._formula.has_intercept:
            raise ValueError("formula must keep its intercept, which stands for the baseline")
        self._most_features = design.MOST_FOUND_FEATURES

    def read(self, x: Any, offset: Any) -> Table:
        columns = design.columns_for([*self._formula.factors, self._formula.response], x)
        table = Table({Role.FEATURE: [*columns.values()]}).having(Role.OFFSET, offset)
        for name in expressions.reads(self._formula.response.node).numbers:
            columns[name].require_numbers("x")
        if (given := table.get(Role.OFFSET)) is not None:
            given.require_numbers("offset")
        return table

    def unlisted(self, table: Table) -> dict[str, Labels]:
        columns = _by_name(table)
        self._listed, unlisted = design.categories_in(self._formula, columns)
        self._categories = list(unlisted)
        response = columns.get(self._formula.response.column or "")
        return unlisted | words_of_response(self.family, response)

    def binary(self, table: Table, units: int) -> np.ndarray:
        least = self._design({text: [] for text in self._categories})
        require_capacity_for_formula(units, least.width())
        self._most_features = min(self._most_features, MOST_BUILT_ENTRIES // max(units, 1))
        return self._binary(table, least)

    def encoded(self, table: Table, found: Found) -> Encoded:
        made = self._design({text: found[text] for text in self._categories})
        words, factor, names = two_words(found), self._formula.response, made.names()

        def response(table: Table) -> Column:
            if words is not None:
                return coded(_by_name(table)[factor.column or ""], words)
            return Column(
                Kind.NUMBER, expressions.values_of(factor.node, _by_name(table)), is_array=True
            )

        def numbers(table: Table) -> Any:
            features = Column(Kind.NUMBER, made.features(_by_name(table)), is_array=True)
            others = {
                Role.RESPONSE: [response(table)],
                Role.OFFSET: table.columns.get(Role.OFFSET, ()),
            }
            return Table({Role.FEATURE: [features], **others}).numbers()

        names = names if words is None else (*names[:-1], response(table).name or "")
        return Encoded(self.family, numbers, self._binary(table, made), names, made)

    def _design(self, found: Found) -> design.Design:
        return design.design_for(self._text, self._listed, found, self._most_features)

    def _binary(self, table: Table, made: design.Design) -> np.ndarray:
        return np.append(made.known_binary(), np.zeros(1 + (Role.OFFSET in table.columns), bool))


def _by_name(table: Table) -> dict[str, Column]:
    return {column.name or "": column for column in table.columns[Role.FEATURE]}
