"""The options that `fit`, `count` and `describe` share."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxtrunc._core.labels import MOST_CROSSED_COLUMNS, MOST_LISTED
from jaxtrunc.cli import reading
from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.publishing import Outputs
from jaxtrunc.cli.requirements import require_formats, require_writable


class Common(NamedTuple):
    """The options that `fit` and `describe` share, apart from the layout."""

    file: str
    epsilon: float
    delta: float
    columns: str | None
    by: Sequence[str]
    groups: Sequence[str]
    person: str | None
    max_rows: int
    max_groups: int | None
    weights: str | None
    where: str | None
    ledger: Path | None
    outputs: Outputs

    def require_outputs(self, writes: Path | None = None, reads: Path | None = None) -> None:
        """Check that every output can be written, before any budget is spent."""
        own = self.outputs
        paths, inputs = [own.output, own.plot, own.table, writes], [self.file, reads, self.ledger]
        require_writable(paths, inputs, own.output if own.force else None)
        require_formats(own.plot, own.table)

    def label_columns(self) -> list[str]:
        """The columns that `--by` and `--person` name."""
        return [*self.by, *([] if self.person is None else [self.person])]

    def roles(self, labels: dict[str, Any]) -> dict[str, Any]:
        """The arguments `by` and `person` of `fit`, given the columns of labels by name."""
        keys = {name: labels[name] for name in self.by}
        by = keys if len(keys) > 1 else next(iter(keys.values()), None)
        return {"by": by, "person": self.person and labels[self.person]}

    def settings(self) -> dict[str, Any]:
        """The arguments of `fit` that do not vary by row."""
        names = "epsilon", "delta", "max_rows", "max_groups"
        return {name: getattr(self, name) for name in names} | {"groups": crossed(self.groups)}

    def cost_arguments(self) -> dict[str, Any]:
        """The `settings` with empty `roles`: enough to know a fit's cost without reading a row."""
        return self.settings() | self.roles(dict.fromkeys(self.label_columns(), ()))


def split_options(options: dict[str, Any]) -> tuple[Common, reading.Layout]:
    """Check the shared options, and split them into the `Common` ones and the layout."""
    by = tuple(dict.fromkeys(options["by"]))
    if options["groups"] and not by:
        raise UsageError("--groups goes with --by")
    if options["max_groups"] is not None and (not by or options["person"] is None):
        raise UsageError("--max-groups goes with --by and --person")
    if len(by) > MOST_CROSSED_COLUMNS:
        raise UsageError(f"--by can be given at most {MOST_CROSSED_COLUMNS} times")
    options = options | {"by": by, "groups": one_per_column("--groups", options["groups"], by)}
    options["outputs"] = Outputs(*(options[name] for name in Outputs._fields))
    common = Common(*(options[name] for name in Common._fields))
    return common, reading.Layout(*(options[name] for name in reading.Layout._fields))


def one_per_column(flag: str, lists: Sequence[str], columns: Sequence[str]) -> Sequence[str]:
    """Check that a flag which lists labels is given once for each column, or not at all."""
    lists = lists if len(lists) == len(columns) else tuple(dict.fromkeys(lists))
    if len(lists) not in (0, len(columns)):
        raise UsageError(
            f"{flag} must be given once for each of {', '.join(columns)}, in that order"
        )
    return lists


def crossed(lists: Sequence[str]) -> list[Any] | None:
    """Every combination of one label from each list, or `None` if there are no lists."""
    labels = [*map(reading.listed_in, lists)]
    if math.prod(map(len, labels)) > MOST_LISTED:
        raise UsageError(
            f"the labels that are listed must have at most {MOST_LISTED:,} combinations"
        )
    return [*itertools.product(*labels)] if len(labels) > 1 else next(iter(labels), None)


def listed_for(columns: Sequence[str], lists: Sequence[str]) -> list[tuple[str, str]]:
    """A pair `(column, label)` for each listed label."""
    pairs = zip(columns, lists, strict=False)
    return [(column, label) for column, own in pairs for label in reading.listed_in(own)]
