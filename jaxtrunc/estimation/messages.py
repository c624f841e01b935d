"""A release's status in words: the likeliest cause, the columns concerned, and what to do."""

import math
from typing import Any

import numpy as np

from jaxtrunc._core.printing import printable, round_up
from jaxtrunc.estimation.estimates import column_labels, column_statuses
from jaxtrunc.estimation.profiles import profiles
from jaxtrunc.estimation.status import ColumnStatus, Status
from jaxtrunc.families.response import regression_of

_MOST_NAMED = 8
# With fewer usable rows than this, a release says so.
_NEARLY_ALL = 0.98
_NEARLY_NONE = 0.05

_MISSPELLED = "written otherwise in the table: check the spelling and the letter case"

_OF_COLUMNS = {
    ColumnStatus.CONSTANT: "constant, as far as the noise lets it be seen: {}",
    ColumnStatus.RARE: "differing from the usual value in too few rows to be measured: {}",
    ColumnStatus.NOISY: "hidden by the noise, and so shrunk: the spread of {}",
    ColumnStatus.CLIPPED: "a long tail was cut, so the sd is probably too small, and the mean too "
    "near the bulk: {}",
    ColumnStatus.EMPTY: "holding no numbers: {}",
    ColumnStatus.NOT_FOUND: "not seen through the noise: {}",
}
# A summary allows for a tail that it cannot see, so its error may go either way.
_OF_SUMMARIES = _OF_COLUMNS | {
    ColumnStatus.NOISY: "narrower than could be resolved, so the sd may be far too large: {}",
    ColumnStatus.CLIPPED: "a tail may go on unseen, so the mean and the sd are in doubt: {}",
}
_OF_COEFFICIENTS = {
    ColumnStatus.CONSTANT: "nearly constant, so the coefficient is zero and means little: {}",
    ColumnStatus.NOISY: "too rare or too collinear to be seen through the noise, and so shrunk: {}",
    ColumnStatus.CLIPPED: "swayed by a long tail that could not be followed: {}",
}
_OF_PARAMETERS = {
    ColumnStatus.NOISY: "barely changing the loss, as far as the noise lets it be seen: {}",
}
_FAILURES_OF_A_LOSS = {
    Status.NOT_CONVERGED: "the steps did not settle at a minimum. Start nearer to one, or use more "
    "rows or more budget. A loss with no minimum never settles, and one with a kink may not",
    Status.NOT_IDENTIFIED: "the loss shows no curvature through the noise: it is flat here, or is "
    "straight between kinks, as abs and hinge losses are. Smooth them, or start elsewhere, or use "
    "more rows. For the pinball loss there is QuantileRegression",
    Status.INVALID_ARGUMENT: "a traced argument is invalid: epsilon, delta or initial. Or the "
    "caller's jit has XLA's fast math on, which is not private",
}
_UNSEEN_VALUES = (
    "the interval of a nearly constant column takes its other values to be like a flag's, "
    "within about 1 of the usual one or as far from it as zero is"
)
_FAILURES = {
    Status.NOT_CONVERGED: "the fit did not settle: the data has extreme outliers (which hard "
    "truncation ignores), is far from the prior, or needs more rows or more budget",
    Status.INVALID_ARGUMENT: "a traced argument is invalid: epsilon, delta, the prior or a known "
    "parameter of the family. Or the caller's jit has XLA's fast math on, which is not private",
    Status.LOW_SURVIVAL: "the survival set keeps too little of the distribution to pin it down: it "
    "needs a wider set, more rows, more budget or another family",
    Status.INVALID_EVENT: "the event must be 1 where it came, and 0 where a row was censored, but "
    "many rows have something else. If the codes are 1 and 2, pass the condition that it is 2",
    Status.NO_EVENTS: "no events show through the noise: every row is censored, or nearly so. "
    "Check the event and any limits, or use more rows or more budget",
    Status.NOT_MIXED: "the Markov chains did not mix: the density has separate modes, or is not "
    "smooth. Give Custom a sampler, or if the rows are discrete their values",
    Status.NOT_IDENTIFIED: "the coefficients have no best value: the classes are separable, as far "
    "as the noise lets it be seen, so leave out the feature that gives the response away",
}


def message(release: Any) -> str:
    """Of one finished release."""
    return ". ".join([_headline(release), *(note[0].upper() + note[1:] for note in notes(release))])


def notes(release: Any) -> list[str]:
    """What a reader must know beside the status."""
    found = [_left_out(release)] * bool(release.usable < _NEARLY_ALL)
    if not release.ok:
        is_told = _named(release, ColumnStatus.EMPTY) or _loses_rare_levels(release)
        is_told = is_told or release.status == Status.INVALID_EVENT
        return _spelling(release) + ([] if is_told else found)
    statuses = column_statuses(release)
    if _shows_no_slope(release):
        what = "people" if release.unit == "person" else "rows"
        said = f"no slope shows: the features are collinear, or there are too few {what}"
        found = [f"{said}. A{_needed(release)[1:]}"] + found * (not _loses_rare_levels(release))
        statuses = [each for each in statuses if each != ColumnStatus.NOISY]
    texts = _OF_SUMMARIES if release.family.is_descriptive else _OF_COLUMNS
    texts = _OF_COEFFICIENTS if release.family.has_response else texts
    texts = _OF_PARAMETERS if release.family.is_loss else texts
    found += [text.format(_named(release, s)) for s, text in texts.items() if s in statuses]
    if release.family.has_levels and ColumnStatus.NOT_FOUND in statuses:
        found[-1] = "no label is common enough to be shown at this budget"
    found += _of_histograms(release) if release.histogram is not None else []
    if texts is not _OF_COEFFICIENTS and {ColumnStatus.CONSTANT, ColumnStatus.RARE} & set(statuses):
        found.append(_UNSEEN_VALUES)
    found += _of_curve(release) if release.curve is not None else []
    if release.at_limit is not None and release.at_limit > 0:
        found.append(
            f"about {float(release.at_limit):.0%} of the rows lie exactly on a limit. If values "
            "beyond it were recorded there, they are censored, and this estimate is wrong: use "
            "censoring in place of survival, or --censored-low and --censored-high"
        )
    elif release.misfit and release.family.describes_any_table:
        found.append("the tails are heavier than a Gaussian's, so intervals of spread are in doubt")
    elif release.misfit and release.family.is_loss:
        found.append(
            "a long tail of gradients was cut, or most rows fit so closely that a few others "
            "would be, or the steps may have stopped in a valley that bends: intervals may be short"
        )
    elif release.misfit and release.family.has_response:
        found.append(
            "the rows vary more than the model says, or a tail was cut: intervals may be short"
        )
    elif release.misfit:
        found.append("the model does not fit, so the standard errors are in doubt")
    return found


def _of_curve(release: Any) -> list[str]:
    """Where a survival curve begins and ends, if that matters."""
    first, last = np.nanmin(release.curve.times), np.nanmax(release.curve.times)
    found = []
    if first > 0:
        found.append(f"few rows entered early, so the curve is of those who reach {first:g}")
    if release.times is not None and np.any(release.times > last):
        found.append(f"too few rows are at risk beyond {last:g} to tell")
    if release.times is not None and np.isnan(release.params["median"]):
        found.append(f"the curve stays above a half up to its end at {last:g}, so it has no median")
    return found


def _of_histograms(release: Any) -> list[str]:
    """How far each mean counts a tail that may go on, and the quantiles that the noise hides."""
    reaches, beyond = [], []
    for each in profiles(release, 0.95):
        name, histogram = printable(each.name), each.histogram
        if histogram is not None and len(histogram.points) > 1 and not each.is_binary:
            ends = zip(
                ("down to", "up to"), histogram.points[[0, -1]], histogram.goes_on, strict=True
            )
            said = [f"{way} {each.point_text(end)}" for way, end, goes_on in ends if goes_on]
            reaches += [f"{name} {' and '.join(said)}"] * bool(said)
        beyond += [
            f"{q} of {name}" for q, own in each.found.items() if math.isinf(own.high - own.low)
        ]
    texts = (
        "a tail may go on beyond what the mean counts: {}",
        "beyond what the noise lets be seen: {}",
    )
    return [t.format(_some(own)) for t, own in zip(texts, (reaches, beyond), strict=True) if own]


def _headline(release: Any) -> str:
    status, family = Status(int(release.status)), release.family
    if status == Status.OK:
        return "ok"
    if release.groups == (None,):
        among = ", among the rows that meet the condition" * (release.where is not None)
        return (
            f"too few rows: no label is common enough to be shown as a group at this budget{among}"
        )
    if release.weights is not None and np.isnan(release.weights["cap"]):
        return "no weights show through the noise: too few rows have one between 1e-18 and 1e18"
    if status in (Status.INVALID_EVENT, Status.NO_EVENTS):
        return _FAILURES[status]
    if family.is_loss and status in _FAILURES_OF_A_LOSS:
        return _FAILURES_OF_A_LOSS[status]
    if family.is_loss and release.usable < _NEARLY_NONE:
        return "at initial, the loss or its gradient is not finite in nearly any row"
    if names := _named(release, ColumnStatus.EMPTY):
        if release.family.has_levels and not release.family.pools:
            return f"there is nothing to describe in {names}. The levels may be {_MISSPELLED}"
        if release.family.is_descriptive:
            return f"there is nothing to describe in {names}"
        return f"there are no numbers in {names}, so no row is complete: leave that out"
    if status == Status.CONSTANT_COLUMN:
        names = _named(release, ColumnStatus.CONSTANT) or "a column"
        advice = "leave it out, or fit Gaussian(), which takes such a column"
        return f"{names} is constant, or varies in too few rows to be seen at this budget: {advice}"
    if status == Status.INVALID_RESPONSE:
        name = f" {printable(release.columns[-1])}" if release.columns else ""
        return (
            f"the response{name} must be {regression_of(family).responses}, and vary. In the "
            "rows where it is, it has one value, or differs too rarely to be seen at this budget"
        )
    if status == Status.NOT_IDENTIFIED and not regression_of(family).is_classifier:  # Format 1.
        return "the coefficients cannot be told apart: features are collinear or nearly constant"
    if status == Status.NOT_CONVERGED and not (family.has_sampler or getattr(family, "values", 1)):
        return f"{_FAILURES[status]}. If the rows are discrete, list their values in Custom"
    if status != Status.TOO_FEW_ROWS:
        return _FAILURES[status]
    unseen = _named(release, ColumnStatus.NOT_FOUND)
    return f"too few rows: {_needed(release)}" + (f". The noise hid {unseen}" if unseen else "")


def _needed(release: Any) -> str:
    rows = float(release.rows_needed)
    about = f"about {round_up(rows):,}" if math.isfinite(rows) else "more"
    what = "people" if release.unit == "person" else "complete rows"
    meeting = " that meet the condition" * (release.where is not None)
    return f"at this budget {about} {what}{meeting} are needed"


def _shows_no_slope(release: Any) -> bool:
    statuses = set(column_statuses(release)) - {ColumnStatus.CONSTANT}
    return release.family.has_response and statuses == {ColumnStatus.NOISY}


def _loses_rare_levels(release: Any) -> bool:
    """With too few rows, a formula's levels are too rare to be found. That is no further fault."""
    is_short = release.status == Status.TOO_FEW_ROWS or (release.ok and _shows_no_slope(release))
    return bool(release.design and release.design.levels and is_short and release.usable > 0.5)


def _spelling(release: Any) -> list[str]:
    """A listed label that matches no row looks like a group with no rows."""
    if (
        release.where is not None
        and release.size
        and release.size["estimate"] < 3 * release.size["stderr"]
    ):
        return [f"if more rows should meet the condition, a label in it may be {_MISSPELLED}"]
    is_listed = release.groups not in (None, (None,)) and not release.budget.threshold_delta > 0
    may_be_listed = is_listed or (release.groups and (release.design or release.family.has_levels))
    if may_be_listed and release.status == Status.TOO_FEW_ROWS:
        return [f"if this group is not that small, its label may be {_MISSPELLED}"]
    return []


def _left_out(release: Any) -> str:
    lost = 1 - float(release.usable)
    share = "nearly all" if release.usable < _NEARLY_NONE else f"about {lost:.0%}"
    causes = "a gap or a cell that is no number"
    if release.family.has_levels:
        said = f"{share} of the rows have no label, or one that is not listed, by a noisy count"
        return said if release.family.pools else f"{said}. A level may be {_MISSPELLED}"
    if release.design is not None:
        causes += ", a label that is rare or not listed"
    if release.family.is_loss:
        return (
            f"{share} of the rows were left out, by a noisy count. A row is left out for {causes}, "
            "or if its loss or gradient is not finite"
        )
    if release.family.has_curve:
        return (
            f"{share} of the rows were left out, by a noisy count. A row is left out for {causes}, "
            "a negative time, an entry after its end, or an event that is not 0 or 1"
        )
    if not release.family.rows_are_features:
        causes += f", or a value that {type(release.family).__name__} does not allow"
    return (
        f"{share} of the rows were left out, by a noisy count. A row is left out for {causes}, "
        "or if it is outside the survival set"
    )


def _named(release: Any, status: ColumnStatus) -> str:
    statuses = column_statuses(release)
    labels = column_labels(release, len(statuses))
    names = [label for label, own in zip(labels, statuses, strict=True) if own == status]
    return _some(names)


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
