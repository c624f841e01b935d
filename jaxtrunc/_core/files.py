"""Atomic writes, which spare ledgers and keys, and file locks."""

import contextlib
import os
import re
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_SAVED = re.compile(rb'\s*{.*?"format"\s*:\s*"jaxtrunc (release|ledger|key)"', re.S)
_LOCK_SECONDS = 30  # A charge holds the lock for milliseconds.


def saved_kind(start: bytes) -> str | None:
    """`"release"`, `"ledger"` or `"key"`, if a file with this `start` is one."""
    return found[1].decode() if (found := _SAVED.match(start)) else None


def kind_at(path: str | os.PathLike) -> str | None:
    """The `saved_kind` of the regular file at `path`, if there is one."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return None
    with open(path, "rb") as stream:
        return saved_kind(stream.read(2**20))


def require_replaceable(path: str | os.PathLike) -> None:
    """Raise if `path` holds a ledger or a key, which nothing could restore."""
    if (kind := kind_at(path)) in ("ledger", "key"):
        raise ValueError(f"{os.fspath(path)} holds a {kind}, and is never replaced")


@contextlib.contextmanager
def replacing(path: str | os.PathLike, is_ledger: bool = False) -> Iterator[BinaryIO]:
    """Yield a temporary file, which atomically replaces `path` once it is complete."""
    if not is_ledger:
        require_replaceable(path)
    if os.path.exists(path) and not os.path.isfile(path):  # A pipe or a device cannot be replaced.
        with open(path, "wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with draft.open("xb") as stream:
            _copy_permissions(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
        _sync_folder(target.parent)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def locked(path: str | os.PathLike) -> Iterator[None]:
    """Hold an exclusive lock on `path` across processes and threads. A crash releases it."""
    import filelock  # It is slow to import.

    lock = Path(f"{os.path.realpath(path)}.lock")
    try:
        held = filelock.FileLock(lock).acquire(_LOCK_SECONDS)
    except filelock.Timeout:
        raise TimeoutError(
            f"{lock} could not be locked within {_LOCK_SECONDS} seconds: another process holds it, "
            "or its folder does not support locks"
        ) from None
    with held:
        _copy_permissions(Path(path), lock)  # Whoever may write the file must be able to lock it.
        yield


def _copy_permissions(old: Path, new: Path) -> None:
    """Give `new` the owner, group and mode of `old`, as far as the system allows."""
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(new, -1, old.stat().st_gid)
        with contextlib.suppress(OSError):
            os.chown(new, old.stat().st_uid, -1)
    with contextlib.suppress(OSError):
        new.chmod(stat.S_IMODE(old.stat().st_mode) | stat.S_IWUSR)


def _sync_folder(folder: Path) -> None:
    """Flush the folder, where the system allows, so that a rename survives a loss of power."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
