"""`jaxtrunc describe`: `jaxtrunc.describe`, for the columns of a file."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jaxtrunc as jt
from jaxtrunc.api import describing
from jaxtrunc.api.ledger import planned_report
from jaxtrunc.cli import reading, spending
from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.keys import Keyring
from jaxtrunc.cli.options import split_options
from jaxtrunc.cli.publishing import publish
from jaxtrunc.cli.requirements import usage_errors
from jaxtrunc.cli.sides import Sides
from jaxtrunc.estimation.report import Report
from jaxtrunc.methods.describing.noise_choice import best_norm
from jaxtrunc.privacy.input.column import Column, Kind
from jaxtrunc.privacy.input.table import Role, Table


def describe(
    *,
    categories: str | None,
    dates: str | None,
    date_order: str | None,
    quantiles: str,
    sd: bool,
    totals: bool,
    intervals: bool,
    **options: Any,
) -> None:
    """Describe the file's columns. The flags and the ledger are checked before it is read."""
    common, layout = split_options(options)
    common.require_outputs()
    with usage_errors():
        given: dict[str, Any] = common.settings() | {"sd": sd, "totals": totals}
        given["quantiles"] = jt.Summary(sd, _probabilities(quantiles)).quantiles
        charge = planned_report(describing.bound(None, None, given | common.cost_arguments()))
        as_labels, as_dates = (reading.listed_in(each or "") for each in (categories, dates))
        if common.delta == 0 and (as_labels or (common.by and not common.groups)):
            raise UsageError("finding labels needs --delta, such as 1e-6")
        keys, sides = common.label_columns(), Sides(common.weights, common.where)
        spender = spending.Spender(common, Keyring(), charge, is_summary=True)

    def require_rows(columns: int, count: int) -> None:
        norm = best_norm(columns, 0, count, common.epsilon, common.delta)
        with _naming_flags():
            describing.require_rows(spender.grant, norm, columns, count, charge.unit)

    def arranged(block: reading.Block) -> tuple[Table, dict[str, Any]]:
        numbers = zip(reader.names, block.numbers.T, strict=True)
        columns = [Column(Kind.NUMBER, cells, name=name) for name, cells in numbers]
        roles = common.roles(dict(zip(keys, block.labels, strict=False)))
        x = Table({Role.FEATURE: columns + block.labels[len(keys) :]})
        return x, roles | sides.arguments(block, {})

    with usage_errors(), spender:
        described = reading.Described(
            as_labels, as_dates, date_order, common.delta > 0, require_rows
        )
        wanted = reading.Wanted(common.columns, None, [*keys, *as_labels, *as_dates], True)
        reader = spender.open(layout, sides.added_to(wanted._replace(described=described)))
        if not reader.names and len(reader.label_names) == len(keys):
            raise UsageError("there is no column to describe: pass --columns")
        x, roles = spending.rows_of(reader, arranged)
        call = describing.bound(spender.key, x, given | roles)
        with _naming_flags():
            report = spender.run(charge, functools.partial(describing.run_describe, call))
        publish(common.outputs, Report(map(spender.recorded, report), reader.left_out), intervals)


@contextlib.contextmanager
def _naming_flags() -> Iterator[None]:
    try:
        yield
    except describing.TooFewRows as error:
        flagged = str(error).replace("with columns", "with --columns")
        raise UsageError(flagged.replace("raise epsilon", "raise --epsilon")) from None


def _probabilities(text: str) -> list[float]:
    try:
        return [] if text.lower() in ("", "none") else [float(part) for part in text.split(",")]
    except ValueError:
        raise UsageError("--quantiles must be numbers with commas, or none") from None
