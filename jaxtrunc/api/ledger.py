"""A total privacy budget for many fits, kept in a file."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jax import Array

from jaxtrunc._core import checks
from jaxtrunc._core.files import locked
from jaxtrunc._core.printing import printable, rounded_down
from jaxtrunc._core.tracing import is_transforming
from jaxtrunc.api import arranging, describing, fitting, ledger_file
from jaxtrunc.api.ledger_file import Entry
from jaxtrunc.api.terms import Terms
from jaxtrunc.estimation.problem import checked_family
from jaxtrunc.estimation.release import Release
from jaxtrunc.estimation.report import Report
from jaxtrunc.families.base import Family
from jaxtrunc.privacy.accounting.calibration import EPSILON_RANGE
from jaxtrunc.privacy.accounting.cost import bisect
from jaxtrunc.privacy.accounting.filter import MOST_FITS, Balance, Charge, balance_of, charge_for
from jaxtrunc.privacy.accounting.grant import checked_budget
from jaxtrunc.privacy.accounting.paying import before_the_first_answer
from jaxtrunc.privacy.binding import call_id


class OverBudget(ValueError):
    """A fit would exceed a ledger's total. It was not charged, and nothing was released."""


class Ledger:
    """A total budget that no sequence of fits can exceed, even if each is chosen adaptively.

    This is a privacy filter. Fits with Gaussian noise compose exactly, as in `compose`, so in a
    ledger `describe`, `Summary`, `Categorical` and `Counts` use Gaussian noise unless their `delta`
    is zero. Other fits cost least before the first Gaussian fit, except for small pure ones
    (`delta=0`), which cost less after it. All the fits must protect the same unit: a row or a
    person.

    Args:
        path: The ledger's file, which is created if it does not exist. Processes may share it.
        epsilon: The total `epsilon`. It cannot be changed. To open an existing file, leave out both
            this and `delta`.
        delta: The total `delta`, which may be zero.

    Raises:
        ValueError: If the file is damaged, is from a newer version, has another total, or has a
            second hard link.
        TimeoutError: If the file cannot be locked within half a minute.

    Examples:
        >>> ledger = jt.Ledger("budget.json", epsilon=2.0, delta=1e-5)
        >>> first = ledger.fit(jt.secret_key(), jt.Gaussian(), x, epsilon=1.0, delta=1e-6)
        >>> round(ledger.epsilon_for(fits=3, delta=1e-6), 1)
        1.1
    """

    def __init__(self, path: str | os.PathLike, *, epsilon: Any = None, delta: Any = None) -> None:
        self._path = Path(path).absolute()
        total = None
        if epsilon is not None or delta is not None:
            epsilon, delta = checked_budget(epsilon, delta, may_be_pure=True)
            total = float(epsilon), float(delta)
            self._path.parent.stat()  # Raise here, or the lock would create a missing folder.
            with locked(self._path):
                if not os.path.lexists(self._path):
                    ledger_file.write(self._path, total, [])
        self._total = ledger_file.read(self._path)[0]
        if total not in (None, self._total):
            held = "epsilon {:g}, delta {:g}".format(*self._total)
            raise ValueError(f"epsilon and delta must be those of {os.fspath(path)!r}: {held}")

    def fit(self, key: Array, family: Family, x: Any, **options: Any) -> Release:
        """Run `jaxtrunc.fit`, and charge the file for it. It needs an eager call.

        The charge is made as soon as the rows have been asked anything, and stands even if an error
        follows. Repeating the very same call, with the same secret key and rows, is free.

        Raises:
            OverBudget: If the fit would exceed the total. This comes before the fit is run, unless
                another process spends the remaining budget meanwhile.
        """
        arguments = fitting.bound(key, family, x, options)
        with self._paying(arguments, planned_charge) as terms:
            return fitting.run_fit(arguments, terms)

    def describe(self, key: Array, x: Any, **options: Any) -> Report:
        """Run `jaxtrunc.describe`, and charge it as one fit. It raises as `Ledger.fit` does."""
        arguments = describing.bound(key, x, options)
        with self._paying(arguments, planned_report) as terms:
            return describing.run_describe(arguments, terms)

    def epsilon_for(self, fits: int = 1, *, delta: Any = None) -> float:
        """The largest `epsilon` that each of `fits` further fits can have, at `delta` each.

        By default `delta` is a tenth of the ledger's. The fits are taken to be Gaussian, or pure if
        `delta` is zero. The same noise has a larger `epsilon` at a smaller `delta`, so the result
        can exceed the ledger's own `epsilon`.
        """
        fits = checks.whole_number("fits", fits, most=MOST_FITS)
        delta = self._total[1] / 10 if delta is None else delta
        delta = float(checked_budget(1, delta, may_be_pure=True)[1])
        return _most_epsilon(self._balance(self._entries()), fits, delta)

    def __repr__(self) -> str:
        entries, (epsilon, delta) = self._entries(), self._total
        unit = f", protecting each {entries[0].charge.unit}" if entries else ""
        most = min(_most_epsilon(self._balance(entries), 1, delta), epsilon)
        return (
            f"Ledger {printable(self._path.name)}: epsilon {epsilon:g} and delta {delta:g} in all, "
            f"for {len(entries):,} fit(s) so far{unit}.\n"
            f"What is left is one fit at epsilon {rounded_down(most)} and delta {delta:g}."
        )

    def _offer(self, fits: int) -> str:
        """The result of `epsilon_for` at its default `delta`, as a sentence."""
        most, (epsilon, delta) = self.epsilon_for(fits), self._total
        offer = f"Or {fits:,} fit(s) at epsilon {rounded_down(most)} and delta {delta / 10:g} each."
        if most * fits <= epsilon:
            return offer
        return f"{offer} That is within the total: they compose exactly, and not by a plain sum."

    @contextlib.contextmanager
    def _paying(
        self, arguments: dict[str, Any], plan: Callable[[dict[str, Any]], Charge]
    ) -> Iterator[Terms]:
        if is_transforming():
            raise TypeError("a ledger must be used outside jit, vmap and scan")
        entry = Entry(plan(arguments))
        # Only the rows can tell a replay, so where there is none to tell, they stay unread.
        if not any(e.call and e.charge[:2] == entry.charge[:2] for e in self._entries()):
            self._require(entry)

        def admit(key: Array, unit: str) -> None:
            nonlocal entry
            entry = Entry(entry.charge._replace(unit=unit), call_id(key))
            self._require(entry)

        with before_the_first_answer(lambda: self._charge(entry)):
            yield Terms(entry.charge.mu is None, admit=admit)

    def _require(self, new: Entry) -> list[Entry]:
        """The file's entries with the `new` one. Raises on a refusal.

        A call has one entry. A replay adds nothing to it, and a fit takes over that of its votes.
        """
        entries = self._entries()
        place = next((i for i, e in enumerate(entries) if new.call and e.call == new.call), None)
        if place is not None and entries[place].charge.epsilon >= new.charge.epsilon:
            return entries
        place = len(entries) if place is None else place
        before, after = entries[:place], entries[place + 1 :]
        units = [entry.charge.unit for entry in (*entries, new) if entry.charge.unit]
        if len(set(units)) > 1:
            raise ValueError(
                f"this ledger protects each {units[0]}, so every fit in it must: no total covers "
                "both rows and people"
            )
        if self._balance(whole := [*before, new, *after]).overdrawn:
            shortfall = _shortfall(self._balance(before + after), new.charge)
            raise OverBudget(
                f"this would exceed the total of {self._path.name!r}: {shortfall}. "
                "Nothing was spent"
            )
        return whole

    def _charge(self, new: Entry) -> None:
        with locked(self._path):
            ledger_file.write(self._path, self._total, self._require(new))

    def _balance(self, entries: Sequence[Entry]) -> Balance:
        return balance_of(*self._total).after(entry.charge for entry in entries)

    def _entries(self) -> list[Entry]:
        total, entries = ledger_file.read(self._path)
        if total != self._total:
            raise ValueError(
                f"{str(self._path)!r} has been replaced by a ledger with another total"
            )
        return entries


def planned_charge(arguments: dict[str, Any]) -> Charge:
    """The cost of a call of `fit`, from its public arguments."""
    family, x = checked_family(arguments["family"]), arguments["x"]
    budget = checked_budget(arguments["epsilon"], arguments["delta"], family.is_descriptive)
    finds_labels = arranging.may_find_labels(family, arguments)
    unit = "person" if arguments["person"] is not None or fitting.has_three_axes(x) else "row"
    if unit == "row" and isinstance(x[0] if isinstance(x, tuple) and x else x, list | tuple):
        unit = ""  # A list may hold people, so the unit is known only once it is read.
    epsilon, delta = map(float, budget)
    return charge_for(epsilon, delta, arguments["method"] is None, finds_labels, unit)


def planned_report(arguments: dict[str, Any]) -> Charge:
    """The cost of a call of `describe`. It always allows for finding labels."""
    budget = checked_budget(arguments["epsilon"], arguments["delta"], may_be_pure=True)
    epsilon, delta = map(float, budget)
    return charge_for(
        epsilon, delta, True, True, "row" if arguments["person"] is None else "person"
    )


def _most_epsilon(left: Balance, fits: int, delta: float, like: Charge | None = None) -> float:
    """The largest epsilon for each of `fits` more fits: Gaussian ones, or of the kind of `like`."""
    kind = (True, False) if like is None else (like.mu is not None, like.hidden > 0)

    def holds(epsilon: float) -> bool:
        return not left.after([charge_for(epsilon, delta, *kind, "row")] * fits).overdrawn

    return bisect(holds, *EPSILON_RANGE) if holds(EPSILON_RANGE[0]) else 0.0


def _shortfall(left: Balance, charge: Charge) -> str:
    """A phrase that says why the `charge` exceeds what is `left`, and what would be accepted."""
    after = left.after([charge])
    if after.overdrawn == "fits":
        return f"a ledger holds at most {MOST_FITS:,} fits"
    if after.overdrawn == "delta" and after.squared_mu is None:
        return f"of delta, {rounded_down(left.delta)} is left"
    if after.overdrawn == "delta":
        held = f", which holds {rounded_down(left.delta)}" * (left.squared_mu is not None)
        return (
            f"from the first Gaussian fit on, delta is paid from a small reserve{held}. A fit that "
            "is not Gaussian takes its whole delta from it, one that finds labels a thousandth, "
            "and one with a very large budget may take some too. Use a smaller delta"
        )
    most = rounded_down(_most_epsilon(left, 1, charge.delta, charge))
    return f"at delta {charge.delta:g}, such a fit can have epsilon {most} at most"
