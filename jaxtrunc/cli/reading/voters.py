"""Who votes on a file's layout: every row, or with `--person` every person."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import polars as pl

# Of more voters, the key chooses this many, each with the same chance. More would add only time.
MOST_VOTERS = 2**15


class Voters(NamedTuple):
    """The records that vote. Only `size` and `among` are public."""

    records: pl.Series
    among: int  # The number of rows or people in the table.
    owners: np.ndarray | None = None  # For people, each record's voter.

    @property
    def size(self) -> int:
        """The number of voters."""
        return min(self.among, MOST_VOTERS)

    def ballots(self, of_records: Iterable[np.ndarray]) -> np.ndarray:
        """Each voter's choice in each question. A person's is that of their first row with one."""
        own = [*of_records]
        if self.owners is None:
            return np.array(own).reshape(len(own), self.size)
        ballots = np.full((len(own), self.size), -1)
        for ballot, choices in zip(ballots, own, strict=True):
            people, first = np.unique(self.owners[choices >= 0], return_index=True)
            ballot[people] = choices[choices >= 0][first]
        return ballots


def of_rows(batches: Iterable[pl.Series], rng: np.random.Generator) -> Voters:
    """Each record draws a priority, and the lowest vote, so no cell affects the choice."""
    kept = pl.DataFrame(schema={"record": pl.String, "priority": pl.Float64})
    count = 0
    for batch in batches:
        count += len(batch)
        drawn = pl.DataFrame({"record": batch, "priority": rng.random(len(batch))})
        kept = pl.concat([kept, drawn]).bottom_k(MOST_VOTERS, by="priority")
    return Voters(kept["record"], count)


def of_people(
    batches: Iterable[pl.Series], rng: np.random.Generator, ids: Callable[[pl.Series], np.ndarray]
) -> Voters:
    """`ids` gives each record's person as a code from zero, or -1 if it has none."""
    records = pl.concat([pl.Series(dtype=pl.String), *batches])
    codes = ids(records)
    count = int(codes.max(initial=-1)) + 1
    owners = np.append(rng.permutation(count), MOST_VOTERS)[codes]
    return Voters(records.filter(owners < MOST_VOTERS), count, owners[owners < MOST_VOTERS])
