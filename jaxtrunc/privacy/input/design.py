"""From a frame to a regression's table, by a formula. Each row is made from its own cells alone."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtrunc.privacy.input import expressions, levels, lists
from jaxtrunc.privacy.input.column import Column, Kind
from jaxtrunc.privacy.input.containers import read_named
from jaxtrunc.privacy.input.formula import Factor, Formula, parse
from jaxtrunc.privacy.input.labels import Labels

# The most levels that are found for one category, and the most features that they may make.
_MOST_LEVELS, MOST_FOUND_FEATURES = 50, 500

Term = Sequence[Factor]
Part = tuple[str, str, int | None]  # A name, a factor, and the code of a level if it has any.


class Design(NamedTuple):
    """A formula, and the levels of its categories by the text of their factors. It is public."""

    formula: str
    levels: tuple[tuple[str, tuple[Any, ...]], ...]

    def width(self) -> int:
        """The number of features, found without listing them."""
        return sum(math.prod(map(len, factors)) for factors in self._terms())

    def names(self) -> tuple[str, ...]:
        """Of the features, as statsmodels gives them, and then of the response."""
        features = (":".join(name for name, _, _ in parts) for parts in self._features())
        return (*features, parse(self.formula).response.text)

    def flags(self) -> np.ndarray:
        """Which features are dummies, and so hold 0 or 1."""
        return np.array([all(p is not None for *_, p in parts) for parts in self._features()])

    def features(self, columns: Mapping[str, Column]) -> np.ndarray:
        """A row with a missing value, or with a label that is no level, is NaN there."""
        listed, values = dict(self.levels), {}
        for factor in parse(self.formula).factors:
            if factor.text in listed:
                known = [level for level in listed[factor.text] if level is not None]
                codes = levels.by_label(factor.text, columns[factor.column or ""], known)
                values[factor.text] = levels.as_numbers(codes)
            else:
                values[factor.text] = expressions.values_of(factor.node, columns)

        def part(text: str, code: int | None) -> np.ndarray:
            return values[text] if code is None else (values[text] == code) + 0 * values[text]

        made = np.empty((len(next(iter(values.values()))), self.width()))
        with np.errstate(all="ignore"):
            for place, parts in enumerate(self._features()):
                made[:, place] = math.prod(part(*each[1:]) for each in parts)
        return made

    def _features(self) -> list[tuple[Part, ...]]:
        """Each as a product of parts. The first factor varies fastest."""
        return [each[::-1] for term in self._terms() for each in itertools.product(*term[::-1])]

    def _terms(self) -> list[list[Sequence[Part]]]:
        """In the order of statsmodels, the parts of each factor of each term."""
        terms, listed = parse(self.formula).terms, dict(self.levels)
        present = {frozenset(f.text for f in term) for term in (*terms, ())}
        dummies = {
            (text, reduced): [
                (f"{text}[{'T.' * reduced}{'(other)' if level is None else level}]", text, code)
                for code, level in enumerate(own)
            ][reduced:]
            for text, own in listed.items()
            for reduced in (False, True)
        }

        def parts(factor: Factor, term: Term) -> Sequence[Part]:
            if factor.text not in listed:
                return [(factor.text, factor.text, None)]
            # The first level is the reference, unless no other term stands for it.
            reduced = frozenset(f.text for f in term if f is not factor) in present
            if not reduced and sum(f.text in listed for f in term) > 1:
                raise ValueError("formula must have each category by itself too: write a*b for a:b")
            return dummies[factor.text, reduced]

        def numbers_in(term: Term) -> frozenset[str]:
            return frozenset(f.text for f in term if f.text not in listed)

        buckets = dict.fromkeys([frozenset(), *map(numbers_in, terms)])
        ranks = {numbers: rank for rank, numbers in enumerate(buckets)}
        ordered = sorted(terms, key=lambda term: (ranks[numbers_in(term)], len(term)))
        return [[parts(factor, term) for factor in term] for term in ordered]


def columns_for(factors: Sequence[Factor], frame: Any) -> dict[str, Column]:
    """Those that the `factors` read, from a frame or a dict."""
    names = (name for factor in factors for name in expressions.columns_in(factor.node))
    return read_named("x", frame, list(dict.fromkeys(names)))


def categories_in(
    formula: Formula, columns: Mapping[str, Column]
) -> tuple[dict[str, tuple], dict[str, Labels]]:
    """The categories whose levels are public, and the labels of the others.

    Raises if any other factor reads a column that cannot hold numbers.
    """
    listed, unlisted = {}, {}
    for factor in formula.factors:
        kind = _kind_of(columns[factor.column]) if factor.column else Kind.NUMBER
        if factor.levels is not None or kind == Kind.BINARY:
            listed[factor.text] = factor.levels or (False, True)
        elif factor.is_category or kind != Kind.NUMBER:
            unlisted[factor.text] = columns[factor.column or ""].labels(factor.text)
        else:
            for name in expressions.columns_in(factor.node):
                columns[name].require_numbers("x")
    return listed, unlisted


def design_for(
    formula: str,
    listed: Mapping[str, tuple],
    found: Mapping[str, list[str]],
    most_features: int = MOST_FOUND_FEATURES,
) -> Design:
    """With the commonest of the levels that were `found`. How many those are raises nothing."""
    for most in range(_MOST_LEVELS, 1, -1):
        # With fewer than two, an empty level keeps a place for the coefficient.
        kept = {
            text: (*in_order(each[:most]), None, None)[: max(len(each[:most]), 2)]
            for text, each in found.items()
        }
        every = {**listed, **kept}
        sizes = ([len(every.get(f.text, "1")) for f in term] for term in parse(formula).terms)
        if sum(map(math.prod, sizes)) <= most_features:
            break
    return Design(formula, tuple(every.items()))


def in_order(labels: Sequence[str]) -> list[str]:
    """Numbers by their value, and then words."""

    def rank(label: str) -> tuple[float, str]:
        return (
            float(label) if label.removeprefix("-").replace(".", "", 1).isdecimal() else math.inf
        ), label

    return sorted(labels, key=rank)


def _kind_of(column: Column) -> Kind:
    return lists.usual_kind(column.cells) if column.kind == Kind.UNDECLARED else column.kind
