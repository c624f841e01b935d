"""Pictures of summaries, shares and groups: a panel for each column, and a line for each group."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtrunc.api.plotting.layout import panels, short
from jaxtrunc.estimation import estimates, text
from jaxtrunc.estimation.estimates import Estimate
from jaxtrunc.estimation.release import Release

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_GROUPS, _MOST_BARS = 24, 30, 20
Lines = dict[str, list[Estimate]]  # By group.


def draw_side_by_side(figure: "Figure", releases: Sequence[Release]) -> None:
    """On an empty figure."""
    found = [panel for release in releases for panel in _panels_of(release)]
    drawn = found[:_MOST_PANELS]
    height = 1.2 + 0.27 * max(lines for _, lines, _ in drawn)
    for axes, (title, _, draw) in zip(panels(figure, len(drawn), height), drawn, strict=True):
        axes.set_title(title, fontsize=10, parse_math=False)
        draw(axes)
    notes = [text.cost(*releases).splitlines()[0], "Lines are 95% intervals."]
    notes += [f"The first {len(drawn)} of {len(found)} panels."] * (len(drawn) < len(found))
    figure.suptitle(" ".join(notes), fontsize=10, wrap=True)


def _panels_of(release: Release) -> Iterator[tuple[str, int, Callable[["Axes"], None]]]:
    """Each as a title, its number of lines, and how to draw it."""
    members = list(release)[:_MOST_GROUPS] if np.ndim(release.status) else [release]
    by_title: dict[str, Lines] = {}
    for member in members:
        group = estimates.label_text(member.groups[0]) if member.groups else ""
        for each in estimates.estimates(member):
            own = [] if release.family.is_descriptive else [each.parameter]
            title = " of ".join([*own, *([short(each.column)] if each.column else [])])
            by_title.setdefault(title, {}).setdefault(group, []).append(each)
    for title, lines in by_title.items():
        count = len(next(iter(lines.values())))
        if release.family.has_levels:
            names = estimates.level_names(release)
            bars = min(count, _MOST_BARS) * min(len(lines), 2)
            yield title, bars, functools.partial(_draw_shares, lines, names)
        elif release.family.is_descriptive and len(lines) == 1:
            yield title, count - 1, functools.partial(_draw_summary, next(iter(lines.values())))
        else:
            yield title, len(lines), functools.partial(_draw_groups, lines)


def _draw_summary(found: list[Estimate], axes: "Axes") -> None:
    named = {each.parameter: each for each in found}
    missing, sd, mean = named.pop("missing"), named.pop("sd", None), named["mean"]
    axes.use_sticky_edges = False
    if sd is not None:
        axes.barh(0, 2 * sd.estimate, 0.4, mean.estimate - sd.estimate, color="C1", alpha=0.3)
    _points(axes, list(named.values()), range(len(named)), fmt="o", color="C0")
    _name_lines(axes, ["mean ± sd" if name == "mean" and sd else name for name in named])
    remark = "" if mean.status == "SOUND" else f", {mean.status.lower().replace('_', ' ')}"
    axes.set_xlabel(f"about {missing.estimate:.0%} missing{remark}", fontsize=9)


def _draw_groups(lines: Lines, axes: "Axes") -> None:
    for place, found in enumerate(lines.values()):
        quantiles = [each.estimate for each in found if each.parameter.endswith("%")]
        if quantiles:
            axes.barh(place, np.ptp(quantiles), 0.5, min(quantiles), color="C1", alpha=0.3)
            axes.vlines(quantiles, place - 0.25, place + 0.25, color="C1")
            axes.set_xlabel("mean, and quantiles as a box", fontsize=9)
        _points(axes, found[:1], [place], fmt="o", color="C0")
    axes.use_sticky_edges = False
    _name_lines(axes, list(lines))


def _draw_shares(lines: Lines, names: list[str], axes: "Axes") -> None:
    count, thickness = min(len(names), _MOST_BARS), 0.8 / len(lines)
    for number, (group, found) in enumerate(lines.items()):
        places = np.arange(count) - 0.4 + (number + 0.5) * thickness
        axes.barh(
            places, [each.estimate for each in found[:count]], thickness, label=f" {short(group)}"
        )
        _points(axes, found[:count], places, fmt="none", color="black", linewidth=1)
    if len(lines) > 1:
        for label in axes.legend(fontsize=8).get_texts():
            label.set_parse_math(False)
    _name_lines(axes, names[:count])
    axes.set_xlabel("share" + f", of the first {count} labels" * (count < len(names)), fontsize=9)


def _points(
    axes: "Axes", found: list[Estimate], places: Sequence[float] | np.ndarray, **style: Any
) -> None:
    values, _, low, high = np.array([each[2:6] for each in found]).T
    axes.errorbar(values, places, xerr=np.abs([values - low, high - values]), ms=4, **style)


def _name_lines(axes: "Axes", names: list[str]) -> None:
    axes.set_yticks(range(len(names)), map(short, names), parse_math=False, fontsize=9)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.locator_params(axis="x", nbins=5)
