"""Printing, saving, exporting and drawing a result that has been paid for."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

import jaxtrunc as jt
from jaxtrunc.api.saving import to_json
from jaxtrunc.cli.errors import FitFailed, OutputFailed
from jaxtrunc.cli.exporting import Titled, write_table
from jaxtrunc.estimation import remarks
from jaxtrunc.estimation.page import as_plain
from jaxtrunc.estimation.text import Style, page_of

_FEW_USABLE = 0.8
_UNUSABLE = (
    "Many rows were unusable. Likely causes: empty or text cells in a chosen column, a wrong "
    "--decimal or --delimiter, values outside the family's range or --low and --high, or "
    "lines that start with Total"
)


class Outputs(NamedTuple):
    """The flags that say where a result goes."""

    level: float
    as_json: bool
    output: Path | None
    plot: Path | None
    table: Path | None


def publish(
    outputs: Outputs, result: Any, in_full: bool = False, exponentiate: bool = False
) -> None:
    """Of a release or a list of them. It has failed if no part of it is ok."""
    releases, saved = result if isinstance(result, list) else [result], outputs.output
    ok, style = (
        any(np.any(each.ok) for each in releases),
        Style(outputs.level, in_full, exponentiate),
    )
    # An earlier release cost budget, so a failure does not replace it.
    kept = saved is not None and not ok and saved.exists()
    steps: dict[str, Callable[[], Any]] = {}
    if outputs.as_json or ok:
        steps["printing"] = lambda: click.echo(
            to_json(result) if outputs.as_json else as_plain(page_of(result, style))
        )
    if saved is not None and not kept:
        steps["--output"] = functools.partial(jt.save, result, saved)
    if ok and outputs.table is not None:
        steps["--table"] = functools.partial(write_table, outputs.table, [Titled(result)], style)
    if ok and outputs.plot is not None:
        steps["--plot"] = functools.partial(jt.plot, result, outputs.plot)
    if faults := _faults_of(steps):
        place = saved if "--output" in steps.keys() - faults.keys() else _rescued(result)
        said = ". ".join(f"{step} failed: {fault}" for step, fault in faults.items())
        raise OutputFailed(f"{said}. The release is kept in {place}, which `jaxtrunc show` reads")

    first = remarks.members(releases[0])[0]
    is_told = first.family.is_descriptive or first.status == jt.Status.INVALID_EVENT
    warning = _UNUSABLE if first.usable < _FEW_USABLE and not is_told else ""
    if not ok:
        spent = "This run spent its budget too: `jaxtrunc plan` tells beforehand, for free"
        notes = [first.message, warning, spent, f"{saved} was left as it was" * kept]
        raise FitFailed(". ".join(filter(None, notes)))
    if warning:
        click.echo(f"Warning: {warning}.", err=True)


def _faults_of(steps: dict[str, Callable[[], Any]]) -> dict[str, str]:
    """Each is tried, whatever became of the others. None reads a row."""
    faults = {}
    for name, step in steps.items():
        try:
            step()
        except OSError as error:
            faults[name] = ": ".join(filter(None, [error.filename, error.strerror])) or str(error)
        except Exception as error:
            faults[name] = str(error) or type(error).__name__
    return faults


def _rescued(result: Any) -> str:
    """Where it has been put."""
    try:
        with tempfile.NamedTemporaryFile(
            "w", prefix="jaxtrunc-", suffix=".json", delete=False, encoding="utf-8"
        ) as file:
            file.write(to_json(result))
        return file.name
    except OSError:
        click.echo(to_json(result), err=True)
        return "the JSON above"
