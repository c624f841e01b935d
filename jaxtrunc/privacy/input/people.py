"""From rows and their ids to a table of people. The number of people is public, and of rows not."""

from typing import Any, NamedTuple

import numpy as np

from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.input import table
from jaxtrunc.privacy.input.labels import Labels
from jaxtrunc.privacy.noise.randomness import fork, host_words


class People(NamedTuple):
    """The numbers of each person's rows, padded with -1. It is as secret as the ids."""

    rows: np.ndarray

    def rows_of(self, x: Any) -> np.ndarray:
        """`x` in the shape (people, rows, columns), padded with NaN."""
        x = table.in_precision(np.asarray(x), np.float64 if table.needs_double(x) else np.float32)
        x = x[:, None] if x.ndim == 1 else x
        return np.where(self.rows[..., None] >= 0, x[self.rows], x.dtype.type(np.nan))

    def one_label_each(self, labels: Labels) -> Labels:
        """That of each person's first row, which the key chose."""
        used, codes = np.unique(np.append(labels.codes[self.rows[:, 0]], -1), return_inverse=True)
        return Labels(codes[:-1] - 1, [labels.texts[code] for code in used[1:]])

    def in_one_group_each(self, codes: np.ndarray) -> tuple["People", np.ndarray]:
        """Each person in the group of their first row, without their rows in any other."""
        own = codes[self.rows[:, :1]]
        return People(np.where(codes[self.rows] == own, self.rows, -1)), own[:, 0]


def gather_people(grant: Grant, ids: Labels, most_rows: int) -> tuple[People, Grant]:
    """At most `most_rows` of each person's rows, chosen by the key. A row with no id is left out.

    The people stand in random order. A new id would otherwise shift the places of the others, and
    with that their subsets. So two neighbours give tables that differ in one person.
    """
    key, rest = fork(grant.key)
    rows, count = np.flatnonzero(ids.codes >= 0), len(ids.texts)
    words = host_words(key, 4 * count + 2 * rows.size).view(np.uint64)
    places = np.argsort(np.lexsort(words[: 2 * count].reshape(2, -1)))[ids.codes[rows]]
    order = np.lexsort((words[2 * count :], places))
    rows, places = rows[order], places[order]
    turns = np.arange(rows.size) - np.searchsorted(places, places)
    index, kept = np.full((count, most_rows), -1), turns < most_rows
    index[places[kept], turns[kept]] = rows[kept]
    return People(index), grant._replace(key=rest)
