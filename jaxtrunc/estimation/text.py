"""A release as a table for people."""

import itertools
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxtrunc._core.printing import aligned, printable, to_digits_of
from jaxtrunc.estimation import estimates, messages, overview
from jaxtrunc.estimation.paying import budgets_of
from jaxtrunc.estimation.profiles import profiles

_MOST_CORRELATIONS = 12
_WIDTH = 100
_NOT_EXACT = "Not fit to publish: exact noise needs secret_key(), and a budget that is not extreme."

Truth = tuple[Sequence[float], np.ndarray]  # For each line of the table, and the correlations.


def as_text(
    release: Any, level: float = 0.95, truth: Truth | None = None, in_full: bool = False
) -> str:
    """The estimates with their intervals, beside their true values if those are given.

    A `Summary` of several columns has one line for each, unless it is asked for `in_full`.
    """
    title = type(release.family).__name__
    if (quantile := getattr(release.family, "quantile", None)) is not None:
        title += f" at {quantile:g}"
    if release.family.has_response and release.columns:
        title += f" of {printable(release.columns[-1])}"
    if release.family.is_descriptive and (np.ndim(release.status) or release.ok):
        in_full |= np.shape(release.column_status)[-1] == 1
        title += ", by group" * bool(np.ndim(release.status))
        return "\n\n".join([title, _described([release], level, in_full, {})])
    ending = "\n".join([*_references(release), *_weighted([release]), cost(release)])
    if np.ndim(release.status):
        return "\n\n".join([f"{title}, by group", *side_by_side([release], level), ending])
    if release.groups:
        title += f", in the group {_group(release)}"
    if not release.ok:
        return f"{title}, with no estimate: {release.message}.\n{cost(release)}"
    notes = [_sentence(note) for note in messages.notes(release)]
    parts = [title, _estimates(release, level, truth), _correlations(release, truth)]
    return "\n\n".join([*filter(None, parts), "\n".join([*notes, ending])])


def shown(release: Any, level: float, in_full: bool = False) -> str:
    """One release, a batch, or a list of releases that describe one table."""
    if not isinstance(release, list):
        is_sweep = np.ndim(release.status) > (release.groups is not None)
        return repr(release) if is_sweep else as_text(release, level, in_full=in_full)
    if all(each.family.is_descriptive for each in release):
        return _described(release, level, in_full, getattr(release, "left_out", {}))
    return "\n\n".join([*side_by_side(release, level), cost(*release)])


def cost(*releases: Any) -> str:
    """What they spent, by a plain sum, and what that protects."""
    epsilon, delta = (
        sum(float(np.ravel(getattr(budget, name))[0]) for budget in budgets_of(releases))
        for name in ("epsilon", "delta")
    )
    line = f"Spent epsilon {epsilon:g}, delta {delta:g}, protecting each {releases[0].unit}."
    return line if all(each.noise == "exact" for each in releases) else f"{line}\n{_NOT_EXACT}"


def _weighted(releases: Sequence[Any]) -> list[str]:
    """What the cap on the weights did, if there are any."""
    cuts = [np.ravel(r.weights["cut"])[np.ravel(r.ok)] for r in releases if r.weights is not None]
    if not (most := np.concatenate([[], *cuts])).size:
        return []
    part = f"{'about' if np.ptp(most) < 0.001 else 'up to'} {max(most.max(), 0.001):.1%}"
    said = f"weighted. A cap cut {part} of the total weight, which the intervals allow for"
    return [_sentence(said)]


def _references(release: Any) -> list[str]:
    """The levels that a formula's dummies are compared with."""
    found = release.design.references(release.columns or ()) if release.design else {}
    said = [f"{estimates.label_text(level)} for {text}" for text, level in found.items()]
    return [_sentence(f"reference levels: {printable(', '.join(said))}")] if said else []


def _described(
    releases: Sequence[Any], level: float, in_full: bool, left_out: dict[str, str]
) -> str:
    found = [each for release in releases for each in profiles(release, level)]
    if in_full:
        tables, notes = [overview.in_full(found, level)], _notes(releases, messages.notes)
    else:
        tables = overview.tables(found)
        notes = _notes(releases, lambda release: []) + [
            *map(_sentence, overview.legend(found, level))
        ]
    by_reason: dict[str, list[str]] = {}
    for name, reason in left_out.items():
        by_reason.setdefault(printable(reason), []).append(printable(name))
    notes += [
        _sentence(f"left out {reason}: {', '.join(names)}") for reason, names in by_reason.items()
    ]
    notes += _weighted(releases)
    return "\n\n".join(filter(None, [*tables, "\n".join([*notes, cost(*releases)])]))


def _notes(releases: Sequence[Any], of_sound: Callable[[Any], list[str]]) -> list[str]:
    """Why any part failed, and what is said of those that did not."""
    notes = []
    for release in releases:
        for member in list(release) if np.ndim(release.status) else [release]:
            about = [_group(member)] if member.groups else []
            about += estimates.column_labels(member, 1) if member.family.has_levels else []
            said = of_sound(member) if member.ok else [member.message]
            notes += [_sentence(note, "".join(f"{each}: " for each in about)) for note in said]
    return notes


def side_by_side(releases: Sequence[Any], level: float) -> list[str]:
    """One table, column by column with the groups together, and then any notes."""
    rows, notes = [], _notes(releases, messages.notes)
    for release in releases:
        members = list(release) if np.ndim(release.status) else [release]
        found = []
        for member in members:
            group = [_group(member)] if member.groups else []
            own = estimates.estimates(member, level) if member.ok else []
            order = {name: i for i, name in enumerate(dict.fromkeys(each.column for each in own))}
            found += [((order[e.column], i), group, e) for i, e in enumerate(own)]
        rows += [
            [
                printable(each.column),
                printable(each.parameter),
                *group,
                *_numbers(each),
                *_ratios(release, each),
                _remark(each),
            ]
            for _, group, each in sorted(found, key=lambda line: line[0])
        ]
    left = ["column", "parameter"] + ["group"] * bool(releases[0].groups)
    for above, row in reversed(list(itertools.pairwise(rows))):  # A name is said once.
        for place in (1, 0):
            row[place] = "" if row[: place + 1] == above[: place + 1] else row[place]
    head = [*left, *_heads(releases[0], level), ""]
    parts = [aligned([head, *rows], left=len(left)) if rows else "", "\n".join(notes)]
    return list(filter(None, parts))


def _group(release: Any) -> str:
    return printable(estimates.label_text(release.groups[0]))


def _numbers(each: estimates.Estimate) -> list[str]:
    if np.isnan(each.estimate):
        return ["", "", ""]
    numbers = [to_digits_of(each.stderr, number) for number in each[2:6]]
    return [*numbers[:2], " to ".join(numbers[2:])]


def _heads(release: Any, level: float) -> list[str]:
    ratios = ["hazard ratio"] * _has_ratios(release)
    return ["estimate", "std. error", f"{100 * level:g}% interval", *ratios]


def _has_ratios(release: Any) -> bool:
    return release.family.has_curve and release.family.has_response


def _ratios(release: Any, each: estimates.Estimate) -> list[str]:
    """A coefficient's hazard ratio with its interval, if it has one."""
    if not _has_ratios(release):
        return []
    ratio, _, low, high = each.as_ratio()[2:6]
    error = min(ratio * min(each.stderr, 0.5), 1e300)
    return ["{} ({} to {})".format(*(to_digits_of(error, value) for value in (ratio, low, high)))]


def _remark(each: estimates.Estimate) -> str:
    return "" if each.status == "SOUND" else each.status.lower().replace("_", " ")


def _sentence(note: str, about: str = "") -> str:
    text = f"{about}{note}." if about else f"{note[0].upper()}{note[1:]}."
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _estimates(release: Any, level: float, truth: Truth | None) -> str:
    found = estimates.estimates(release, level)
    rows = [["parameter", "column", *_heads(release, level)]]
    rows += [
        [
            printable(each.parameter),
            printable(each.column),
            *_numbers(each),
            *_ratios(release, each),
        ]
        for each in found
    ]
    further = [["truth", *(f"{value:g}" for value in truth[0])]] if truth else []
    remarks = [_remark(each) for each in found]
    further += [["", *remarks]] * any(remarks)
    left = 1 if release.family.is_loss else 2  # Its parameters belong to no column.
    lines = [[*row[:left], *row[2:], *(more[i] for more in further)] for i, row in enumerate(rows)]
    return aligned(lines, left=left)


def _correlations(release: Any, truth: Truth | None) -> str:
    correlation = estimates.correlation(release)
    if correlation is None:
        return ""
    if len(correlation) > _MOST_CORRELATIONS:
        return "The covariances are among the parameters of this release."
    names = estimates.column_labels(release, len(correlation))
    cells = [[f"{round(value, 2) + 0:.2f}" for value in row] for row in correlation]
    for i, j in np.ndindex(correlation.shape):
        cells[i][j] += f" (truth {truth[1][i, j]:.2f})" if truth and i != j else ""
    lines = [[name, *row] for name, row in zip(names, cells, strict=True)]
    return aligned([["correlation", *names], *lines], left=1)
