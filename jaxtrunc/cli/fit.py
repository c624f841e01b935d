"""`jaxtrunc fit`."""

import math
from pathlib import Path
from typing import Any

import numpy as np

import jaxtrunc as jt
from jaxtrunc.api import fitting
from jaxtrunc.cli import keys, naming, reading, spending
from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.requirements import usage_errors
from jaxtrunc.cli.sides import Sides
from jaxtrunc.privacy.accounting.grant import checked_budget
from jaxtrunc.privacy.input import expressions
from jaxtrunc.privacy.input.column import Column, Kind
from jaxtrunc.privacy.input.formula import has_dot, parse, with_columns

# For a formula's dot, until the file has named its columns.
_STAND_IN = "all_the_other_columns"


def fit(
    *,
    family: str | None,
    response: str | None,
    formula: str | None,
    offset: str | None,
    levels: str | None,
    shape: float | None,
    quantile: float | None,
    low: str | None,
    high: str | None,
    censored_low: float | None,
    censored_high: float | None,
    event: str | None,
    entry: str | None,
    times: str | None,
    save_key: Path | None,
    key_file: Path | None,
    **options: Any,
) -> None:
    """Check all that can be checked, and only then spend the budget."""
    common, layout = spending.parted(options)
    common.require_outputs(save_key, key_file)
    keyring, regresses = keys.Keyring(save_key, key_file), (response or formula) is not None
    sides = Sides(common.weights, entry, event)
    if event is not None and family is None:
        raise UsageError("--event needs a --family, such as kaplan-meier or hazard")
    with usage_errors():
        name, model = naming.named_family(
            family or ("quantile" if quantile else "linear" if formula else "gaussian"),
            shape,
            regresses,
            quantile,
        )
        if model.has_response != regresses:
            kinds = ", ".join(naming.regressions())
            raise UsageError(
                f"{'--formula' if formula else '--response'} goes with --family {kinds}"
            )
        if levels is not None and not model.has_levels:
            raise UsageError("--levels goes with --family categorical")
        model = model if levels is None else jt.Categorical(reading.listed_in(levels))
        model = model if times is None else _at_times(name, times)
        censoring = _censoring(censored_low, censored_high)
        wanted = sides.added_to(_wanted(common, model, response, formula, offset))
        checked_budget(common.epsilon, common.delta, model.is_descriptive)
        budget = {"epsilon": common.epsilon, "delta": common.delta, "formula": formula}
        # A replay shows what was shown before, or nothing.
        purse = spending.Purse(None if key_file else common.ledger)
        purse.require(model, budget | common.structure(dict.fromkeys(common.label_columns(), ())))

        reader = spending.opened(common, layout, wanted)
        has_words = formula is None and len(reader.label_names) > len(wanted.labels)
        width = len(reader.names) + has_words or 1
        survival = _survival(low, high, 1 if regresses else width)
        if formula is None:
            _require_fit_for_columns(model, width)
        may_stream = not (reader.label_names or formula or offset or any(sides))
        x = reader.in_memory_or_streamed() if may_stream else reader.in_memory()
        labels, names = reader.labels(), reader.names
        asked = dict(zip(wanted.labels, labels, strict=False))
        given = budget | common.structure(asked) | {"survival": survival, "censoring": censoring}
        given |= sides.arguments(reader, asked)
        if formula is not None:
            x, names = _frame(wanted, reader.are_words, x, labels), []
            taken = common.label_columns() + _columns_in(offset) + sides.columns()
            given["formula"] = with_columns(formula, [*reader.are_words], taken)
            given["offset"] = offset and expressions.values_of(_expression(offset), x)
        elif has_words:
            x, names = (dict(zip(names, x.T, strict=True)), labels[-1]), []
        elif model.has_levels:
            x, names = labels[0], reader.label_names[:1]
        if key_file is None:
            release = purse.fit(keyring.key, model, x, names, **given)
        else:
            # The first use may have been in a ledger, whose fits do without Laplace noise.
            for in_ledger in (False, True)[: 1 + model.is_descriptive]:
                call = fitting.bound(keyring.key, model, x, given)
                if keyring.gave(release := spending.fitted(call, names, in_ledger)):
                    break
        settings = [
            name,
            shape or quantile,
            common.epsilon,
            common.delta,
            survival and [survival.low, survival.high],
        ]
        further = [formula, offset, levels, common.by, common.groups, common.person]
        settings += [*further, common.max_rows] if any(further) else []
        newer = [*sides, censored_low, censored_high, times]
        settings += [newer] * any(each is not None for each in newer)
        purse.settle()
    keyring.settle(settings, reader.digest, release)
    spending.publish(common, release)


def _wanted(
    common: spending.Common,
    model: Any,
    response: str | None,
    formula: str | None,
    offset: str | None,
) -> reading.Wanted:
    if model.has_levels:
        if common.columns is None:
            raise UsageError("--family categorical needs its one column in --columns")
        return reading.Wanted(
            [],
            None,
            [common.columns, *common.label_columns()],
            listed=[(common.columns, level) for level in model.levels or ()],
        )
    if formula is None:
        if offset is not None:
            raise UsageError("--offset goes with --formula")
        either = [response] if response and getattr(model, "is_classifier", False) else False
        return reading.Wanted(common.columns, response, common.label_columns(), either)
    if common.columns is not None or response is not None:
        raise UsageError("--formula names the columns, so give neither --columns nor --response")
    return _wanted_by(formula, offset, common.label_columns(), model)


def _wanted_by(formula: str, offset: str | None, keys: list[str], model: Any) -> reading.Wanted:
    parsed = parse(with_columns(formula, [_STAND_IN]))
    factors, response = [f for f in parsed.factors if f.column != _STAND_IN], parsed.response
    may_be_words = response.column and getattr(model, "is_classifier", False)
    alone = [f.column for f in factors if f.column and not f.is_category]
    alone += [response.column or ""] if may_be_words else []
    computed = [f.node for f in factors if f.column is None] + [response.node] * (not may_be_words)
    computed += [] if offset is None else [_expression(offset)]
    reads = [expressions.reads(node) for node in computed]
    numbers = [name for each in reads for name in each.numbers]
    either = [name for name in alone if name not in numbers]
    named = [(f.column or "", [*(f.levels or ()), f.reference]) for f in factors if f.is_category]
    named += [pair for each in reads for pair in each.labels.items()]
    listed = [(name, str(level)) for name, own in named for level in own if level is not None]
    labels = [*dict.fromkeys(name for name, _ in named), *keys]
    asked = [*dict.fromkeys(numbers + either)]
    return reading.Wanted(asked, None, labels, either, listed=listed, has_rest=has_dot(formula))


def _frame(
    wanted: reading.Wanted, are_words: dict[str, bool], x: np.ndarray, labels: list[Column]
) -> dict[str, Column]:
    """The columns, under the names that the formula has for them."""
    frame = dict(zip(wanted.labels, labels, strict=False))
    numbers, words = iter(x.T), iter(labels[len(wanted.labels) :])
    for name, is_words in are_words.items():
        if is_words:
            frame[name] = next(words)
        else:
            written = frame[name].cells if name in frame else None
            frame[name] = Column(Kind.NUMBER, next(numbers), as_written=written)
    return frame


def _expression(text: str) -> Any:
    return parse(f"I({text}) ~ x").response.node


def _columns_in(text: str | None) -> list[str]:
    return [] if text is None else expressions.columns_in(_expression(text))


def _require_fit_for_columns(model: Any, width: int) -> None:
    try:
        model.for_columns(width)
    except ValueError as error:
        message = f"{type(model).__name__} cannot be fitted to {width} column(s): choose others"
        raise UsageError(f"{message} with --columns") from error


def _at_times(family: str, text: str) -> Any:
    if family != "kaplan-meier":
        raise UsageError("--times goes with --family kaplan-meier")
    try:
        times = [float(part) for part in text.split(",")]
    except ValueError:
        raise UsageError("--times must be numbers with commas") from None
    return jt.KaplanMeier(times)


def _censoring(low: float | None, high: float | None) -> Any:
    if low is None and high is None:
        return None
    return jt.Box(-math.inf if low is None else low, math.inf if high is None else high)


def _survival(low: str | None, high: str | None, width: int) -> Any:
    def ends(flag: str, text: str | None, default: float) -> list[float]:
        try:
            values = [float(part) if part.strip() else default for part in (text or "").split(",")]
        except ValueError:
            values = []
        if len(values) not in (1, width):
            raise UsageError(f"{flag} must be a number" + f", or {width} with commas" * (width > 1))
        return values * (width // len(values))

    if low is None and high is None:
        return None
    return jt.Box(ends("--low", low, -math.inf), ends("--high", high, math.inf))
