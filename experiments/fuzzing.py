"""Fuzz the file reader: given the same noisy votes, one line must change nothing but its own row.

A table is written twice in a random dialect, with one line replaced by hostile cells, and read with
no flags or with all of them. The second reading gets the noisy votes of the first. The exit status
is 1 if the two differ in an error, a warning, the layout line, the cost, any other row or an id, or
if the exact votes differ by more than their sensitivity.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

from jaxtrunc.cli import reading
from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.reading import poll
from jaxtrunc.privacy.accounting.grant import Grant

PINNED: dict[str, Any] = {
    "strict": True,
    "format": "text",
    "encoding": "utf-8",
    "delimiter": ",",
    "decimal": ".",
    "line_end": "lf",
    "quotes": True,
    "skip": 0,
    "header": False,
    "width": 3,
    "empty_rows": "keep",
}
_DESCRIBED = reading.Described([], [], date_order=None, finds_labels=True)
_WITH_DATES = reading.Described(["2"], ["3"], date_order="dmy", finds_labels=True)
_ENDS = {"lf": "\n", "crlf": "\r\n", "cr": "\r"}
_PIECES = [
    *"\"',;\t| \r\n\0\x1a\x0b\x0c\x85\u2028\ufeff\uffff\\.-e%$(é",
    *["\r\n", '""', "1", "1,2,3", "1.234", "9" * 400, "1e999", "nan", "Total", "sep=;", "x" * 999],
    *["PK\x03\x04", "PAR1", "\x93NUMPY", "\x1f\x8b", "\xd0\xcf\x11\xe0", "55,5", "5+", "a", "b"],
    *['{"format": "jaxtrunc key"', '"\n', '\\"', '",', "\nx\n", "~"],
    *["2020-02-29", "0000-01-01", "9999-12-31", "31/04/20", "3 May 20", " 23:59:60", "T99:00pm"],
]
# How a quote and a backslash are written in a quoted cell: by the standard, by Spark and by R.
_ESCAPES = {"doubled": ('""', "\\"), "both": ('\\"', "\\\\"), "quote": ('\\"', "\\")}
# Only the first is plainly a header.
_NAMES = [["a", "b", "c"], ["a", " b", " c"], ["a", "b", "2020"], ["a", "b", "c (x;y)"]]
_NAMES += [["a", "b", "c\n(free text)"]]
_TITLES = [[], [], ["Staff\n"], ["Staff, by age\n", "\n"], ['Sizes (")\n']]
# The cells of a column. Some leave its kind, its mark or its order of dates on a knife's edge.
_COLUMNS = [
    ["7", "41", "300"],
    ["1.5", "2,5", "7"],
    ["1,250", "3"],
    ["2,25", "3,032"],
    ["1", "2", "5+"],
    ["x", "7"],
    ["yes", "no", "b"],
    ["x", "x", 'a "b"', "a\nb", "a,\\"],
    ["03/04/2020", "25/04/2020", "04/25/2020"],
    ["1;2;3;4;5;6;7", "1|2|3|4|5|6|7"],
    [""] * 20 + ["4"],
]


class _Votes:
    """Stands for the noisy query. After `replay`, the same requests get the same answers."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng, self._rounds, self._next, self.fault = rng, [], None, ""

    def replay(self) -> None:
        self._next = iter(self._rounds)

    def __call__(self, grant: Grant, ballots: np.ndarray, choices: int) -> tuple:
        exact = np.array([np.bincount(own[own >= 0], minlength=choices) for own in ballots])
        request = float(grant.portion), ballots.shape, choices
        if self._next is None:
            sigma = ballots.shape[1] / 30
            self._rounds.append((request, exact, (self._rng.normal(exact, sigma), sigma)))
            return self._rounds[-1][2]
        asked, before, answer = next(self._next, (None, None, (exact, 1.0)))
        if asked != request:
            self.fault = "another question was asked"
            return exact, 1.0
        moved = exact - before
        if max(moved.clip(0).sum(1).max(), (-moved).clip(0).sum(1).max()) > 1:
            self.fault = "the votes moved by more than one voter's"
        return answer


def failures(cases: int, seed: int = 0, pinned: bool = False) -> Iterator[str]:
    """A description of each case that fails."""
    rng = np.random.default_rng(seed)
    for _ in range(cases):
        dialect, rows = _dialect(rng, pinned), _table(rng, 4 if pinned else 40)
        wanted, votes, found = _wanted(rng, pinned, dialect["header"]), _Votes(rng), []
        # Without a header the first line is public, unless a flag says that it is a row.
        is_said = pinned or (not dialect["header"] and rng.random() < 0.5)
        layout = PINNED | dialect if pinned else {"header": False} if is_said else {}
        changed = rng.integers(not (is_said or dialect["header"]), len(rows))
        title = [] if is_said else _TITLES[rng.integers(len(_TITLES))]
        names = _NAMES[0 if pinned else rng.integers(len(_NAMES))]
        # What is not standard CSV is followed only below a first line that is the header.
        is_loose = dialect["header"] and not title and "\n" not in names[2] and rng.random() < 0.7
        habits = {"escape": rng.choice([*_ESCAPES]) if is_loose else "doubled", "bare_lf": is_loose}
        is_first = changed == 0 and not dialect["header"] and not pinned
        for _ in range(2):
            titles = title if dialect["header"] else []
            content = _written(titles, names, rows, dialect | habits, pinned)
            with mock.patch.object(poll, "noisy_votes", votes):
                found.append(_all_but(len(rows) - changed, content, layout, wanted))
            votes.replay()
            rows[changed] = _hostile_row(rng, rows[changed][1] if wanted.ids else None, is_first)
        if found[0] != found[1] or votes.fault or (pinned and isinstance(found[0], str)):
            case = f"{dialect | habits}, {layout}, row {changed} of {content!r}"
            yield f"{case}: {votes.fault or found!r}"


def _dialect(rng: np.random.Generator, pinned: bool) -> dict[str, Any]:
    choices = {
        "encoding": ["utf-8", "utf-16-le" if pinned else "utf-16", "latin-1"],
        "delimiter": list(",;\t|" * 2 + " ~:"),
        "decimal": list(".,"),
        "line_end": list(_ENDS),
        "quotes": [True, not pinned],
        "header": [True, True, False],
    }
    return {name: rng.choice(each).item() for name, each in choices.items()}


def _table(rng: np.random.Generator, most: int) -> list[list[str]]:
    size = rng.integers(most // 4, most) + 1
    kinds = [0 if rng.random() < 0.7 else rng.integers(len(_COLUMNS))]
    kinds += [*rng.integers(len(_COLUMNS), size=2)]
    return np.transpose([rng.choice(_COLUMNS[kind], size) for kind in kinds]).tolist()


def _wanted(rng: np.random.Generator, pinned: bool, has_header: bool) -> reading.Wanted:
    a, b, c = "abc" if has_header and rng.random() < 0.5 else "123"
    choices = [
        reading.Wanted(f"{a},{c}", labels=[b]),
        reading.Wanted(f"{a},{c}", labels=[b], may_be_labels=True, ids=b),
        reading.Wanted([a], may_be_labels=[a], has_rest=True),  # As for `y ~ .`
        reading.Wanted("1", None, ["2", "3"], True, described=_WITH_DATES),
    ]
    choices += [reading.Wanted(), reading.Wanted(None, None, [], True, described=_DESCRIBED)] * (
        not pinned
    )
    return choices[rng.integers(len(choices))]


def _hostile_row(rng: np.random.Generator, person: str | None, is_first: bool) -> list[str]:
    """Any number of cells, unless it must keep its `person`. A file's first bytes are public."""
    picks = (rng.integers(len(_PIECES), size=rng.integers(4)) for _ in range(5))
    cells = ["".join(_PIECES[i] for i in pick) for pick in picks]
    cells[0] = "first" + cells[0] if is_first else cells[0]
    return (
        cells[: rng.choice([0, 1, 3, 3, 3, 5])] if person is None else [cells[0], person, cells[2]]
    )


def _written(
    title: list[str], names: list[str], rows: list[list[str]], dialect: dict[str, Any], pinned: bool
) -> bytes:
    """For pinned flags, as a careless program would, which protects only its own line end."""
    end, delimiter = _ENDS[dialect["line_end"]], dialect["delimiter"]
    leaves_lf = dialect["bare_lf"] and end == "\r\n" and delimiter in ",;\t|"

    def cell(text: str, width: int) -> str:
        if delimiter == " ":  # Tabs count as spaces, and an empty cell cannot be seen.
            text = text.replace("\t", " ") or "NA"
        if not dialect["quotes"]:
            return text.replace(delimiter, "_").replace(end, "_")
        ends = [end] if pinned else "\r" if leaves_lf and width <= 3 else "\r\n"
        quote, backslash = _ESCAPES[dialect["escape"]]
        if not any(mark in text for mark in (*ends, delimiter, '"')):
            return text
        return '"' + text.replace("\\", backslash).replace('"', quote) + '"'

    lines = [names] * dialect["header"] + rows
    text = "".join(title).replace("\n", end)
    text += "".join(delimiter.join(cell(each, len(line)) for each in line) + end for line in lines)
    return text.encode(dialect["encoding"], "replace")


def _all_but(from_end: int, content: bytes, layout: dict[str, Any], wanted: reading.Wanted) -> Any:
    votes = reading.Poll(Grant(jax.random.key(0), 100.0, 1e-6))
    try:
        with warnings.catch_warnings(action="error"):
            reader = reading.open_table(content, reading.Layout(**layout), wanted, votes)
            numbers = (block := reader.whole()).numbers.tolist()
            labels = [column.cells.tolist() for column in block.labels]
    except UsageError as error:
        return f"{error} {votes.share}"
    filled = [] if block.filled is None else [block.filled.tolist()]
    row = len(numbers) - from_end
    others = [cells[:row] + cells[row + 1 :] for cells in (numbers, *labels, *filled)]
    return reader.description, votes.share, len(numbers), repr(others), wanted.ids and labels[0]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=5_000)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    found = [each for pinned in (False, True) for each in failures(given.cases, given.seed, pinned)]
    print(*found[:10], f"{len(found)} of {2 * given.cases:,} cases failed", sep="\n")
    return int(bool(found))


if __name__ == "__main__":
    raise SystemExit(main())
