"""`jaxtrunc describe`: a `Summary` of the numbers, and a `Categorical` for each column of words."""

from typing import Any

import click
import numpy as np

import jaxtrunc as jt
from jaxtrunc.cli import reading, spending
from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.requirements import usage_errors
from jaxtrunc.privacy.accounting.grant import checked_budget

# A column of numbers has several statistics to pay for, and one of labels a single histogram.
_NUMBERS_OVER_LABELS = 3
_SKIPPED = "Columns of words are left out: finding their labels needs --delta, such as 1e-6."


def describe(*, categories: str | None, quantiles: str, sd: bool, **options: Any) -> None:
    """The parts share epsilon and delta by a plain sum."""
    common, layout = spending.parted(options)
    common.require_outputs()
    with usage_errors():
        summary = jt.Summary(sd, _levels(quantiles))
        checked_budget(common.epsilon, common.delta, may_be_pure=True)
        pinned = reading.listed_in(categories or "")
        if common.delta == 0 and (pinned or (common.by and not common.groups)):
            raise UsageError("finding labels needs --delta, such as 1e-6")
        purse, keys = spending.Purse(common.ledger), common.label_columns()
        wanted = reading.Wanted(common.columns, None, [*keys, *pinned], sorts=True)
        reader = spending.opened(
            common, layout, wanted if common.delta else wanted._replace(sorts=False)
        )
        if common.delta == 0 and common.columns is None:
            click.echo(_SKIPPED, err=True)

        texts = reader.label_names[len(keys) :]
        families = [summary] * bool(reader.names) + [jt.Categorical()] * len(texts)
        weights = np.array(
            [_NUMBERS_OVER_LABELS * len(reader.names)] * bool(reader.names) + [1] * len(texts)
        )
        if not families:
            raise UsageError("there is no column to describe: pass --columns")
        budgets = [
            {"epsilon": common.epsilon * part, "delta": common.delta * part}
            for part in weights / weights.sum()
        ]
        unread = common.structure(dict.fromkeys(keys, ()))
        purse.require(
            [(family, each | unread) for family, each in zip(families, budgets, strict=True)]
        )

        numbers, labels = reader.in_memory(), reader.labels()
        structure = common.structure(dict(zip(keys, labels, strict=False)))
        parts: list[tuple[Any, Any]] = [(numbers, reader.names)] * bool(reader.names)
        parts += [(cells, [name]) for cells, name in zip(labels[len(keys) :], texts, strict=True)]
        releases = []
        for family, (x, names), budget in zip(families, parts, budgets, strict=True):
            releases.append(purse.fit(jt.secret_key(), family, x, names, **budget, **structure))
            if releases[0].groups not in (None, (None,)):  # They are public from now on.
                structure["groups"] = releases[0].groups
        purse.settle()
    spending.publish(common, releases)


def _levels(text: str) -> list[float]:
    try:
        return [] if text.lower() in ("", "none") else [float(part) for part in text.split(",")]
    except ValueError:
        raise UsageError("--quantiles must be numbers with commas, or none") from None
