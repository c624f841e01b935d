"""`jaxtrunc fit`, and `jaxtrunc count`, which is a fit of `Counts`."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxtrunc as jt
from jaxtrunc._core.labels import MOST_CROSSED_COLUMNS
from jaxtrunc.api import fitting
from jaxtrunc.api.ledger import planned_charge
from jaxtrunc.cli import keys, naming, reading, spending
from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.options import Common, crossed, listed_for, one_per_column, split_options
from jaxtrunc.cli.publishing import publish
from jaxtrunc.cli.requirements import usage_errors
from jaxtrunc.cli.sides import Sides
from jaxtrunc.privacy.input import expressions
from jaxtrunc.privacy.input.column import Column, Kind
from jaxtrunc.privacy.input.formula import has_dot, parse, with_columns

# Stands for the `.` of a formula, until the file's column names are known.
_DOT_PLACEHOLDER = "all_the_other_columns"


def count(**options: Any) -> None:
    """Release a cross-tabulation."""
    if options["delta"] == 0 and not (
        options["levels"] and (options["groups"] or not options["by"])
    ):
        raise UsageError("finding labels needs --delta, such as 1e-6. Or list them, with --levels")
    fit(family="counts", **options)


def fit(
    *,
    family: str | None,
    levels: Sequence[str],
    response: str | None = None,
    formula: str | None = None,
    offset: str | None = None,
    shape: float | None = None,
    quantile: float | None = None,
    low: str | None = None,
    high: str | None = None,
    censored_low: float | None = None,
    censored_high: float | None = None,
    event: str | None = None,
    entry: str | None = None,
    times: str | None = None,
    save_key: Path | None = None,
    key_file: Path | None = None,
    exponentiate: bool = False,
    intervals: bool = False,
    **options: Any,
) -> None:
    """Check all that can be checked, and only then spend the budget and publish the release."""
    common, layout = split_options(options)
    keyring, regresses = keys.Keyring(save_key, key_file), (response or formula) is not None
    common.require_outputs(save_key, key_file)
    sides = Sides(common.weights, common.where, entry, event)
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
        if exponentiate and not regresses:
            raise UsageError("--exponentiate goes with a regression")
        if levels and not model.has_levels:
            raise UsageError("--levels goes with --family categorical")
        tabulated = _tabulated(model, common.columns)
        if levels := one_per_column("--levels", levels, tabulated):
            model = type(model)(crossed(levels))
        model = model if times is None else _at_times(name, times)
        censoring = _censoring(censored_low, censored_high)
        if tabulated:
            listed = listed_for(tabulated, levels)
            wanted = reading.Wanted([], None, [*tabulated, *common.label_columns()], listed=listed)
        else:
            wanted = _wanted(common, model, response, formula, offset)
        wanted = sides.added_to(wanted)
        planned = fitting.bound(None, model, None, common.cost_arguments() | {"formula": formula})
        spender = spending.Spender(common, keyring, planned_charge(planned), model.is_descriptive)

    with usage_errors(), spender:
        reader = spender.open(layout, wanted)
        has_words = formula is None and len(reader.label_names) > len(wanted.labels)
        width = len(reader.names) + has_words or 1
        survival = _survival(low, high, 1 if regresses else width)
        if formula is None:
            _require_fit_for_columns(model, width)
        given = common.settings() | {"survival": survival, "censoring": censoring}
        if formula is not None:
            taken = common.label_columns() + _columns_in(offset) + sides.columns()
            given["formula"] = with_columns(formula, [*reader.are_words], taken)

        def arranged(block: reading.Block) -> tuple[Any, dict[str, Any]]:
            x: Any = block.numbers
            asked = dict(zip(wanted.labels, block.labels, strict=False))
            roles = common.roles(asked) | sides.arguments(block, asked)
            if formula is not None:
                x = _frame(wanted, reader.are_words, x, block.labels)
                roles["offset"] = offset and expressions.values_of(_expression(offset), x)
            elif has_words:
                x = dict(zip(reader.names, x.T, strict=True)), block.labels[-1]
            elif tabulated:
                x = (
                    dict(enumerate(block.labels[: len(tabulated)]))
                    if model.gives_counts
                    else block.labels[0]
                )
            return x, roles

        x, roles = spending.rows_of(reader, arranged)
        call = fitting.bound(spender.key, model, x, given | roles)
        release = spender.run(planned_charge(call), functools.partial(fitting.run_fit, call))
        if not (formula or has_words):
            names = reader.label_names[: len(tabulated)] or reader.names
            release = dataclasses.replace(release, columns=tuple(names) or release.columns)
        saves = keyring.save if save_key else None
        publish(common.outputs, spender.recorded(release), intervals, exponentiate, saves)


def _tabulated(model: Any, columns: str | None) -> list[str]:
    """The columns that `Categorical` or `Counts` tabulates. Other families have none."""
    if not model.has_levels:
        return []
    if not model.gives_counts:
        if columns is None:
            raise UsageError("--family categorical needs its one column in --columns")
        return [columns]
    names = reading.listed_in(columns or "")
    if not 0 < len(set(names)) == len(names) <= MOST_CROSSED_COLUMNS:
        raise UsageError(
            f"--columns must name 1 to {MOST_CROSSED_COLUMNS} columns to count, and none twice"
        )
    return names


def _wanted(
    common: Common,
    model: Any,
    response: str | None,
    formula: str | None,
    offset: str | None,
) -> reading.Wanted:
    if formula is None:
        if offset is not None:
            raise UsageError("--offset goes with --formula")
        either = [response] if response and getattr(model, "is_classifier", False) else False
        return reading.Wanted(common.columns, response, common.label_columns(), either)
    if common.columns is not None or response is not None:
        raise UsageError("--formula names the columns, so give neither --columns nor --response")
    return _wanted_by(formula, offset, common.label_columns(), model)


def _wanted_by(formula: str, offset: str | None, keys: list[str], model: Any) -> reading.Wanted:
    parsed = parse(with_columns(formula, [_DOT_PLACEHOLDER]))
    factors, response = [f for f in parsed.factors if f.column != _DOT_PLACEHOLDER], parsed.response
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
    """The columns, under the names that the formula uses."""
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
