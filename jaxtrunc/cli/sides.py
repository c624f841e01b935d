"""`--weights`, `--entry` and `--event`: a column each, or for the event a condition."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxtrunc.cli import reading
from jaxtrunc.privacy.input import expressions
from jaxtrunc.privacy.input.column import Column, Kind
from jaxtrunc.privacy.input.formula import parse


class Sides(NamedTuple):
    """The flags, under the names of `fit`'s arguments."""

    weights: str | None
    entry: str | None = None
    event: str | None = None

    def added_to(self, wanted: reading.Wanted) -> reading.Wanted:
        """With the columns that they read. Those of labels come last."""
        if (condition := self._condition()) is None:
            return wanted._replace(sides=[*filter(None, self)])
        numbers, labels = expressions.reads(condition)
        listed = [(name, str(label)) for name, own in labels.items() for label in own]
        return wanted._replace(
            sides=[*filter(None, [self.weights, self.entry]), *numbers],
            labels=[*wanted.labels, *labels],
            listed=[*wanted.listed, *listed],
        )

    def columns(self) -> list[str]:
        """The names of all that they read."""
        wanted = self.added_to(reading.Wanted())
        return [*wanted.sides, *wanted.labels]

    def arguments(self, reader: reading.Reader, labels: Mapping[str, Column]) -> dict[str, Any]:
        """For those that were given, once the table has been read into memory."""
        numbers = {name: Column(Kind.NUMBER, cells) for name, cells in reader.sides.items()}
        given = {name: numbers.get(text) for name, text in self._asdict().items() if text}
        if (condition := self._condition()) is not None:
            given["event"] = expressions.values_of(condition, {**labels, **numbers})  # type: ignore[assignment]
        return given

    def _condition(self) -> Any:
        if self.event is None or not re.search("[<>=]", self.event):
            return None
        return parse(f"I({self.event}) ~ x").response.node
