"""One cell of a container as a number. Whatever cannot be read is missing, and nothing raises.

A loader turns a whole column into text for one odd cell. The other cells must then still be read as
they would have been, or that one row would decide the fate of them all.
"""

import math
import re
import unicodedata
from typing import Any

import numpy as np

_FLAGS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_LONGEST_NUMBER = 400  # Room for every digit of the largest float.
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?:{mark}\d*)?"
_WITH_POINT = re.compile(_GROUPED.format(group="[,' ]", mark=r"\."))
_WITH_COMMA = re.compile(_GROUPED.format(group="[.' ]", mark=",") + r"|[+-]?\d*,\d+(?:e[+-]?\d+)?")


def numbers(cells: np.ndarray) -> np.ndarray:
    """An array of objects or text, as float64."""
    return np.fromiter(map(_number, np.asarray(cells).flat), np.float64).reshape(cells.shape)


def _number(cell: Any) -> float:
    if isinstance(cell, np.timedelta64 | np.datetime64):  # Their unit is not the column's.
        return math.nan
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return _spelled(cell) if isinstance(cell, str) and len(cell) < _LONGEST_NUMBER else math.nan


def _spelled(cell: str) -> float:
    text = unicodedata.normalize("NFKC", cell).strip().lower().replace("−", "-")
    point, comma = _WITH_POINT.fullmatch(text), _WITH_COMMA.fullmatch(text)
    if point and comma and "," in text:  # Like 1,234, which has no safe reading.
        return math.nan
    if point:
        return float(re.sub("[,' ]", "", text))
    if comma:
        return float(re.sub("[.' ]", "", text).replace(",", "."))
    return _FLAGS.get(text, math.nan)
