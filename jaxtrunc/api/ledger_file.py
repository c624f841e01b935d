"""A ledger's file: its format, and the migration of older ones."""

import hashlib
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxtrunc._core.files import replacing
from jaxtrunc.privacy.accounting.cost import sampler_fits
from jaxtrunc.privacy.accounting.filter import MOST_FITS, Charge, charge_for
from jaxtrunc.privacy.noise.exact_noise import SPARE_DELTA

FORMAT, VERSION = "jaxtrunc ledger", 3
Total = tuple[float, float]


class Entry(NamedTuple):
    """One fit's charge, and for a secret key the `call_id` by which a replay is known."""

    charge: Charge
    call: str | None = None


def write(path: Path, total: Total, entries: Sequence[Entry]) -> None:
    """Replace the file atomically."""
    fits = [e.charge._asdict() | {"call": e.call} for e in entries]
    content = {"epsilon": total[0], "delta": total[1], "fits": fits}
    document = {"format": FORMAT, "version": VERSION, **content, "check": _digest(content)}
    with replacing(path, is_ledger=True) as stream:
        stream.write(json.dumps(document, indent=2).encode() + b"\n")


def read(path: Path) -> tuple[Total, list[Entry]]:
    """The total and the entries. Raises unless the file is an intact ledger with one hard link."""
    text, name = path.read_bytes(), str(path)
    if path.stat().st_nlink > 1:  # A charge would replace the file under only one of its names.
        raise ValueError(
            f"{name!r} has a second hard link, and each name would get the whole total: delete "
            "the other, and use a symbolic link"
        )
    try:
        document = json.loads(text)
        is_newer = document["format"] == FORMAT and document["version"] > VERSION
        if not is_newer:
            return _parsed(document)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        is_newer = False
    if is_newer:
        raise ValueError(f"{name!r} has a newer format than {VERSION}: upgrade jaxtrunc")
    raise ValueError(f"{name!r} is damaged, or is not a ledger. It is never reset: restore it")


def _parsed(document: Any) -> tuple[Total, list[Entry]]:
    content = {key: document[key] for key in ("epsilon", "delta", "fits")}
    total = content["epsilon"], content["delta"]
    is_whole = document["format"] == FORMAT and document["check"] == _digest(content)
    if not is_whole or not math.isfinite(sum(total)):
        raise ValueError("the check fails")
    entries = [
        Entry(Charge(*(each[name] for name in Charge._fields)), each.get("call"))
        for each in content["fits"]
    ]
    return total, _from_version_1(*total, entries) if document["version"] == 1 else entries


def _from_version_1(epsilon: float, delta: float, entries: list[Entry]) -> list[Entry]:
    """The entries of a version 1 ledger, with the charges that it made.

    While the remaining epsilon was large, version 1 charged a Gaussian fit by basic composition.
    Later fits were admitted on that basis, so those charges must not change.
    """
    for index, (charge, _) in enumerate(entries):
        if charge.mu and delta <= 0.5 and sampler_fits(epsilon, SPARE_DELTA * delta, MOST_FITS):
            break
        entries[index] = Entry(charge_for(charge.epsilon, charge.delta, False, False, charge.unit))
        epsilon, delta = epsilon - charge.epsilon, delta - charge.delta
    return entries


def _digest(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
