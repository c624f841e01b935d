"""Labels as integer codes. Each cell is read by itself, and nothing raises."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtrunc._core.checks import is_real
from jaxtrunc._core.labels import key_of
from jaxtrunc.privacy.input import cells


class Labels(NamedTuple):
    """A column of labels. Both fields are as secret as the rows."""

    codes: np.ndarray  # Each row's index in `texts`, or -1 if its label is missing.
    texts: list[Any]  # Tuples for crossed columns. Each occurs in a row, until `only` drops rows.

    def codes_among(self, levels: Sequence[Any]) -> np.ndarray:
        """Each row's integer code among the public `levels`, or -1. `None` takes all the rest."""
        places = {key_of(level): place for place, level in enumerate(levels)}
        found = [places.get(text, places.get(None, -1)) for text in self.texts]
        return np.array([*found, -1], np.int32)[self.codes]

    def decoded(self) -> np.ndarray:
        """Each row's text, or `None`."""
        return cells.objects([*self.texts, None])[self.codes]

    def only(self, kept: np.ndarray | None) -> "Labels":
        """The same column, with missing labels in the rows that are not `kept`."""
        return self if kept is None else self._replace(codes=np.where(kept, self.codes, -1))

    def recoded(self, codes: np.ndarray) -> "Labels":
        """Another column with these `codes`, and only the texts that they use."""
        used, places = np.unique(np.append(codes, -1), return_inverse=True)
        return Labels(places[:-1] - 1, [self.texts[code] for code in used[1:]])


def crossed(columns: Sequence[Labels]) -> Labels:
    """Each row's labels as a tuple, which is missing if any of them is. One column stays itself."""
    if len(columns) == 1:
        return columns[0]
    is_whole = np.all([each.codes >= 0 for each in columns], axis=0)
    own = [each.codes[is_whole] for each in columns]
    places = np.zeros(len(own[0]), np.int64)
    for each, codes in zip(columns, own, strict=True):
        places = _distinct(places * len(each.texts) + codes)[1].astype(np.int64)
    examples = np.zeros(places.max(initial=-1) + 1, np.int64)
    examples[places] = np.arange(len(places))
    found = np.full(len(is_whole), -1, np.int32)
    found[is_whole] = places
    texts = ([c.texts[i] for i in codes[examples]] for c, codes in zip(columns, own, strict=True))
    return Labels(found, list(zip(*texts, strict=True)))


def factorized(
    column: np.ndarray, missing: np.ndarray | None, text: Callable[[Any], str | None]
) -> Labels:
    """Encode the `text` of each cell as an integer code. A `missing` cell is not read."""
    present: Any = slice(None) if missing is None else ~missing.ravel()
    given, codes = column.ravel()[present], np.full(column.size, -1, np.int32)
    with cells.quietly():
        if not is_real(column.dtype):
            codes[present], texts = _each_in_turn(given.tolist(), text)
            return Labels(codes, texts)
        distinct, index = _distinct(given)
        if column.dtype.kind in "iu":  # Ids are many, and each whole number has a text of its own.
            codes[present], texts = index, list(map(str, distinct.tolist()))
        else:
            own, texts = _each_in_turn(plain_numbers(distinct), text)
            codes[present] = own[index]
    return Labels(codes, texts)


def _distinct(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct `numbers`, and each one's index there. Small integers need no sort."""
    if numbers.dtype.kind not in "iu" or not np.all((numbers >= 0) & (numbers < 2**16)):
        return np.unique(numbers, return_inverse=True)
    is_used = np.zeros(2**16, bool)
    is_used[numbers] = True
    return np.flatnonzero(is_used), np.cumsum(is_used, dtype=np.int32)[numbers] - 1


def plain_numbers(values: np.ndarray) -> list:
    """`values` as Python numbers. A float32 of 0.1 becomes 0.1, and not 0.10000000149."""
    if values.dtype not in (np.float16, np.float32):
        return values.tolist()
    return [float(value) if value.is_integer() else float(str(value)) for value in values]


def _each_in_turn(column: list, text: Callable[[Any], str | None]) -> Labels:
    places: dict[str | None, int] = {None: -1}
    known: dict[str, int] = {}

    def code(cell: Any) -> int:
        if type(cell) is not str:  # Its hash and its equality may do anything.
            return places.setdefault(text(cell), len(places) - 1)
        if cell not in known:
            known[cell] = places.setdefault(text(cell), len(places) - 1)
        return known[cell]

    look_up: Callable[[Any], int] = code
    # The same codes, faster. Classes are compared by `id`, since hashing one may raise.
    if set(map(id, map(type, column))) <= {id(str), id(type(None))}:
        look_up = {cell: code(cell) for cell in dict.fromkeys(column)}.__getitem__
    codes = np.fromiter(map(look_up, column), np.int32, len(column))
    return Labels(codes, [each for each in places if each is not None])
