"""Pictures of one fitted model: its densities and correlations, or its coefficients."""

import math
import textwrap
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxtrunc._core.printing import printable, to_digits_of
from jaxtrunc.api.plotting.layout import short
from jaxtrunc.api.plotting.marginals import Marginal, marginals
from jaxtrunc.estimation import estimates
from jaxtrunc.estimation.release import Release

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _PER_ROW, _MOST_LABELS = 11, 3, 30


def draw_model(figure: "Figure", release: Release) -> None:
    """On an empty figure."""
    has_densities = release.family.has_closed_form and not release.family.has_response
    curves = marginals(release, _MOST_PANELS) if has_densities else []
    correlation = estimates.correlation(release)
    count = max(len(curves) + (correlation is not None), 1)
    across = min(count, _PER_ROW) if count != 4 else 2
    down = math.ceil(count / across)
    figure.set_size_inches(max(4.2 * across, 7), 3.3 * down + 0.8)
    panels = [figure.add_subplot(down, across, number + 1) for number in range(count)]

    labels = estimates.column_labels(release, len(curves))
    for axes, curve, label in zip(panels, curves, labels, strict=False):
        _draw_density(axes, curve, short(label))
    if correlation is not None:
        _draw_correlation(
            panels[-1], correlation, estimates.column_labels(release, len(correlation))
        )
    if not has_densities:
        _draw_intervals(panels[0], release)
    figure.suptitle(_title(release, len(curves)), fontsize=11)


def _draw_density(axes: "Axes", curve: "Marginal", label: str) -> None:
    if curve.discrete:
        reach = np.abs([curve.low, curve.high] - curve.density)
        axes.bar(
            curve.x,
            curve.density,
            0.8 * np.min(np.diff(curve.x), initial=np.ptp(curve.x) + 1),
            yerr=reach,
        )
        axes.locator_params(axis="x", integer=True)
    else:
        axes.fill_between(curve.x, curve.low, curve.high, alpha=0.35, linewidth=0, color="C1")
        axes.plot(curve.x, curve.density, linewidth=1)
    axes.set_xlabel(label, parse_math=False)
    axes.set_ylabel("probability" if curve.discrete else "density")
    axes.set_ylim(bottom=0)


def _draw_correlation(axes: "Axes", correlation: np.ndarray, labels: list[str]) -> None:
    image = axes.imshow(correlation, vmin=-1, vmax=1, cmap="RdBu_r")
    axes.figure.colorbar(image, label="correlation")
    if len(labels) <= _MOST_LABELS:
        places, names = range(len(labels)), [short(label) for label in labels]
        axes.set_xticks(places, names, rotation=45, ha="right", parse_math=False, fontsize=8)
        axes.set_yticks(places, names, parse_math=False, fontsize=8)
    if len(labels) <= 6:
        for (i, j), value in np.ndenumerate(correlation):
            color = "white" if abs(value) > 0.6 else "black"
            axes.text(j, i, f"{value:.2f}", ha="center", va="center", color=color, fontsize=8)


def _draw_intervals(axes: "Axes", release: Release) -> None:
    """Coefficients have units of their own, so each is drawn in its own standard errors."""
    found = estimates.estimates(release)
    if release.family.is_loss:
        found = [each._replace(parameter="estimate", column=each.parameter) for each in found]
    found = [each for each in found if each.parameter in ("coef", "theta", "estimate")]
    values, errors, low, high = np.array([each[2:6] for each in found]).T
    errors = np.where(errors > 0, errors, 1)
    axes.errorbar(
        values / errors,
        range(len(found)),
        xerr=[values - low, high - values] / errors,
        fmt="o",
        ms=3,
    )
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.set_xscale("symlog", linthresh=10, linscale=3)  # Even near zero, where it matters.
    ends = np.array([min(np.min(low / errors), -3), max(np.max(high / errors), 3)]) * 1.15
    ticks = [sign * t for t in (0, 2, 5, 10, 100, 1e3, 1e4, 1e5) for sign in (-1, 1)]
    axes.set_xticks(ticks, [f"{tick + 0:g}" for tick in ticks])
    axes.set_xlim(*ends)
    axes.minorticks_off()
    axes.figure.figure.set_size_inches(9, min(max(3, 1.5 + 0.25 * len(found)), 30))
    names = [short(printable(each.column)) for each in found]
    axes.set_yticks(range(len(found)), names, parse_math=False)
    axes.set_ylim(len(found) - 0.5, -0.5)
    numbers = [
        "{}  ({} to {})".format(*(to_digits_of(e.stderr, v) for v in (e.estimate, e.low, e.high)))
        + ("" if e.status == "SOUND" else f", {e.status.lower()}")
        for e in found
    ]
    beside = axes.secondary_yaxis("right")
    beside.set_yticks(range(len(found)), numbers, fontsize=9)
    what = found[0].parameter
    if what == "coef":
        kind = "log hazard ratio" if release.family.has_curve else "coefficient"
        what = f"{kind} for {short(printable(release.columns[-1]) if release.columns else 'y')}"
    axes.set_xlabel(f"{what} in standard errors, with its 95% interval", parse_math=False)


def _title(release: Release, shown: int) -> str:
    budget, columns = (
        release.budget,
        max(np.shape(v)[0] if np.ndim(v) else 1 for v in jax.tree.leaves(release.params)),
    )
    title = (
        f"{type(release.family).__name__}, at epsilon {budget.epsilon:g} and delta {budget.delta:g}"
    )
    notes = ["Curves show the fitted model, with rough 95% limits."] * (shown > 0)
    notes += [f"The first {shown} of {columns} columns."] * (0 < shown < columns)
    notes += ["The rows do not follow this model closely."] * bool(release.misfit)
    return "\n".join([title, *textwrap.wrap(" ".join(notes), 80)])
