"""Which columns to read."""

import csv
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxtrunc._core.names import folded, is_identifier
from jaxtrunc.cli.errors import UsageError
from jaxtrunc.privacy.input.column import Kind
from jaxtrunc.privacy.input.expressions import Reads

_MOST_LISTED = 20
_NO_DELTA = "as text, which needs --delta, such as 1e-6"
_ORDERED = " with the year first or the month named (others need --date-order)"
_UNORDERED = "as dates that need --date-order"


def numbered(count: int) -> list[str]:
    """Names for columns that have none."""
    return [f"column {number + 1}" for number in range(count)]


def identifiers(names: Sequence[str]) -> list[str]:
    """Those that are probably row numbers or keys, by the name alone."""
    return [name for name in names if is_identifier(name)]


class Described(NamedTuple):
    """What `describe` adds. It takes dates and labels too, and no row numbers."""

    categories: Sequence[str]  # Among the wanted `labels`, and not read as numbers as well.
    dates: Sequence[str]  # Likewise.
    date_order: str | None
    finds_labels: bool


class Wanted(NamedTuple):
    """The columns that were asked for, by name or by number."""

    numbers: str | Sequence[str] | None = None  # With commas, or a list. By default, all such.
    response: str | None = None
    labels: Sequence[str] = ()
    # Those among `numbers` that become labels if they hold words, or `True` for them all.
    sorts: Sequence[str] | bool = False
    ids: str | None = None  # The one among `labels` that tells people apart.
    # Pairs of one of the `labels` and a label that the user named, which thus means nothing else.
    listed: Sequence[tuple[str, str]] = ()
    described: Described | None = None  # If each column is to be described by itself.
    has_rest: bool = (
        False  # Whether all other columns with a name follow `numbers`, and are sorted.
    )
    sides: Sequence[str] = ()  # Columns of numbers that are read beside the table, such as weights.
    # Those that a condition reads, as numbers and as labels. They may still be chosen.
    tested: Reads = Reads([], {})

    def listed_for(self, column: str | None) -> list[str]:
        """The labels that were named for it."""
        return [label for own, label in self.listed if own == column]


class Chosen(NamedTuple):
    """The places of the columns of numbers, with the response last, and of those of labels."""

    places: list[int]
    label_places: list[int]
    names: list[str]
    label_names: list[str]
    left_out: dict[str, list[str]]  # By the reason, those that the user did not choose to leave.
    are_words: dict[str, bool]  # For each column that was asked for as numbers, as it was named.
    are_dates: list[bool]  # For each of labels, whether it was taken for dates.
    date_order: str | None = None
    sides: Mapping[str, int] = {}  # For each of those that were wanted, where it is among `places`.
    only_sides: int = 0  # How many of the last `places` are there for that alone.
    tested_labels: Sequence[int] = ()  # The places of those that a condition reads.

    @property
    def text_places(self) -> list[int]:
        """Of all the columns that are read as labels."""
        return [*self.label_places, *self.tested_labels]

    def described(self) -> str:
        """For the user to check."""
        kinds = list(zip(self.label_names, self.are_dates, strict=True))
        order = f" as --date-order {self.date_order}" if self.date_order else _ORDERED
        named = {"columns": self.names, "labels in": [name for name, dated in kinds if not dated]}
        named[f"dates{order} in"] = [name for name, dated in kinds if dated]
        named |= {f"left out {reason}:": names for reason, names in self.left_out.items()}
        return "; ".join(f"{title} {', '.join(names)}" for title, names in named.items() if names)


def choose(
    names: Sequence[str], kinds: Sequence[Kind], wanted: Wanted, unordered: Sequence[int] = ()
) -> Chosen:
    """By their kinds. Here `BINARY` is words like yes, and `UNDECLARED` showed no value.

    Dates whose order of day and month is not known are `unordered`.
    """
    shown = [name or number for name, number in zip(names, numbered(len(names)), strict=True)]
    last = [] if wanted.response is None else [_place(names, wanted.response)]
    labels, asked = [_place(names, name) for name in wanted.labels], wanted.numbers
    left_out: dict[str, list[str]] = {}
    sides = {name: _place(names, name) for name in wanted.sides}
    taken = [*last, *labels, *sides.values()]
    if asked is None:
        chosen = []
        for place in (place for place in range(len(names)) if place not in taken):
            reason = _reason_to_leave(names[place], kinds[place], wanted)
            if (reason := reason or (_UNORDERED if place in unordered else None)) is None:
                chosen.append(place)
            elif names[place] or kinds[place] != Kind.UNDECLARED:  # Or it is a margin.
                left_out.setdefault(reason, []).append(shown[place])
        if not chosen and not (wanted.described and labels):
            raise UsageError("no column of numbers was found: pass --columns, or check --delimiter")
    else:
        listed = listed_in(asked, names) if isinstance(asked, str) else asked
        chosen = [_place(names, name) for name in listed]
        if (not chosen and isinstance(asked, str)) or len(set(chosen)) < len(chosen):
            raise UsageError("--columns must name at least one column, and none twice")
    either = (
        chosen if wanted.sorts is True else [_place(names, name) for name in wanted.sorts or ()]
    )
    called = [shown[p] for p in chosen] if asked is None or isinstance(asked, str) else [*asked]
    if wanted.has_rest:
        rest = [p for p, name in enumerate(names) if p not in chosen and _is_a_variable(name)]
        rest = [place for place in rest if place not in sides.values()]
        chosen, either, called = chosen + rest, either + rest, called + [names[p] for p in rest]
    if last and last[0] in either and kinds[last[0]] == Kind.TEXT:
        chosen, labels, last = [p for p in chosen if p not in last], labels + last, []
    as_text, apart, dated = {Kind.TEXT, Kind.BINARY, Kind.DATE, Kind.TIME}, [], []
    if (described := wanted.described) is not None:
        as_text = as_text if described.finds_labels else {Kind.DATE}
        dated = [_place(names, name) for name in described.dates]
        apart = [_place(names, name) for name in described.categories] + dated
        if len(set(apart)) < len(apart):
            raise UsageError("--categories and --dates must name no column twice")
        dated += [p for p in either if kinds[p] == Kind.DATE and p not in labels]
    if unclear := [shown[p] for p in dated if p in unordered]:
        raise UsageError(
            f"the dates in {unclear[0]} may start with the day or the month: pass --date-order"
        )
    words = [p for p in chosen if p in either and kinds[p] in as_text]
    places = [p for p in chosen if p not in last + words + apart] + last
    sides |= {name: _place(names, name) for name in wanted.tested.numbers}
    more = [place for place in dict.fromkeys(sides.values()) if place not in places]
    places += more
    labels += [p for p in words if p not in labels or wanted.sorts is not True]
    named = [shown[p] for p in places], [shown[p] for p in labels]
    first = len(wanted.labels) - len(apart)  # Those before it name groups and people.
    are_dates = [place in dated and number >= first for number, place in enumerate(labels)]
    are_words = {name: place in words for name, place in zip(called, chosen, strict=False)}
    beside = {name: places.index(place) for name, place in sides.items()}
    tested = [_place(names, name) for name in wanted.tested.labels]
    return Chosen(
        places, labels, *named, left_out, are_words, are_dates, None, beside, len(more), tested
    )


def _is_a_variable(name: str) -> bool:
    return bool(name) and not name.startswith("__index_level_") and not is_identifier(name)


def _reason_to_leave(name: str, kind: Kind, wanted: Wanted) -> str | None:
    if not name or name.startswith("__index_level_"):
        return "for having no name"
    if kind == Kind.UNDECLARED:
        return "as empty in the first rows"
    if (described := wanted.described) is not None:
        if is_identifier(name):
            return "as row numbers or ids"
        if kind in (Kind.TEXT, Kind.DATE):
            return None if kind == Kind.DATE or described.finds_labels else _NO_DELTA
    return None if kind in (Kind.NUMBER, Kind.BINARY) else f"as {kind.value}"


def listed_in(text: str, names: Sequence[str] = ()) -> list[str]:
    """The entries of a list with commas, unless it is itself one of the `names`."""
    return [text] if text in names else next(csv.reader([text], skipinitialspace=True), [])


def _place(names: Sequence[str], asked: str) -> int:
    for form in (str.strip, folded):
        places = [place for place, name in enumerate(names) if form(name) == form(asked)]
        if len(places) == 1:
            return places[0]
        if places:
            numbers = " or ".join(str(place + 1) for place in places)
            raise UsageError(f"several columns are named {asked!r}: use its number, {numbers}")
    if asked.strip().isdecimal() and 1 <= int(asked) <= len(names):
        return int(asked) - 1
    listed = ", ".join(filter(None, names[:_MOST_LISTED])) + ", ..." * (len(names) > _MOST_LISTED)
    raise UsageError(f"there is no column {asked!r}: the columns are {listed}")
