"""The ways in which `x` becomes numbers: as it is, for a loss, as codes of labels, or by a formula.

Each knows its width before it allocates anything, and may have labels that are yet to be found.
Once they are, `encoded` cannot fail.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxtrunc._core.labels import MOST_LISTED
from jaxtrunc.estimation.limits import MOST_BUILT_ENTRIES, require_room_for_formula
from jaxtrunc.privacy.input import design, expressions, levels
from jaxtrunc.privacy.input.column import Column, Kind
from jaxtrunc.privacy.input.containers import names_in, read_column
from jaxtrunc.privacy.input.formula import parse, with_columns
from jaxtrunc.privacy.input.labels import Labels
from jaxtrunc.privacy.input.row_parts import read_parts
from jaxtrunc.privacy.input.table import Role, Table, read_table
from jaxtrunc.privacy.input.two_words import RESPONSE, coded, words_of_response

Found = Mapping[str, list[str]]  # The common labels of each column that was `unlisted`.


class Encoded(NamedTuple):
    """The numbers, which are secret, and what they stand for."""

    family: Any
    x: Any
    binary: np.ndarray
    names: tuple[str, ...] | None
    made_by: design.Design | None = None


class Encoding(Protocol):
    """What they share."""

    table: Table  # As it came, for pairing other columns with.
    unlisted: dict[str, Labels]

    def binary(self, units: int) -> np.ndarray:
        """An entry for each column, at the fewest. Raises if there are too many for those rows."""

    def encoded(self, found: Found) -> Encoded:
        """With the labels that were found."""


def encoding_for(
    family: Any, x: Any, formula: str | None, offset: Any, of_people: bool, keys: Collection[Any]
) -> Encoding:
    """From those arguments of `fit`. The `keys` are the names of its groups and people."""
    if offset is not None and not family.takes_offset:
        raise ValueError("offset must be None, except for a regression of counts")
    if formula is not None:
        if not family.has_response:
            raise ValueError("formula must be None, except for a regression")
        return _ByFormula(family, x, with_columns(formula, names_in(x), keys), offset)
    if family.has_levels:
        return _Codes(family, x, of_people)
    if family.is_loss:
        return _ForLoss(family, x, of_people)
    return _AsItIs(family, read_table(x, family.has_response, offset, of_people))


class _AsItIs:
    def __init__(self, family: Any, table: Table) -> None:
        table.require_numbers()
        self._family, self.table = family, table
        self.unlisted = words_of_response(family, table.get(Role.RESPONSE))

    def binary(self, units: int) -> np.ndarray:
        return self.table.binary()

    def encoded(self, found: Found) -> Encoded:
        table = self.table
        if found:
            table = table.having(Role.RESPONSE, coded(table.columns[Role.RESPONSE][0], found))
        return Encoded(self._family, table.numbers(), table.binary(), table.names())


class _ForLoss:
    def __init__(self, family: Any, x: Any, of_people: bool) -> None:
        self.table, layout = read_parts(x, of_people)
        self.table.require_numbers()
        self._family = family.for_rows(layout)
        self.unlisted: dict[str, Labels] = {}

    def binary(self, units: int) -> np.ndarray:
        return self.table.binary()

    def encoded(self, found: Found) -> Encoded:
        return Encoded(self._family, self.table.numbers(), self.table.binary(), None)


class _Codes:
    def __init__(self, family: Any, x: Any, of_people: bool) -> None:
        self._family, self._column = family, read_column("x", x)
        shape, is_listed = self._column.cells.shape, family.levels is not None
        is_of_people = of_people and is_listed and shape[2:] == (1,) and shape[1] > 0
        if shape[1:] not in ((), (1,)) and not is_of_people:
            raise ValueError("x must be one column of labels")
        self.table = Table({Role.FEATURE: [self._column]})
        self.unlisted = {} if is_listed else {"x": self._column.labels("x")}

    def binary(self, units: int) -> np.ndarray:
        return np.zeros(1, bool)

    def encoded(self, found: Found) -> Encoded:
        family = self._family
        if found:
            family = family.with_levels([*found["x"][:MOST_LISTED], None])
            codes = self.unlisted["x"].codes_among(family.levels)
        else:
            codes = levels.codes_among("x", self._column, family.levels)
        return Encoded(family, levels.as_numbers(codes), np.zeros(1, bool), self.table.names())


class _ByFormula:
    def __init__(self, family: Any, frame: Any, text: str, offset: Any) -> None:
        self._family, self._text, formula = family, text, parse(text)
        if family.has_curve and not formula.has_intercept:
            raise ValueError("formula must keep its intercept, which stands for the baseline")
        self._columns = design.columns_for([*formula.factors, formula.response], frame)
        self.table = Table({Role.FEATURE: [*self._columns.values()]}).having(Role.OFFSET, offset)
        self._listed, self.unlisted = design.categories_in(formula, self._columns)
        response = expressions.values_of(formula.response.node, self._columns)
        self._others = {Role.RESPONSE: [Column(Kind.NUMBER, response)]}
        self._response = self._columns.get(formula.response.column or "")
        self._categories = list(self.unlisted)
        self.unlisted |= words_of_response(family, self._response)
        if (given := self.table.get(Role.OFFSET)) is not None:
            given.require_numbers("offset")
            self._others[Role.OFFSET] = [given]
        self._most_features = design.MOST_FOUND_FEATURES

    def binary(self, units: int) -> np.ndarray:
        least = self._design({text: [] for text in self._categories})
        require_room_for_formula(units, least.width())
        self._most_features = min(self._most_features, MOST_BUILT_ENTRIES // max(units, 1))
        return self._binary(least)

    def encoded(self, found: Found) -> Encoded:
        made = self._design({text: found[text] for text in self._categories})
        features = Column(Kind.NUMBER, made.features(self._columns), is_array=True)
        others, names = self._others, made.names()
        if self._response is not None and RESPONSE in found:
            response = coded(self._response, found)
            others, names = others | {Role.RESPONSE: [response]}, (*names[:-1], response.name or "")
        x = Table({Role.FEATURE: [features], **others}).numbers()
        return Encoded(self._family, x, self._binary(made), names, made)

    def _design(self, found: Found) -> design.Design:
        return design.design_for(self._text, self._listed, found, self._most_features)

    def _binary(self, made: design.Design) -> np.ndarray:
        return np.append(made.flags(), np.zeros(len(self._others), bool))
