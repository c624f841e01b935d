"""Printing, saving, exporting and plotting a result whose budget has been spent."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

import jaxtrunc as jt
from jaxtrunc._core.files import kind_at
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
    "rows of totals"
)


class Outputs(NamedTuple):
    """The flags that say where a result goes."""

    level: float
    as_json: bool
    output: Path | None
    plot: Path | None
    table: Path | None
    force: bool


def publish(
    outputs: Outputs,
    result: Any,
    in_full: bool = False,
    exponentiate: bool = False,
    save_key: Callable[[], None] | None = None,
) -> None:
    """Write a release, or a list of them, to every output. Raise `FitFailed` if none is ok."""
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
        steps["--output"] = functools.partial(_save, result, saved, outputs.force)
    if save_key is not None:
        steps["--save-key"] = save_key
    if ok and outputs.table is not None:
        steps["--table"] = functools.partial(write_table, outputs.table, [Titled(result)], style)
    if ok and outputs.plot is not None:
        steps["--plot"] = functools.partial(jt.plot, result, outputs.plot)
    if failures := _run_all(steps):
        place = saved if "--output" in steps.keys() - failures.keys() else _save_fallback(result)
        summary = ". ".join(f"{step} failed: {failure}" for step, failure in failures.items())
        raise OutputFailed(
            f"{summary}. The release is kept in {place}, which `jaxtrunc show` reads"
        )

    first = remarks.members(releases[0])[0]
    is_explained = first.family.is_descriptive or first.status == jt.Status.INVALID_EVENT
    warning = _UNUSABLE if first.usable < _FEW_USABLE and not is_explained else ""
    if not ok:
        spent = "This run spent its budget too. `jaxtrunc plan` gives the rows needed, at no cost"
        notes = [first.message, warning, spent, f"{saved} was left as it was" * kept]
        raise FitFailed(". ".join(filter(None, notes)))
    if warning:
        click.echo(f"Warning: {warning}.", err=True)


def _save(result: Any, path: Path, force: bool) -> None:
    if kind_at(path) == "release" and not force:
        raise ValueError(f"another run has saved its release in {path} meanwhile")
    jt.save(result, path)


def _run_all(steps: dict[str, Callable[[], Any]]) -> dict[str, str]:
    """Run every step even if some fail, and return the errors by step. No step reads a row."""
    failures = {}
    for name, step in steps.items():
        try:
            step()
        except OSError as error:
            failures[name] = ": ".join(filter(None, [error.filename, error.strerror])) or str(error)
        except (Exception, KeyboardInterrupt) as error:
            failures[name] = str(error) or type(error).__name__
    return failures


def _save_fallback(result: Any) -> str:
    """Save the result to a temporary file, or else print it, and return where it is."""
    try:
        with tempfile.NamedTemporaryFile(
            "w", prefix="jaxtrunc-", suffix=".json", delete=False, encoding="utf-8"
        ) as file:
            file.write(to_json(result))
        return file.name
    except OSError:
        click.echo(to_json(result), err=True)
        return "the JSON above"
