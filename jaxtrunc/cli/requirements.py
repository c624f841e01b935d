"""What the subcommands check before they do anything."""

import contextlib
import os
import stat
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxtrunc._core.files import kind_at, require_replaceable
from jaxtrunc.cli.errors import UsageError

_PICTURES = (".png", ".pdf", ".svg")
_TABLES = (".csv", ".md", ".html", ".xlsx")


@contextlib.contextmanager
def usage_errors() -> Iterator[None]:
    """Report the library's errors as bad usage. It raises them only for public arguments."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise UsageError(str(error)) from error


def require_formats(plot: Path | None, table: Path | None) -> None:
    """Raise unless `--plot` and `--table` name files of a supported format."""
    for flag, path, known in [("--plot", plot, _PICTURES), ("--table", table, _TABLES)]:
        if path is not None and path.suffix.lower() not in known:
            raise UsageError(f"{flag} must name a file that ends in {', '.join(known)}")


def require_writable(
    paths: Sequence[Path | None], inputs: Sequence[Path | str | None], forced: Path | None = None
) -> None:
    """Raise unless each of the `paths` is writable, named once, and replaces nothing of value.

    That rules out the `inputs`, ledgers, keys, and any release but the one at `forced`.
    """
    taken = {_identity(path) for path in inputs if path is not None}
    for path in filter(None, paths):
        if _identity(path) in taken:
            raise UsageError(f"{path} is named twice: choose another file to write")
        if kind_at(path) == "release" and path != forced:
            raise UsageError(
                f"{path} holds an earlier release, which cost budget: choose another file to "
                "write. Only the --output of a fit may replace one, with --force"
            )
        with usage_errors():
            require_replaceable(path)
        if not _can_be_written(path):
            raise UsageError(f"{path} cannot be written: its folder is missing or read-only")
        taken.add(_identity(path))


def _identity(path: Path | str) -> object:
    """What tells a file from others, under any of its names. `-` is standard input."""
    try:
        found = os.stat(0 if path == "-" else path)
    except OSError:
        return os.path.realpath(path)
    return (found.st_dev, found.st_ino) if stat.S_ISREG(found.st_mode) else os.path.abspath(path)


def _can_be_written(path: Path) -> bool:
    """A regular file needs a writable folder, since it is replaced. A pipe or device does not."""
    if path.exists() and not path.is_file():
        return os.access(path, os.W_OK)
    try:
        with tempfile.TemporaryFile(dir=Path(os.path.realpath(path)).parent):
            return True
    except OSError:
        return False
