"""Plots of described columns: a histogram, boxes or bars for each."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtrunc.api.plotting.layout import MOST_GROUPS, caption, name_lines, panels, points, short
from jaxtrunc.estimation.histogram import Histogram
from jaxtrunc.estimation.profiles import Profile, profiles
from jaxtrunc.estimation.release import Release

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A figure with more panels could not be saved. Over `_MOST_OVERLAID` groups are drawn as boxes.
_MOST_PANELS, _MOST_BARS, _MOST_OVERLAID = 400, 12, 4
# A histogram's axis leaves out this fraction of each tail. A bar narrower than the range over
# `_MOST_STEPS` is merged.
_UNDRAWN, _MOST_STEPS = 0.004, 150


def draw_described(figure: "Figure", releases: Sequence[Release]) -> None:
    """Draw one panel for each column, on an empty figure."""
    columns = []
    for release in releases:
        found, groups = profiles(release, 0.95), np.size(release.status)
        columns += [
            found[first : first + groups][:MOST_GROUPS] for first in range(0, len(found), groups)
        ]
    drawn, groups = columns[:_MOST_PANELS], max(map(len, columns))
    height = 2.4 + (0.2 * groups if groups > _MOST_OVERLAID else 0)
    for axes, column in zip(panels(figure, len(drawn), height), drawn, strict=True):
        axes.set_title(short(column[0].name), fontsize=10, parse_math=False)
        axes.set_xlabel(_remarks(column), fontsize=9)
        _draw(
            axes,
            [each for each in column if each.found and each.status not in ("EMPTY", "NOT_FOUND")],
        )
    more = f"The first {len(drawn)} of {len(columns)} columns." * (len(drawn) < len(columns))
    caption(figure, releases, more)


def _draw(axes: "Axes", column: list[Profile]) -> None:
    if not column:
        axes.set(xticks=[], yticks=[])
    elif all(each.shares for each in column):
        _draw_bars(axes, column)
    elif len(column) <= _MOST_OVERLAID and all(each.histogram is not None for each in column):
        _draw_histograms(axes, column)
    else:
        _draw_boxes(axes, column)
    if column and column[0].is_date:
        axes.xaxis_date()  # Matplotlib counts days since 1970 too.
        axes.tick_params(axis="x", labelsize=8, labelrotation=30)
    if 1 < len(column) <= 10 and axes.get_legend_handles_labels()[0]:
        for label in axes.legend(fontsize=7).get_texts():
            label.set_parse_math(False)


def _draw_histograms(axes: "Axes", column: list[Profile]) -> None:
    ends = []
    for number, each in enumerate(column):
        assert each.histogram is not None
        edges, heights = _steps(each.histogram)
        style: dict[str, Any] = {"color": f"C{number}", "label": f" {short(each.group or '')}"}
        axes.stairs(
            heights, edges, fill=len(column) == 1, alpha=0.6 if len(column) == 1 else 1, **style
        )
        color = "black" if len(column) == 1 else f"C{number}"
        points(axes, [each.found["mean"]], [0], fmt="o", color=color, clip_on=False, zorder=3)
        reached = np.cumsum(heights * np.diff(edges))
        low, high = np.searchsorted(reached / reached[-1], [_UNDRAWN, 1 - _UNDRAWN])
        ends += [edges[low], edges[high + 1], each.found["mean"].estimate]
    axes.set(yticks=[], ylim=(0, None))
    if len(edges) == 2:  # Widen the axis, so that a single value is a narrow bar.
        ends += [edges[0] - 4, edges[1] + 4]
    if max(ends) > min(ends):
        axes.set_xlim(min(ends), max(ends))
    if not column[0].is_date:
        axes.locator_params(axis="x", nbins=5)


def _steps(histogram: Histogram) -> tuple[np.ndarray, np.ndarray]:
    """The edges and heights of a bar around each point, whose area is that point's proportion.

    In a column of whole numbers, an empty point between two of them gets no bar.
    """
    at, shares = np.asarray(histogram.points, float), histogram.shares
    kept = (at == np.round(at)) | (shares > 0) | (not histogram.is_whole)
    at, shares = at[kept], shares[kept]
    gaps = np.diff(at) if len(at) > 1 else np.ones(1)
    narrowest = np.ptp(at) / _MOST_STEPS
    ends = at[0] - max(gaps[0], narrowest) / 2, at[-1] + max(gaps[-1], narrowest) / 2
    edges = np.concatenate([ends[:1], (at[1:] + at[:-1]) / 2, ends[1:]])
    if at[0] >= 0 and histogram.atoms[0] == 0 and len(at) > 1:
        edges[0] = max(edges[0], 0)  # No mass was found below zero.
    # Points that are too close to draw apart, as beside an atom, share the bar of their step.
    is_kept = np.ones(len(edges), bool)
    is_kept[1:-1] = np.diff(np.floor((at - at[0]) / (narrowest or 1) + 0.5)) > 0
    reached = np.append(0, np.cumsum(shares))[is_kept]
    return edges[is_kept], np.diff(reached) / np.diff(edges[is_kept])


def _draw_boxes(axes: "Axes", column: list[Profile]) -> None:
    for place, each in enumerate(column):
        if marks := [own.estimate for name, own in each.found.items() if name.endswith("%")]:
            axes.barh(place, np.ptp(marks), 0.5, min(marks), color="C1", alpha=0.3)
            axes.vlines(marks, place - 0.25, place + 0.25, color="C1")
    points(axes, [each.found["mean"] for each in column], range(len(column)), fmt="o", color="C0")
    name_lines(axes, [each.group or "mean" for each in column])


def _draw_bars(axes: "Axes", column: list[Profile]) -> None:
    names = list(dict.fromkeys(name for each in column for name in each.shares))
    names = sorted(names, key=float) if column[0].histogram is not None else names
    shown, thickness = names[:_MOST_BARS], 0.8 / len(column)
    for number, each in enumerate(column):
        places = np.array([i for i, name in enumerate(shown) if name in each.shares])
        found = [each.shares[shown[i]] for i in places]
        heights = places - 0.4 + (number + 0.5) * thickness
        axes.barh(
            heights, [own.estimate for own in found], thickness, label=f" {short(each.group or '')}"
        )
        points(axes, found, heights, fmt="none", color="black", linewidth=1)
    name_lines(axes, shown)
    axes.set_ylim(max(len(shown) - 0.5, 1), min(-0.5, len(shown) - 2))
    axes.set_xlim(0, 1 if column[0].is_binary else None)
    more = f"share, of the first {len(shown)} labels" if shown != names else "share"
    axes.set_xlabel(", ".join(filter(None, [more, axes.get_xlabel()])), fontsize=9)


def _remarks(column: list[Profile]) -> str:
    if len(column) > 1:
        return ""
    (own,) = column
    return ", ".join(filter(None, [f"{own.missing:.0%} missing" * (own.missing > 0), own.remark]))
