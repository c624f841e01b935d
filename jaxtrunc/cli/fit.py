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
from jaxtrunc.privacy.accounting.grant import checked_budget
from jaxtrunc.privacy.input import expressions
from jaxtrunc.privacy.input.column import Column, Kind
from jaxtrunc.privacy.input.formula import parse


def fit(
    *,
    family: str | None,
    response: str | None,
    formula: str | None,
    offset: str | None,
    levels: str | None,
    shape: float | None,
    low: str | None,
    high: str | None,
    save_key: Path | None,
    key_file: Path | None,
    **options: Any,
) -> None:
    """Check all that can be checked, and only then spend the budget."""
    common, layout = spending.parted(options)
    common.require_outputs(save_key, key_file)
    keyring, regresses = keys.Keyring(save_key, key_file), (response or formula) is not None
    with usage_errors():
        name, model = naming.named_family(
            family or ("linear" if formula else "gaussian"), shape, regresses
        )
        if model.has_response != regresses:
            kinds = ", ".join(naming.regressions())
            raise UsageError(
                f"{'--formula' if formula else '--response'} goes with --family {kinds}"
            )
        if levels is not None and not model.has_levels:
            raise UsageError("--levels goes with --family categorical")
        model = model if levels is None else jt.Categorical(reading.listed_in(levels))
        wanted = _wanted(common, model, response, formula, offset)
        checked_budget(common.epsilon, common.delta, model.is_descriptive)
        budget = {"epsilon": common.epsilon, "delta": common.delta, "formula": formula}
        # A replay shows what was shown before, or nothing.
        purse = spending.Purse(None if key_file else common.ledger)
        purse.require(model, budget | common.structure(dict.fromkeys(common.label_columns(), ())))

        reader = spending.opened(common, layout, wanted)
        width = len(reader.names) or 1
        survival = _survival(low, high, 1 if regresses else width)
        if formula is None:
            _require_fit_for_columns(model, width)
        may_stream = not (reader.label_names or formula or offset)
        x = reader.in_memory_or_streamed() if may_stream else reader.in_memory()
        labels, names = reader.labels(), reader.names
        asked = dict(zip(wanted.labels, labels, strict=False))
        given = budget | common.structure(asked) | {"survival": survival}
        if formula is not None:
            x, names = _frame(wanted, reader.are_words, x, labels), []
            given["offset"] = offset and expressions.values_of(_expression(offset), x)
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
            shape,
            common.epsilon,
            common.delta,
            survival and [survival.low, survival.high],
        ]
        further = [formula, offset, levels, common.by, common.groups, common.person]
        settings += [*further, common.max_rows] if any(further) else []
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
        return reading.Wanted(common.columns, response, common.label_columns())
    if common.columns is not None or response is not None:
        raise UsageError("--formula names the columns, so give neither --columns nor --response")
    parsed = parse(formula)
    categories = [factor.column or "" for factor in parsed.factors if factor.is_category]
    computed = [parsed.response.node, *(f.node for f in parsed.factors if f.column is None)]
    computed += [] if offset is None else [_expression(offset)]
    numbers = [name for node in computed for name in expressions.columns_in(node)]
    alone = [factor.column for factor in parsed.factors if factor.column and not factor.is_category]
    either = [name for name in alone if name not in numbers]
    labels = [*categories, *common.label_columns()]
    listed = [(f.column or "", str(level)) for f in parsed.factors for level in f.levels or ()]
    return reading.Wanted([*dict.fromkeys(numbers + either)], None, labels, either, listed=listed)


def _frame(
    wanted: reading.Wanted, are_words: list[bool], x: np.ndarray, labels: list[Column]
) -> dict[str, Column]:
    """The columns, under the names that the formula has for them."""
    frame = dict(zip(wanted.labels, labels, strict=False))
    numbers, words = iter(x.T), iter(labels[len(wanted.labels) :])
    for name, is_words in zip(wanted.numbers or (), are_words, strict=True):
        if is_words:
            frame[name] = next(words)
        else:
            written = frame[name].cells if name in frame else None
            frame[name] = Column(Kind.NUMBER, next(numbers), as_written=written)
    return frame


def _expression(text: str) -> Any:
    return parse(f"I({text}) ~ x").response.node


def _require_fit_for_columns(model: Any, width: int) -> None:
    try:
        model.for_columns(width)
    except ValueError as error:
        message = f"{type(model).__name__} cannot be fitted to {width} column(s): choose others"
        raise UsageError(f"{message} with --columns") from error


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
