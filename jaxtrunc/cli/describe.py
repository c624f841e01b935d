"""`jaxtrunc describe`: `jaxtrunc.describe`, for the columns of a file."""

from typing import Any

import jaxtrunc as jt
from jaxtrunc._core.progress import Progress
from jaxtrunc.api import describing
from jaxtrunc.api.ledger import planned_report
from jaxtrunc.cli import reading, spending
from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.requirements import usage_errors
from jaxtrunc.cli.sides import Sides
from jaxtrunc.privacy.accounting.grant import checked_budget
from jaxtrunc.privacy.input.column import Column, Kind
from jaxtrunc.privacy.input.table import Role, Table


def describe(
    *,
    categories: str | None,
    dates: str | None,
    date_order: str | None,
    quantiles: str,
    sd: bool,
    intervals: bool,
    **options: Any,
) -> None:
    """Everything that can be refused from the flags alone is, before the file is read."""
    common, layout = spending.parted(options)
    common.require_outputs()
    with usage_errors():
        given = {"epsilon": common.epsilon, "delta": common.delta, "sd": sd}
        given["quantiles"] = jt.Summary(sd, _levels(quantiles)).quantiles  # type: ignore[assignment]
        checked_budget(common.epsilon, common.delta, may_be_pure=True)
        as_labels, as_dates = (reading.listed_in(each or "") for each in (categories, dates))
        if common.delta == 0 and (as_labels or (common.by and not common.groups)):
            raise UsageError("finding labels needs --delta, such as 1e-6")
        key, keys = jt.secret_key(), common.label_columns()
        ledger = None if common.ledger is None else jt.Ledger(common.ledger)
        if ledger is not None:
            unread = given | common.structure(dict.fromkeys(keys, ()))
            ledger._require([planned_report(describing.bound(key, None, unread))])

        described = reading.Described(as_labels, as_dates, date_order, common.delta > 0)
        wanted = reading.Wanted(common.columns, None, [*keys, *as_labels, *as_dates], True)
        sides = Sides(common.weights)
        reader = spending.opened(
            common, layout, sides.added_to(wanted._replace(described=described))
        )
        numbers, labels = reader.in_memory(), reader.labels()
        columns = [Column(Kind.NUMBER, numbers[:, i], name=n) for i, n in enumerate(reader.names)]
        if not (columns := columns + labels[len(keys) :]):
            raise UsageError("there is no column to describe: pass --columns")
        given |= common.structure(dict(zip(keys, labels, strict=False)))
        given |= sides.arguments(reader, {})
        try:
            with Progress("fitting", None):
                run = jt.describe if ledger is None else ledger.describe
                report = run(key, Table({Role.FEATURE: columns}), **given)  # type: ignore[arg-type]
        except describing.TooWide as error:
            flagged = str(error).replace("with columns", "with --columns")
            raise UsageError(flagged.replace("raise epsilon", "raise --epsilon")) from None
    report.left_out = reader.left_out
    spending.publish(common, report, intervals)


def _levels(text: str) -> list[float]:
    try:
        return [] if text.lower() in ("", "none") else [float(part) for part in text.split(",")]
    except ValueError:
        raise UsageError("--quantiles must be numbers with commas, or none") from None
