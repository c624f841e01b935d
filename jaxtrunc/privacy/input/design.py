"""From a frame to a regression's table, by a formula. Each row is made from its own cells alone."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtrunc.privacy.input import expressions, table
from jaxtrunc.privacy.input.formula import Factor, Formula, parse
from jaxtrunc.privacy.input.labels import Labels, read_labels

# The most levels that are found for one category, and the most features that they may make.
_MOST_LEVELS, _MOST_FEATURES = 50, 500


class Design(NamedTuple):
    """A formula, and the levels of its categories by the text of their factors. It is public."""

    formula: str
    levels: tuple[tuple[str, tuple[Any, ...]], ...]

    def names(self) -> tuple[str, ...]:
        """Of the features, as statsmodels gives them, and then of the response."""
        features = (":".join(name for name, _, _ in parts) for parts in self._features())
        return (*features, parse(self.formula).response.text)

    def flags(self) -> np.ndarray:
        """Which columns of the table are dummies, and so hold 0 or 1."""
        return np.array(
            [*(all(p is not None for *_, p in parts) for parts in self._features()), False]
        )

    def table(self, frame: Any, with_response: bool) -> np.ndarray:
        """A row with a gap, or with a label that is no level, is NaN there."""
        formula, levels = parse(self.formula), dict(self.levels)
        factors = formula.factors + [formula.response] * with_response
        cells = columns_of(
            frame, [name for f in factors for name in expressions.columns_in(f.node)]
        )
        rows, values = len(next(iter(cells.values()))), {}
        for factor in factors:
            if factor.text in levels:
                listed = [level for level in levels[factor.text] if level is not None]
                places = read_labels(factor.text, cells[factor.column or ""]).places_in(listed)
                values[factor.text] = np.where(places < 0, np.nan, places)
            else:
                read = {name: _numbers(cells[name]) for name in expressions.columns_in(factor.node)}
                values[factor.text] = expressions.values_of(factor.node, read, rows)

        def part(text: str, place: int | None) -> np.ndarray:
            return values[text] if place is None else (values[text] == place) + 0 * values[text]

        with np.errstate(all="ignore"):
            made = [math.prod(part(*each[1:]) for each in parts) for parts in self._features()]
        return np.stack(made + [values[formula.response.text]] if with_response else made, axis=1)

    def _features(self) -> list[tuple[tuple[str, str, int | None], ...]]:
        """Each as a product of parts: a name, a factor, and the place of a level if it has any."""
        terms, levels = parse(self.formula).terms, dict(self.levels)
        present: set[frozenset[str]] = {frozenset(f.text for f in term) for term in terms} | {
            frozenset()
        }

        def parts(factor: Factor, term: Sequence[Factor]) -> Sequence[tuple[str, str, int | None]]:
            if factor.text not in levels:
                return [(factor.text, factor.text, None)]
            # The first level is the reference, unless no other term stands for it.
            reduced = frozenset(f.text for f in term if f is not factor) in present
            if not reduced and sum(f.text in levels for f in term) > 1:
                raise ValueError("formula must have each category by itself too: write a*b for a:b")
            return [
                (
                    f"{factor.text}[{'T.' * reduced}{'(other)' if level is None else level}]",
                    factor.text,
                    i,
                )
                for i, level in enumerate(levels[factor.text])
            ][reduced:]

        def numbers_in(term: Sequence[Factor]) -> frozenset[str]:
            return frozenset(f.text for f in term if f.text not in levels)

        buckets = list(dict.fromkeys([frozenset(), *map(numbers_in, terms)]))
        ordered = sorted(terms, key=lambda term: (buckets.index(numbers_in(term)), len(term)))
        # The first factor varies fastest.
        return [
            product[::-1]
            for term in ordered
            for product in itertools.product(*(parts(factor, term) for factor in term[::-1]))
        ]


def categories_in(formula: Formula, frame: Any) -> tuple[dict[str, tuple], dict[str, Labels]]:
    """The categories whose levels are public, and the labels of the others, by declared dtypes."""
    cells = columns_of(frame, [factor.column for factor in formula.factors if factor.column])
    listed, unlisted = {}, {}
    for factor in (factor for factor in formula.factors if factor.column):
        column = cells[factor.column or ""]
        dtype = str(getattr(column, "dtype", "object")).lower()
        if factor.levels is not None or dtype.startswith("bool"):
            listed[factor.text] = factor.levels or (False, True)
        elif factor.is_category or not dtype.startswith(
            ("int", "uint", "float", "decimal", "null")
        ):
            unlisted[factor.text] = read_labels(factor.text, column)
    return listed, unlisted


def design_for(formula: str, listed: Mapping[str, tuple], found: Mapping[str, list[str]]) -> Design:
    """With the commonest of the levels that were `found`. How many those are raises nothing."""
    for most in range(_MOST_LEVELS, 1, -1):
        # With fewer than two, an empty level keeps a place for the coefficient.
        kept = {
            text: (*in_order(each[:most]), None, None)[: max(len(each[:most]), 2)]
            for text, each in found.items()
        }
        levels = {**listed, **kept}
        sizes = ([len(levels.get(f.text, "1")) for f in term] for term in parse(formula).terms)
        if sum(map(math.prod, sizes)) <= _MOST_FEATURES:
            break
    return Design(formula, tuple(levels.items()))


def columns_of(frame: Any, names: Sequence[str]) -> dict[str, Any]:
    """Those columns of a frame, or of a dict of columns."""
    named = (
        frame if isinstance(frame, Mapping) else {str(c.name): c for c in table.series_in(frame)}
    )
    if missing := [name for name in names if name not in named]:
        raise ValueError(f"x must be a data frame or a dict with a column {missing[0]!r}")
    if len({len(named[name]) for name in names}) > 1:
        raise ValueError("x must have columns of equal length")
    return {name: named[name] for name in names}


def in_order(labels: Sequence[str]) -> list[str]:
    """Numbers by their value, and then words."""

    def rank(label: str) -> tuple[float, str]:
        return (
            float(label) if label.removeprefix("-").replace(".", "", 1).isdecimal() else math.inf
        ), label

    return sorted(labels, key=rank)


def _numbers(column: Any) -> np.ndarray:
    if (
        isinstance(column, list | tuple)
        or getattr(getattr(column, "dtype", None), "kind", "") == "U"
    ):
        column = np.fromiter(column, object, len(column))
    values = np.asarray(table.as_table(column))
    if table.width_of(values) > 1:
        raise ValueError("x must have columns of single values")
    values = table.in_precision(values.ravel(), np.float64)
    return np.where(np.isfinite(values), values, np.nan)
