"""What the pictures share."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtrunc._core.printing import printable, shortened
from jaxtrunc.estimation import remarks
from jaxtrunc.estimation.estimates import Estimate
from jaxtrunc.estimation.page import sentence

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_GROUPS = 30


def short(label: str) -> str:
    """A user's text, fit to draw with `parse_math=False`."""
    return shortened(label, 28)


def wrapped(label: str, width: int = 36) -> str:
    """The same, whole, on as many lines as it takes."""
    return textwrap.fill(printable(label), width, break_on_hyphens=False)


def panels(figure: "Figure", count: int, height: float) -> list["Axes"]:
    """That many, three to a row, or more if they are many."""
    across = max(min(count, 3), round(count**0.5 * 0.7)) if count != 4 else 2
    down = math.ceil(count / across)
    figure.set_size_inches(max(4.2 * across, 7), height * down + 0.9)
    return [figure.add_subplot(down, across, number + 1) for number in range(count)]


def caption(figure: "Figure", releases: Sequence[Any], more: str, title: str = "") -> None:
    """Which rows the `releases` are of, what they cost, and `more`."""
    said = [
        remarks.cost(*releases)[0],
        "Lines through points and bars are 95% intervals.",
        more,
    ]
    titled(figure, releases[0], title, said)


def titled(figure: "Figure", release: Any, title: str, said: Sequence[str]) -> None:
    """With any condition on its rows. Call this once the figure has its size."""
    notes = [*map(sentence, remarks.condition(release)), *filter(None, said)]
    width = int(12.5 * figure.get_figwidth())
    lines = [wrapped(each, width) for each in (title, " ".join(notes)) if each]
    figure.suptitle("\n".join(lines), fontsize=10, parse_math=False)


def points(axes: "Axes", found: Sequence[Estimate], places: Any, **style: Any) -> None:
    """Estimates with their intervals, at those heights."""
    values, _, low, high = np.array([each[2:6] for each in found]).reshape(-1, 4).T
    axes.errorbar(values, places, xerr=np.abs([values - low, high - values]), ms=4, **style)


def name_lines(axes: "Axes", names: Sequence[str]) -> None:
    """From the top down."""
    axes.use_sticky_edges = False
    axes.set_yticks(range(len(names)), map(short, names), parse_math=False, fontsize=9)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.locator_params(axis="x", nbins=5)
