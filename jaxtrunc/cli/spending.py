"""What `fit` and `describe` share: the table, the ledger, and showing a result."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
from jax import Array

import jaxtrunc as jt
from jaxtrunc._core.printing import printable
from jaxtrunc._core.progress import Progress
from jaxtrunc.api import fitting
from jaxtrunc.api.ledger import finished_entry, planned_entry
from jaxtrunc.api.ledger_file import Entry
from jaxtrunc.api.saving import to_json
from jaxtrunc.cli import reading
from jaxtrunc.cli.errors import FitFailed, UsageError
from jaxtrunc.cli.requirements import require_picture, require_writable
from jaxtrunc.estimation.page import as_plain
from jaxtrunc.estimation.text import Style, page_of

_FEW_USABLE = 0.8
_UNUSABLE = (
    "Many rows were unusable. Likely causes: empty or text cells in a chosen column, a wrong "
    "--decimal or --delimiter, values outside the family's range or --low and --high, or "
    "lines that start with Total"
)
_SWAYED = "Warning: one person with many rows can sway that layout. Pin it, with --strict."


class Common(NamedTuple):
    """The options that both have, apart from the layout."""

    file: str
    epsilon: float
    delta: float
    columns: str | None
    by: str | None
    groups: str | None
    person: str | None
    max_rows: int
    weights: str | None
    ledger: Path | None
    level: float
    as_json: bool
    output: Path | None
    plot: Path | None

    def require_outputs(self, writes: Path | None = None, reads: Path | None = None) -> None:
        """Before any budget is spent."""
        inputs = [Path(self.file), reads, self.ledger]
        require_writable([self.output, self.plot, writes], inputs)
        require_picture(self.plot)
        if self.groups is not None and self.by is None:
            raise UsageError("--groups goes with --by")

    def label_columns(self) -> list[str]:
        """Those that `--by` and `--person` name."""
        return [name for name in (self.by, self.person) if name is not None]

    def structure(self, labels: dict[str, Any]) -> dict[str, Any]:
        """Arguments for `fit`, given the columns of labels by name."""
        by, person = (name and labels[name] for name in (self.by, self.person))
        groups = None if self.groups is None else reading.listed_in(self.groups)
        return {"by": by, "groups": groups, "person": person, "max_rows": self.max_rows}


def parted(options: dict[str, Any]) -> tuple[Common, reading.Layout]:
    """The options of a subcommand, less its own."""
    common = Common(*(options[name] for name in Common._fields))
    return common, reading.Layout(*(options[name] for name in reading.Layout._fields))


def opened(common: Common, layout: reading.Layout, wanted: reading.Wanted) -> reading.Reader:
    """The table, with its layout reported."""
    groups = reading.listed_in(common.groups or "")
    listed = [*wanted.listed, *((common.by or "", group) for group in groups)]
    wanted = wanted._replace(ids=common.person, listed=listed)
    reader = reading.open_table(common.file, layout, wanted)
    click.echo(printable(f"Reading {reader.description}."), err=True)
    if common.person is not None and not layout.strict:
        click.echo(_SWAYED, err=True)
    if wanted.numbers is None and (keys_like := reading.identifiers(reader.names)):
        advice = "may only number the rows. If so, choose the others with --columns"
        click.echo(printable(f"Warning: {', '.join(keys_like)} {advice}."), err=True)
    return reader


class Purse:
    """Makes the fit of one run, and charges it to a ledger, if there is one."""

    def __init__(self, path: Path | None) -> None:
        self._ledger = None if path is None else jt.Ledger(path)
        self._entries: list[Entry] = []

    def require(self, family: Any, options: dict[str, Any]) -> None:
        """Raise if a fit of this family, with these options, would pass the total."""
        if self._ledger is not None:
            call = fitting.bound(jt.secret_key(), family, None, options)
            self._ledger._require([planned_entry(call)])

    def fit(
        self, key: Array, family: Any, x: Any, names: Sequence[str] | None, **options: Any
    ) -> jt.Release:
        """Do not show the release before `settle`."""
        arguments = fitting.bound(key, family, x, options)
        planned = planned_entry(arguments)
        release = fitted(arguments, names, self._ledger is not None)
        self._entries.append(finished_entry(planned, key, release))
        return release

    def settle(self) -> None:
        """Charge for the fit, if one was made."""
        if self._ledger is not None:
            self._ledger._charge(self._entries)


def fitted(arguments: dict[str, Any], names: Sequence[str] | None, in_ledger: bool) -> jt.Release:
    """With the noise that it gets in a ledger, or outside one. Nothing is charged."""
    with Progress("fitting", None):
        release = fitting.run_fit(arguments, not in_ledger or arguments["delta"] == 0)
    return dataclasses.replace(release, columns=tuple(names)) if names else release


def publish(common: Common, result: Any, in_full: bool = False) -> None:
    """Print, save and draw a release or a list of them. It has failed if no part of it is ok."""
    releases = result if isinstance(result, list) else [result]
    ok, saved = any(np.any(each.ok) for each in releases), common.output
    if common.as_json or ok:
        click.echo(
            to_json(result)
            if common.as_json
            else as_plain(page_of(result, Style(common.level, in_full)))
        )
    # An earlier release cost budget, so a failure does not replace it.
    kept = saved is not None and not ok and saved.exists()
    if saved is not None and not kept:
        jt.save(result, saved)
    first = next(iter(releases[0])) if np.ndim(releases[0].status) else releases[0]
    is_told = first.family.is_descriptive or first.status == jt.Status.INVALID_EVENT
    warning = _UNUSABLE if first.usable < _FEW_USABLE and not is_told else ""
    if not ok:
        spent = "This run spent its budget too: `jaxtrunc plan` tells beforehand, for free"
        notes = [first.message, warning, spent, f"{saved} was left as it was" * kept]
        raise FitFailed(". ".join(filter(None, notes)))
    if warning:
        click.echo(f"Warning: {warning}.", err=True)
    if common.plot is not None:
        jt.plot(result, common.plot)
