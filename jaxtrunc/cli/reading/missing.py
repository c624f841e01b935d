"""The codes that stand for a missing value in a file."""

import csv
import io
from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxtrunc._core.labels import text_of
from jaxtrunc.cli.reading import columns, numbers

USUAL = "NA,N/A,n/a,#N/A,<NA>,NaN,nan,NULL,null"


class MissingCodes:
    """Those of `--missing`. An empty cell is always missing, and a label that is `listed` never."""

    def __init__(self, flag: str | None, listed: Sequence[str] = ()) -> None:
        codes = [code.strip() for code in columns.listed_in(USUAL if flag is None else flag)]
        self.codes = [code for code in codes if code]
        self._listed = set(map(text_of, listed))

    def described(self) -> str:
        """As the flag that would pin them."""
        csv.writer(line := io.StringIO(), lineterminator="").writerow(self.codes)
        return f"--missing '{line.getvalue()}'"

    def among_numbers(self, values: np.ndarray, decimal: str) -> np.ndarray:
        """Whether each is a code, however it was spelled."""
        codes = pl.Series(self.codes, dtype=pl.String)
        spelled = numbers.parse(codes, decimal)
        return np.isin(values, np.where(np.isnan(spelled), numbers.parse(codes, "."), spelled))

    def for_labels(self) -> set[str | None]:
        """The texts that are no label."""
        return set(map(text_of, self.codes)) - self._listed

    def for_ids(self) -> set[str | None]:
        """The texts that are no id. Person 999 is a person."""
        are_numbers = numbers.are_numbers(self.codes)
        return {text_of(code) for code, n in zip(self.codes, are_numbers, strict=True) if not n}
