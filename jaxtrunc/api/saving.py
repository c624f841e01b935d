"""Releases as versioned, strict JSON. docs/files.md describes the format."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from jaxtrunc._core.files import replacing
from jaxtrunc.api import documents
from jaxtrunc.estimation.release import Release
from jaxtrunc.families.custom import Custom
from jaxtrunc.families.loss import Loss

FORMAT, VERSION = "jaxtrunc release", 2


def save(release: Release | Sequence[Release], path: str | os.PathLike) -> None:
    """Write a release to `path` as JSON, atomically replacing any file but a ledger or a key.

    All of the file may be published. The functions of a `Custom` family or a `Loss` are not saved:
    see `load`.

    Args:
        release: A release, a batch, a list of them, or a report. It must not be traced.
        path: The JSON file.

    Examples:
        >>> jt.save(release, "release.json")
        >>> bool(jt.load("release.json").ok)
        True
    """
    text = to_json(release)
    with replacing(path) as stream:
        stream.write(text.encode() + b"\n")


def load(path: str | os.PathLike, *, family: Custom | Loss | None = None) -> Release | Any:
    """Read a release that `save` or the command wrote, in this version or an earlier one.

    Args:
        path: The JSON file.
        family: The `Custom` family or `Loss` that was fitted, since the file holds no functions. A
            `Custom` family is needed to sample from its release. A `Loss` is needed only to get
            parameters back in your own class, instead of a dict of its fields.

    Returns:
        What was saved, in NumPy arrays: a `Release`, a list of them, or a `Report`.

    Raises:
        ValueError: If the file is not a release, is damaged, or is from a newer version.

    Examples:
        >>> jt.save(release, "release.json")
        >>> np.array_equal(jt.load("release.json").params["mean"], release.params["mean"])
        True
    """
    try:
        document = json.loads(Path(path).read_bytes(), parse_constant=_refuse_constant)
    except (ValueError, RecursionError):
        document = None
    name = os.fspath(path)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{name!r} is not a saved release")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(f"{name!r} has a newer format than {VERSION}: upgrade jaxtrunc")
    if version not in range(1, VERSION + 1):
        raise ValueError(f"{name!r} is damaged: it has no valid version")
    kind = "Custom" if isinstance(family, Custom) else getattr(family, "is_loss", 0) and "Loss"
    if family is not None and not (kind and document.get("family", kind) == kind):
        raise TypeError(
            "family must be a Custom family or a Loss, and is only for the release of one"
        )
    try:
        return documents.read(document, family)
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        raise ValueError(f"{name!r} is damaged: {error!r}") from error


def to_json(release: Release | Sequence[Release]) -> str:
    """The JSON text of a saved release. NaN and the infinities are written as `null`."""
    document = {"format": FORMAT, "version": VERSION} | documents.written(release)
    return json.dumps(document, indent=2, allow_nan=False)


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not JSON")
