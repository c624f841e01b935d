"""A classifier's response of two words, such as alive and died. They are found as levels are."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtrunc.privacy.input import cells, design
from jaxtrunc.privacy.input.column import Column, Kind
from jaxtrunc.privacy.input.labels import Labels
from jaxtrunc.privacy.input.table import Role, read_table

RESPONSE = "~"  # Its key among the columns whose labels are looked for. No factor has this text.


def has_words(family: Any, x: Any) -> bool:
    """Whether a fit of the table `x` would look for them. Only its layout decides."""
    if not getattr(family, "is_classifier", False):
        return False
    return _is_text(read_table(x, has_response=True, of_people=True).get(Role.RESPONSE))


def words_of_response(family: Any, response: Column | None) -> dict[str, Labels]:
    """The labels to look for, if the response of a classifier is a column of text."""
    if response is None or not (getattr(family, "is_classifier", False) and _is_text(response)):
        return {}
    return {RESPONSE: response.labels("the response")}


def two_words(found: Mapping[str, list[str]]) -> list[str] | None:
    """Those for zero and for one. If any other labels are the common ones, cells are numbers."""
    labels = design.in_order(found.get(RESPONSE, ()))
    if len(labels) != 2 or any(map(math.isfinite, cells.numbers(cells.objects(labels)))):
        return None
    return labels


def coded(response: Column, words: list[str]) -> Column:
    """One for the later of the two `words`, which its name then shows, and zero for the other."""
    codes = response.labels("the response").codes_among(words)
    name = f"{response.name or 'response'}[{words[1]}]"
    return Column(Kind.NUMBER, np.where(codes < 0, np.nan, codes), name=name, index=response.index)


def _is_text(column: Column | None) -> bool:
    return column is not None and column.cells.ndim == 1 and design.kind_of(column) == Kind.TEXT
