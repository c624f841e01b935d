"""Parsing cells as dates, in the usual spellings. A cell that cannot be parsed is missing."""

import contextlib
import datetime
import re

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_YEAR = r"(?P<year>\d\d(?:\d\d)?)"
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d+)?)?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|[+-]\d\d(?::?\d\d)?)?"
)
_FORMS = [
    re.compile(rf"{date}(?:,?[ T]{_CLOCK})?", re.I | re.A)
    for date in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        rf"(?P<first>\d\d?)(?P<mark>[-/.])(?P<next>\d\d?)(?P=mark){_YEAR}",
        rf"(?P<day>\d\d?)[-/. ]*{_MONTH}[-/ ]*{_YEAR}",
        rf"{_MONTH} (?P<day>\d\d?),?[-/ ]+{_YEAR}",
    )
]
_YEAR_AND_MONTH = re.compile(r"\d{4}-\d\d", re.A)  # Never detected: 2010-11 may be a season.
_TIME_OF_DAY = re.compile(_CLOCK, re.I | re.A)
# As in POSIX, a year of two digits is from 1969 to 2068.
_FIRST_YEAR = 1969


def is_date(cell: str) -> bool:
    """Whether `cell` looks like a date, with or without a time of day."""
    return _fields(cell) is not None


def is_time_of_day(cell: str) -> bool:
    """Whether `cell` looks like a time of day with no date."""
    return _TIME_OF_DAY.fullmatch(cell.strip()) is not None


def needs_order(cell: str) -> bool:
    """Whether `cell` is a date like 03/04/2020."""
    return "first" in (_fields(cell) or ())


def only_order(cell: str) -> str | None:
    """`"dmy"` or `"mdy"`, if `cell` is such a date and can be read in only that order."""
    if "first" not in (fields := _fields(cell) or {}):
        return None
    first, second = int(fields["first"]), int(fields["next"])
    return "dmy" if first > 12 >= second else "mdy" if second > 12 >= first else None


def parse(cell: str | None, order: str | None) -> datetime.datetime | None:
    """The date and time in `cell`, ignoring any time zone, or `None`."""
    cell = f"{cell}-01" if _YEAR_AND_MONTH.fullmatch(cell or "") else cell
    if not (fields := _fields(cell or "")) or ("first" in fields and order is None):
        return None
    if "first" in fields:
        names = ("day", "month") if order == "dmy" else ("month", "day")
        fields |= dict(zip(names, (fields["first"], fields["next"]), strict=True))
    month = _MONTHS.index(fields["name"].lower()) + 1 if "name" in fields else int(fields["month"])
    year, hour, minute, second = (
        int(fields.get(n, 0)) for n in ("year", "hour", "minute", "second")
    )
    year = _FIRST_YEAR + (year - _FIRST_YEAR) % 100 if len(fields["year"]) == 2 else year
    hour = hour % 12 + 12 * (fields["half"].lower() == "pm") if "half" in fields else hour
    with contextlib.suppress(ValueError):
        return datetime.datetime(year, month, int(fields["day"]), hour, minute, second)
    return None


def _fields(cell: str) -> dict[str, str] | None:
    for form in _FORMS:
        if found := form.fullmatch(cell.strip()):
            return {name: text for name, text in found.groupdict().items() if text is not None}
    return None
