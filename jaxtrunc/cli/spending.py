"""One run that spends a budget: its key, the votes on its file, its fit, and their charges."""

import contextlib
import dataclasses
import importlib.metadata
import signal
import threading
from collections.abc import Callable, Iterator
from types import TracebackType
from typing import Any

import click
import numpy as np

import jaxtrunc as jt
from jaxtrunc._core.printing import printable, rounded_up
from jaxtrunc._core.progress import Progress
from jaxtrunc.api.holding import Chunks
from jaxtrunc.api.ledger_file import Entry
from jaxtrunc.api.roles import Roles
from jaxtrunc.api.terms import Terms
from jaxtrunc.cli import reading
from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.keys import Keyring
from jaxtrunc.cli.options import Common, listed_for
from jaxtrunc.cli.publishing import Outputs
from jaxtrunc.cli.requirements import usage_errors
from jaxtrunc.privacy.accounting.filter import Charge, charge_for
from jaxtrunc.privacy.accounting.grant import checked_grant
from jaxtrunc.privacy.accounting.paying import before_the_first_answer
from jaxtrunc.privacy.binding import Binding, call_id

# The options that have no bearing on what the rows are asked.
_INCIDENTAL = {
    *Outputs._fields,
    "file",
    "ledger",
    "save_key",
    "key_file",
    "exponentiate",
    "intervals",
}
_READERS = "formulaic", "openpyxl", "polars"
_FINISHING = "The budget is spent, so the release is being finished. Interrupt again to lose it."


class Spender:
    """A context for a run that will cost `charge`. Publish the release before leaving it.

    An error within says what has been spent. Once all of it has, an interrupt waits for the end.
    """

    def __init__(self, common: Common, keyring: Keyring, charge: Charge, is_summary: bool) -> None:
        self._common, self._charge, self._is_paid = common, charge, False
        self._ledger = None if common.ledger is None else jt.Ledger(common.ledger)
        self._may_use_laplace = is_summary and self._ledger is None and common.weights is None
        self._source, self.key = reading.source_of(common.file), keyring.key
        self._digest: bytes | None = None
        if keyring.save_to or keyring.key_file:  # Any other key is never used again.
            self._digest = reading.digest_of(self._source)
            run = _options(), _versions(), self._may_use_laplace, self._digest
            self.key = Binding(self.key).key_for(self.key, run)
        self._call, self._exits = call_id(self.key), contextlib.ExitStack()
        if self._ledger is not None:
            self._ledger._require(Entry(charge, self._call))
        self.grant = checked_grant(self.key, common.epsilon, common.delta, may_be_pure=True)
        self._poll = reading.Poll(self.grant, self._may_use_laplace, self._pay_for_votes)

    def __enter__(self) -> "Spender":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: TracebackType | None) -> None:
        self._exits.__exit__(kind, error, trace)
        if isinstance(error, TypeError | ValueError | UsageError | KeyboardInterrupt):
            cause = str(error).removesuffix(". Nothing was spent") or "interrupted"
            if spent := self._spent():
                kind = click.Abort if isinstance(error, KeyboardInterrupt) else UsageError
                raise kind(f"{cause}. {spent}") from None

    def open(self, layout: reading.Layout, wanted: reading.Wanted) -> reading.Reader:
        """Open the table, and report its layout and any warnings on standard error."""
        common = self._common
        listed = [*wanted.listed, *listed_for(common.by, common.groups)]
        wanted = wanted._replace(ids=common.person, listed=listed)
        reader = reading.open_table(self._source, layout, wanted, self._poll)
        share = self._poll.share
        votes = f" Finding that took {_percent(share)} of the budget." if share else ""
        click.echo(printable(f"Reading {reader.description}.{votes}"), err=True)
        if wanted.numbers is None and (id_like := reading.identifiers(reader.names)):
            advice = "may only number the rows. If so, choose the others with --columns"
            click.echo(printable(f"Warning: {', '.join(id_like)} {advice}."), err=True)
        return reader

    def run(self, charge: Charge, fit: Callable[[Terms], Any]) -> Any:
        """The release or report of `fit`, which gets what the votes left, for `charge` in all."""

        def pay() -> None:
            self._exits.enter_context(_finishing_if_interrupted())
            self._pay(charge)
            self._is_paid = True

        with before_the_first_answer(pay), Progress("fitting", None):
            return fit(Terms(self._may_use_laplace, self._poll.rest))

    def recorded(self, release: jt.Release) -> jt.Release:
        """The release, with the condition's text, and with a `mu` that covers the votes."""
        budget = release.budget
        mu = np.maximum(budget.mu, np.asarray(self._poll.least_mu, budget.mu.dtype))
        budget = dataclasses.replace(budget, mu=mu)
        return dataclasses.replace(release, budget=budget, where=self._common.where)

    def _pay_for_votes(self, epsilon: float, delta: float) -> None:
        self._pay(charge_for(epsilon, delta, True, False, self._charge.unit))

    def _pay(self, charge: Charge) -> None:
        # Rows that were read after a change would get the noise of a replay, and be free.
        if self._digest is not None and self._digest != reading.digest_of(self._source):
            raise UsageError("the file changed while it was being read, so nothing was released")
        if self._ledger is not None:
            try:
                with usage_errors():
                    self._ledger._charge(Entry(charge, self._call))
            except OSError as error:
                raise UsageError(f"the ledger could not be charged: {error}") from None

    def _spent(self) -> str:
        if self._is_paid:
            return "The whole budget was spent"
        if not (share := self._poll.share):
            return ""
        return (
            f"The votes on the layout spent {_percent(share)} of the budget, which by itself is "
            f"epsilon {rounded_up(self._poll.cost[0])}"
        )


def rows_of(
    reader: reading.Reader, arranged: Callable[[reading.Block], tuple[Any, dict[str, Any]]]
) -> tuple[Any, dict[str, Any]]:
    """The argument `x` of `fit`, and its per-row arguments. A large file is streamed."""
    if (block := reader.whole()) is not None:
        return arranged(block)
    x, roles = arranged(reader.empty())
    if isinstance(x, np.ndarray) and not Roles(**roles).are_given:
        return lambda: (block.numbers for block in reader.blocks()), roles
    return Chunks(lambda: ((x, Roles(**own)) for x, own in map(arranged, reader.blocks()))), roles


def _options() -> list[tuple[str, Any]]:
    given = click.get_current_context().params
    return sorted((name, value) for name, value in given.items() if name not in _INCIDENTAL)


def _versions() -> list[str]:
    """Another version of these may read the file otherwise, which must not pass for a replay."""
    found = (importlib.metadata.distributions(name=name) for name in _READERS)
    return [each.version for own in found for each in own]


@contextlib.contextmanager
def _finishing_if_interrupted() -> Iterator[None]:
    """Put off a first interrupt until the end of the context."""
    if threading.current_thread() is not threading.main_thread():  # Only it gets signals.
        yield
        return
    interrupts = []

    def put_off(*_: Any) -> None:
        interrupts.append(signal.signal(signal.SIGINT, usual))
        click.echo(_FINISHING, err=True)

    usual = signal.signal(signal.SIGINT, put_off)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if interrupts:
        raise click.Abort("interrupted, after the release was finished")


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%"
