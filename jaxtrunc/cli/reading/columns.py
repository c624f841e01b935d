"""Which columns to read."""

import csv
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from jaxtrunc._core.names import folded, is_identifier
from jaxtrunc.cli.errors import UsageError
from jaxtrunc.privacy.input.column import Kind
from jaxtrunc.privacy.input.expressions import Reads

_MOST_LISTED = 20
_BY_NUMBER = re.compile(r"\s*(?:column )?([0-9]{1,9})\s*", re.I)
_NO_DELTA = "as text, which needs --delta, such as 1e-6"
_ORDERED = " with the year first or the month named (others need --date-order)"
_UNORDERED = "as dates that need --date-order"


def numbered(count: int) -> list[str]:
    """Names for columns that have none."""
    return [f"column {number + 1}" for number in range(count)]


def identifiers(names: Sequence[str]) -> list[str]:
    """The `names` that suggest a column of row numbers or ids."""
    return [name for name in names if is_identifier(name)]


class Described(NamedTuple):
    """The extra choices of `describe`, which also reads dates and labels, and skips ids."""

    categories: Sequence[str]  # `--categories`: among the wanted `labels`, and not read as numbers.
    dates: Sequence[str]  # `--dates`, likewise.
    date_order: str | None
    finds_labels: bool  # Whether labels can be found (partition selection), which needs delta > 0.
    # Given the number of columns and of rows or people, it may refuse them before any vote.
    require_rows: Callable[[int, int], None] = lambda columns, rows: None


class Wanted(NamedTuple):
    """The columns that were asked for, by name or by number."""

    # The numeric columns, with commas or as a list. By default, all that hold numbers.
    numbers: str | Sequence[str] | None = None
    response: str | None = None
    labels: Sequence[str] = ()
    # The columns among `numbers` that are read as labels if they hold words. `True` means all, and
    # `False` that no column's kind may be detected from its cells.
    may_be_labels: Sequence[str] | bool = False
    ids: str | None = None  # The column among `labels` that identifies people.
    # Pairs `(column, label)` that the user listed. Such a label never means "missing" or a total.
    listed: Sequence[tuple[str, str]] = ()
    described: Described | None = None  # If each column is to be described by itself.
    # For a formula's dot: the other named columns but ids join `numbers`, and `may_be_labels`.
    has_rest: bool = False
    sides: Sequence[str] = ()  # Columns of numbers that are read beside the table, such as weights.
    # The columns that `--where` reads, as numbers and as labels. They may be features too.
    tested: Reads = Reads([], {})

    @property
    def has_ids_by_number(self) -> bool:
        """If so, finding their column does not prove that the first line was split right."""
        return bool(_BY_NUMBER.fullmatch(self.ids or ""))

    def listed_for(self, column: str | None) -> list[str]:
        """The labels that the user listed for `column`."""
        return [label for own, label in self.listed if own == column]

    def asked(self, names: Sequence[str]) -> list[str]:
        """Every name or number by which a column is asked for, in a file with those `names`."""
        numbers = listed_in(self.numbers, names) if isinstance(self.numbers, str) else self.numbers
        others = [*self.labels, *self.sides, *self.tested.numbers, *self.tested.labels]
        return [*(numbers or ()), *filter(None, [self.response]), *others]

    def is_named_in(self, cells: Sequence[str]) -> bool:
        """Whether one of the `cells` is a name that the user gave, which makes them the header."""
        given = {folded(name) for name in self.asked(cells) if not _BY_NUMBER.fullmatch(name)}
        return not given.isdisjoint(map(folded, filter(None, cells)))


class Chosen(NamedTuple):
    """The columns to read. `positions` has the features, then the response, then side columns."""

    positions: list[int]
    label_positions: list[int]
    names: list[str]
    label_names: list[str]
    left_out: dict[str, list[str]]  # The columns that were left out automatically, by reason.
    are_words: dict[str, bool]  # Whether each column asked for as numbers is read as labels.
    are_dates: list[bool]  # Whether each column of labels is read as dates.
    date_order: str | None = None
    sides: Mapping[str, int] = {}  # The index in `positions` of each side column.
    only_sides: int = 0  # How many of the last `positions` are side columns and not features.
    tested_labels: Sequence[int] = ()  # The positions of the labels that `--where` reads.

    @property
    def text_positions(self) -> list[int]:
        """The positions of all the columns that are read as labels."""
        return [*self.label_positions, *self.tested_labels]

    def described(self) -> str:
        """The choice of columns in words, for the user to check."""
        kinds = list(zip(self.label_names, self.are_dates, strict=True))
        order = f" as --date-order {self.date_order}" if self.date_order else _ORDERED
        named = {"columns": self.names, "labels in": [name for name, dated in kinds if not dated]}
        named[f"dates{order} in"] = [name for name, dated in kinds if dated]
        named |= {f"left out {reason}:": names for reason, names in self.left_out.items()}
        return "; ".join(f"{title} {', '.join(names)}" for title, names in named.items() if names)


def require_known(names: Sequence[str], wanted: Wanted, may_list: bool) -> None:
    """Raise unless every column that is asked for exists. `may_list` if the `names` are sure."""
    for name in wanted.asked(names):
        position_of(names, name, may_list)


def asked_positions(names: Sequence[str], wanted: Wanted) -> list[int]:
    """The positions of the columns that are asked for by name or by number."""
    return [position_of(names, name) for name in wanted.asked(names)]


def undecided(names: Sequence[str], wanted: Wanted) -> list[int]:
    """The positions of the columns whose kind would change the choice, and so needs a vote."""
    described = wanted.described
    chosen = choose(names, [Kind.NUMBER] * len(names), wanted)
    used = chosen.positions[: len(chosen.positions) - chosen.only_sides]
    if wanted.may_be_labels is True:
        dated = described.dates if described and described.date_order is None else ()
        return used + [position_of(names, name) for name in dated]
    if wanted.may_be_labels is False and wanted.numbers is not None:
        return []
    either = {position_of(names, name) for name in wanted.may_be_labels or ()}
    # What only a condition reads may be a feature too.
    named = asked_positions(names, wanted._replace(tested=Reads([], {})))
    return [position for position in used if position in either or position not in named]


def choose(
    names: Sequence[str], kinds: Sequence[Kind], wanted: Wanted, unordered: Sequence[int] = ()
) -> Chosen:
    """Choose the columns to read, from their names and kinds.

    Here `BINARY` means words like yes and no, and `UNDECLARED` a column with no significant
    votes. `unordered` lists the columns of dates whose order of day and month is unknown.
    """
    shown = [name or number for name, number in zip(names, numbered(len(names)), strict=True)]
    last = [] if wanted.response is None else [position_of(names, wanted.response)]
    labels, asked = [position_of(names, name) for name in wanted.labels], wanted.numbers
    left_out: dict[str, list[str]] = {}
    sides = {name: position_of(names, name) for name in wanted.sides}
    taken = [*last, *labels, *sides.values()]
    if asked is None:
        chosen = []
        for position in (position for position in range(len(names)) if position not in taken):
            reason = _reason_to_leave(names[position], kinds[position], wanted)
            if (reason := reason or (_UNORDERED if position in unordered else None)) is None:
                chosen.append(position)
            elif names[position] or any(names[position:]):  # Else it is a blank margin.
                left_out.setdefault(reason, []).append(shown[position])
        if not chosen and not (wanted.described and labels):
            raise UsageError(
                "no column of numbers was found: pass --columns, or check --delimiter and --skip"
            )
    else:
        listed = listed_in(asked, names) if isinstance(asked, str) else asked
        chosen = [position_of(names, name) for name in listed]
        if (not chosen and isinstance(asked, str)) or len(set(chosen)) < len(chosen):
            raise UsageError("--columns must name at least one column, and none twice")
    may_be_words = (
        chosen
        if wanted.may_be_labels is True
        else [position_of(names, name) for name in wanted.may_be_labels or ()]
    )
    called = [shown[p] for p in chosen] if asked is None or isinstance(asked, str) else [*asked]
    if wanted.has_rest:
        rest = [p for p, name in enumerate(names) if p not in chosen and _is_a_variable(name)]
        rest = [position for position in rest if position not in sides.values()]
        chosen, called = chosen + rest, called + [names[p] for p in rest]
        if wanted.may_be_labels is not False:
            may_be_words = may_be_words + rest
    if last and last[0] in may_be_words and kinds[last[0]] == Kind.TEXT:
        chosen, labels, last = [p for p in chosen if p not in last], labels + last, []
    as_text, declared, dated = {Kind.TEXT, Kind.BINARY, Kind.DATE, Kind.TIME}, [], []
    if (described := wanted.described) is not None:
        as_text = as_text if described.finds_labels else {Kind.DATE}
        dated = [position_of(names, name) for name in described.dates]
        declared = [position_of(names, name) for name in described.categories] + dated
        if len(set(declared)) < len(declared):
            raise UsageError("--categories and --dates must name no column twice")
        dated += [p for p in may_be_words if kinds[p] == Kind.DATE and p not in labels]
    if unclear := [shown[p] for p in dated if p in unordered]:
        raise UsageError(
            f"the dates in {unclear[0]} may start with the day or the month: pass --date-order"
        )
    words = [p for p in chosen if p in may_be_words and kinds[p] in as_text]
    positions = [p for p in chosen if p not in last + words + declared] + last
    sides |= {name: position_of(names, name) for name in wanted.tested.numbers}
    more = [position for position in dict.fromkeys(sides.values()) if position not in positions]
    positions += more
    labels += [p for p in words if p not in labels or wanted.may_be_labels is not True]
    named = [shown[p] for p in positions], [shown[p] for p in labels]
    first = len(wanted.labels) - len(declared)  # Earlier labels are of groups and people.
    are_dates = [position in dated and number >= first for number, position in enumerate(labels)]
    are_words = {name: position in words for name, position in zip(called, chosen, strict=False)}
    side_indices = {name: positions.index(position) for name, position in sides.items()}
    tested = [position_of(names, name) for name in wanted.tested.labels]
    return Chosen(
        positions,
        labels,
        *named,
        left_out,
        are_words,
        are_dates,
        None,
        side_indices,
        len(more),
        tested,
    )


def _is_a_variable(name: str) -> bool:
    return bool(name) and not name.startswith("__index_level_") and not is_identifier(name)


def _reason_to_leave(name: str, kind: Kind, wanted: Wanted) -> str | None:
    if not name or name.startswith("__index_level_"):
        return "for having no name"
    if kind == Kind.UNDECLARED:
        return "as empty, or nearly"
    if (described := wanted.described) is not None:
        if is_identifier(name):
            return "as row numbers or ids"
        if kind in (Kind.TEXT, Kind.DATE):
            return None if kind == Kind.DATE or described.finds_labels else _NO_DELTA
    return None if kind in (Kind.NUMBER, Kind.BINARY) else f"as {kind.value}"


def listed_in(text: str, names: Sequence[str] = ()) -> list[str]:
    """The entries of a list with commas, unless it is itself one of the `names`."""
    return [text] if text in names else next(csv.reader([text], skipinitialspace=True), [])


def position_of(names: Sequence[str], asked: str, may_list: bool = True) -> int:
    """The position of the column that is `asked` for, by its name or its number."""
    for form in (str.strip, folded):
        positions = [position for position, name in enumerate(names) if form(name) == form(asked)]
        if len(positions) == 1:
            return positions[0]
        if positions:
            numbers = " or ".join(str(position + 1) for position in positions)
            raise UsageError(f"several columns are named {asked!r}: use its number, {numbers}")
    if (number := _BY_NUMBER.fullmatch(asked)) and 1 <= int(number[1]) <= len(names):
        return int(number[1]) - 1
    if not may_list:  # The line may be somebody's row.
        raise UsageError(
            f"there is no column {asked!r}: pass --header to see the names in the first line, or "
            "--skip if that is a title"
        )
    listed = ", ".join(filter(None, names[:_MOST_LISTED])) + ", ..." * (len(names) > _MOST_LISTED)
    raise UsageError(f"there is no column {asked!r}: the columns are {listed}")
