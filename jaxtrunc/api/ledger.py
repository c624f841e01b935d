"""One total budget for many fits, kept in a file."""

import hashlib
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jax import Array

from jaxtrunc._core import checks
from jaxtrunc._core.files import locked, replacing
from jaxtrunc._core.printing import printable, rounded_down
from jaxtrunc._core.tracing import is_transforming
from jaxtrunc.api import fitting
from jaxtrunc.estimation.problem import checked_family
from jaxtrunc.estimation.release import Release
from jaxtrunc.families.base import Family
from jaxtrunc.privacy.accounting.calibration import EPSILON_RANGE
from jaxtrunc.privacy.accounting.cost import bisect
from jaxtrunc.privacy.accounting.filter import MOST_FITS, Charge, charge_for, stays_within
from jaxtrunc.privacy.accounting.grant import checked_budget

FORMAT, VERSION = "jaxtrunc ledger", 1


class OverBudget(ValueError):
    """A fit would pass a ledger's total. It was not charged, and nothing was released."""


class Ledger:
    """A total that no sequence of fits can pass, also when each is chosen from earlier results.

    Gaussian fits add up exactly, as in `compose`. So here `Summary` and `Categorical` use Gaussian
    noise unless their `delta` is zero. Fits that are not Gaussian are cheapest before any that is.
    Its fits must all protect a row, or all a person.

    Args:
        path: The file. It is made if it does not exist. Every process may share it.
        epsilon: The total. For a file that exists it may be left out, and cannot be changed.
        delta: Likewise. It may be zero.

    Raises:
        ValueError: If the file is damaged, is from a newer version, or has another total.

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
            total = tuple(map(float, checked_budget(epsilon, delta, may_be_pure=True)))
            with locked(self._path):
                if not os.path.lexists(self._path):
                    self._write(total, [])
        self._total = self._read()[0]
        if total not in (None, self._total):
            held = "epsilon {:g}, delta {:g}".format(*self._total)
            raise ValueError(f"epsilon and delta must be those of {os.fspath(path)!r}: {held}")

    def fit(self, key: Array, family: Family, x: Any, **options: Any) -> Release:
        """As `jaxtrunc.fit`, in an eager call. The file is charged before the result is returned.

        Raises:
            OverBudget: Before any row is read, unless another process spends the rest meanwhile.
        """
        if is_transforming():
            raise TypeError("a ledger must be used outside jit, vmap and scan")
        arguments = fitting.bound(key, family, x, options)
        charges = [charge_of(family, x, arguments)]
        self._require(charges)
        release = fitting.run_fit(arguments, may_use_laplace=charges[0].mu is None)
        self._charge(charges)
        return release

    def epsilon_for(self, fits: int = 1, *, delta: Any = None) -> float:
        """The most that each of that many more `fits` can have, at that `delta` each.

        By default that is a tenth of the total's. With zero, the fits are pure.
        """
        fits = checks.whole_number("fits", fits, most=MOST_FITS)
        delta = self._total[1] / 10 if delta is None else delta
        delta, spent = float(checked_budget(1, delta, may_be_pure=True)[1]), self._spent()

        def holds(epsilon: float) -> bool:
            more = [charge_for(epsilon, delta, True, False, "row")] * fits
            return stays_within(*self._total, spent + more)

        return bisect(holds, *EPSILON_RANGE) if holds(EPSILON_RANGE[0]) else 0.0

    def __repr__(self) -> str:
        spent, (epsilon, delta) = self._spent(), self._total
        unit = f", protecting each {spent[0].unit}" if spent else ""
        return (
            f"Ledger {printable(self._path.name)}: epsilon {epsilon:g} and delta {delta:g} in all, "
            f"for {len(spent):,} fit(s) so far{unit}.\n"
            f"What is left is one fit at epsilon {rounded_down(self.epsilon_for())}, "
            f"delta {delta / 10:g}."
        )

    def _require(self, charges: Sequence[Charge]) -> list[Charge]:
        """All the charges with these, unless they would pass the total."""
        after = [*self._spent(), *charges]
        if len({charge.unit for charge in after}) > 1:
            raise ValueError(
                f"this ledger protects each {after[0].unit}, so every fit in it must: no total "
                "covers both rows and people"
            )
        if not stays_within(*self._total, after):
            delta = charges[0].delta
            most = rounded_down(self.epsilon_for(delta=delta))
            hint = (
                "Fits that are not Gaussian, or that find labels, have less"
                if charges[0].hidden or charges[0].mu is None
                else "Nothing was spent"
            )
            raise OverBudget(
                f"this would pass the total of {self._path.name!r}: at delta {delta:g}, one more "
                f"fit can have epsilon {most} at most. {hint}"
            )
        return after

    def _charge(self, charges: Sequence[Charge]) -> None:
        with locked(self._path):
            self._write(self._total, self._require(charges))

    def _spent(self) -> list[Charge]:
        total, charges = self._read()
        if total != self._total:
            raise ValueError(
                f"{str(self._path)!r} has been replaced by a ledger with another total"
            )
        return charges

    def _write(self, total: tuple[float, ...], charges: Sequence[Charge]) -> None:
        content = {"epsilon": total[0], "delta": total[1], "fits": [c._asdict() for c in charges]}
        document = {"format": FORMAT, "version": VERSION, **content, "check": _digest(content)}
        with replacing(self._path) as stream:
            stream.write(json.dumps(document, indent=2).encode() + b"\n")

    def _read(self) -> tuple[tuple[float, float], list[Charge]]:
        text, name = self._path.read_bytes(), str(self._path)
        try:
            document = json.loads(text)
            is_newer = document["format"] == FORMAT and document["version"] > VERSION
            if not is_newer:
                content = {key: document[key] for key in ("epsilon", "delta", "fits")}
                total = content["epsilon"], content["delta"]
                if (
                    document["format"] == FORMAT
                    and document["check"] == _digest(content)
                    and math.isfinite(sum(total))
                ):
                    return total, [Charge(**each) for each in content["fits"]]
        except (ValueError, KeyError, TypeError, RecursionError):
            is_newer = False
        if is_newer:
            raise ValueError(f"{name!r} has a newer format than {VERSION}: upgrade jaxtrunc")
        raise ValueError(f"{name!r} is damaged, or is not a ledger. It is never reset: restore it")


def charge_of(family: Family, x: Any, arguments: dict[str, Any]) -> Charge:
    """From the arguments of `fit`. It reads no row."""
    is_descriptive = checked_family(family).is_descriptive
    budget = checked_budget(arguments["epsilon"], arguments["delta"], is_descriptive)
    finds_labels = (
        (arguments["by"] is not None and arguments["groups"] is None)
        or arguments["formula"] is not None
        or (family.has_levels and family.arguments()["levels"] is None)
    )
    unit = "person" if arguments["person"] is not None or fitting.has_three_axes(x) else "row"
    epsilon, delta = map(float, budget)
    return charge_for(epsilon, delta, arguments["method"] is None, finds_labels, unit)


def _digest(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
