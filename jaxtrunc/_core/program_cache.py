"""Compiled programs on disk, so that a new process neither traces nor compiles them again.

A cached program depends only on public shapes and settings, and on a file's layout once that has
been printed. Any failure of the cache costs only time. Its files are executable code, so only the
user may have access to the folder.
"""

import contextlib
import contextvars
import hashlib
import os
import pickle
import stat
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtrunc._core import environment, sources
from jaxtrunc._core.files import replacing

SWITCH, MOST_BYTES = "JAXTRUNC_CACHE", 2**28
_SUFFIX = ".program"
_PLAIN = (type(None), bool, int, float, str)
_suspended = contextvars.ContextVar("suspended", default=False)
_is_wanted = False


def use_cache(on: bool = True) -> None:
    """Keep compiled programs on disk, so that a later process neither traces nor compiles them.

    They go to `$XDG_CACHE_HOME/jaxtrunc`, or `~/.cache/jaxtrunc`, up to 256 MB. Nothing there
    depends on a row or a key. It serves eager calls; under your own `jit`, use JAX's cache. If the
    environment sets `JAXTRUNC_CACHE` to 0 or 1, that decides instead.

    Args:
        on: False stops using the cache, and leaves its files.

    Examples:
        >>> jt.use_cache(False)
    """
    global _is_wanted
    _is_wanted = bool(on)


def is_on() -> bool:
    """Whether this call may use the cache."""
    return os.environ.get(SWITCH, str(int(_is_wanted))) == "1" and not _suspended.get()


@contextlib.contextmanager
def suspended(condition: bool) -> Iterator[None]:
    """Bypass the cache if `condition` holds: for programs whose shapes depend on noisy answers."""
    token = _suspended.set(condition or _suspended.get())
    try:
        yield
    finally:
        _suspended.reset(token)


def name_for(function: Callable, static: Any, arguments: Any) -> str | None:
    """The program's file name, which is a hash of all that it depends on.

    It is `None` if an argument is sharded, or if a dependency cannot be identified. A user's
    function cannot, since its code could change undetected.
    """
    try:
        leaves, structure = jax.tree.flatten(arguments)
        if any(len(leaf.devices()) > 1 for leaf in leaves if isinstance(leaf, jax.Array)):
            return None
        kinds = [(jax.typeof(leaf), jax.typeof(leaf).weak_type) for leaf in leaves]
        text = repr((_described((function, static, structure)), kinds, environment.description()))
    except Exception:
        return None
    return hashlib.sha256(text.encode()).hexdigest() + _SUFFIX


def fetched(name: str, compile_it: Callable[[], Any]) -> Any:
    """The program of that `name`: loaded from its file, or else compiled and stored."""
    with contextlib.suppress(Exception):
        return _loaded(name)
    program = compile_it()
    with contextlib.suppress(Exception):
        _store(name, program)
    return program


def _loaded(name: str) -> Any:
    from jax.experimental import serialize_executable

    path = _folder() / name
    content = path.read_bytes()
    if hashlib.sha256(name.encode() + content[32:]).digest() != content[:32]:
        raise ValueError("the program is damaged")
    # JAX loads LAPACK only when it lowers a call to it. Without it, a stored program would crash.
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
    program = serialize_executable.deserialize_and_load(*pickle.loads(content[32:]))
    path.touch()
    return program


def _store(name: str, program: Any) -> None:
    from jax.experimental import serialize_executable

    if sources.are_unchanged():  # Tracing may have imported modules that changed since start-up.
        content = pickle.dumps(serialize_executable.serialize(program))
        with replacing(_folder() / name) as stream:
            stream.write(hashlib.sha256(name.encode() + content).digest() + content)
        _trim(_folder())


def _folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    folder = (base if base.is_absolute() else Path.home() / ".cache") / "jaxtrunc"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise PermissionError(f"{folder} is not private")
    return folder


def _trim(folder: Path) -> None:
    """Delete the least recently used programs, until the rest fit in `MOST_BYTES`."""
    total = 0
    for path in sorted(folder.glob(f"*{_SUFFIX}"), key=lambda path: -path.stat().st_mtime):
        total += path.stat().st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def _described(value: Any) -> Any:
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()))
    if isinstance(value, tuple | list):
        return [_described(each) for each in value]
    if isinstance(value, type | types.FunctionType):
        if value.__module__.partition(".")[0] in ("jaxtrunc", "builtins"):
            return value.__module__, value.__qualname__
    elif isinstance(value, _PLAIN):
        return value
    raise LookupError
