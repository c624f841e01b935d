"""The flags that give each row a value: a column, or a condition on its columns."""

import ast
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxtrunc.cli import reading
from jaxtrunc.privacy.input import conditions, expressions
from jaxtrunc.privacy.input.column import Column, Kind
from jaxtrunc.privacy.input.formula import parse


class Sides(NamedTuple):
    """The text of `--weights`, `--where`, `--entry` and `--event`, named as `fit`'s arguments."""

    weights: str | None
    where: str | None
    entry: str | None = None
    event: str | None = None

    def added_to(self, wanted: reading.Wanted) -> reading.Wanted:
        """`wanted`, with the columns that these flags read. The event's labels come last."""
        if self.where is not None:
            wanted = wanted._replace(tested=expressions.reads(self._where()))
        if (condition := self._event()) is None:
            return wanted._replace(sides=[*filter(None, [self.weights, self.entry, self.event])])
        numbers, labels = expressions.reads(condition)
        listed = [(name, str(label)) for name, own in labels.items() for label in own]
        return wanted._replace(
            sides=[*filter(None, [self.weights, self.entry]), *numbers],
            labels=[*wanted.labels, *labels],
            listed=[*wanted.listed, *listed],
        )

    def columns(self) -> list[str]:
        """The columns that cannot also be features. Those that only `where` reads still can."""
        wanted = self.added_to(reading.Wanted())
        return [*wanted.sides, *wanted.labels]

    def arguments(self, block: reading.Block, labels: Mapping[str, Column]) -> dict[str, Any]:
        """The values of these arguments of `fit`, for the rows of `block`."""
        given: dict[str, Any] = {
            name: block.sides.get(text) for name, text in self._asdict().items() if text
        }
        if (condition := self._event()) is not None:
            given["event"] = expressions.values_of(condition, {**labels, **block.sides})
        if self.where is not None:
            given["where"] = conditions.meeting(self._where(), block.tested)
        if block.filled is not None:
            met = conditions.is_met(given["where"]) if self.where else True
            given["where"] = Column(Kind.BINARY, block.filled & met, is_array=True)
        return given

    def _where(self) -> ast.expr:
        return conditions.parse_condition("--where", self.where)

    def _event(self) -> Any:
        if self.event is None or not re.search("[<>=]", self.event):
            return None
        return parse(f"I({self.event}) ~ x").response.node
