"""A picture of survival curves, with one for each group."""

from typing import TYPE_CHECKING

import numpy as np

from jaxtrunc.api.plotting.layout import short
from jaxtrunc.estimation import estimates, text
from jaxtrunc.estimation.curve import band
from jaxtrunc.estimation.intervals import z_for
from jaxtrunc.estimation.release import Release

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES = 10  # There are no more colours.


def draw_curves(figure: "Figure", release: Release) -> None:
    """On an empty figure. A step stands midway between two knots, since its events lie between."""
    members = list(release) if np.ndim(release.status) else [release]
    drawn = [each for each in members if each.ok][:_MOST_CURVES]
    figure.set_size_inches(7.5, 4.8)
    axes, lines = figure.add_subplot(), []
    for number, member in enumerate(drawn):
        assert member.curve is not None
        curve, color = member.curve, f"C{number}"
        ends = band(curve, z_for(0.95))
        axes.fill_between(curve.times, *ends, step="mid", alpha=0.2, linewidth=0, color=color)
        lines += axes.step(curve.times, curve.survival, where="mid", color=color)
    if release.groups:
        names = [short(estimates.label_text((each.groups or ("",))[0])) for each in drawn]
        for label in axes.legend(lines, [f" {name}" for name in names]).get_texts():
            label.set_parse_math(False)
    axes.set_xlabel(short(release.columns[0]) if release.columns else "time", parse_math=False)
    axes.set(ylabel="survival", ylim=(0, 1.02))
    axes.margins(x=0)
    said = [text.cost(release).splitlines()[0], "Bands are 95% intervals at each time."]
    said += [f"{len(drawn)} of {len(members)} groups are drawn."] * (len(drawn) < len(members))
    figure.suptitle(" ".join(said), fontsize=10, wrap=True)
