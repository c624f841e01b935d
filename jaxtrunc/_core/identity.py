"""What an argument is, as plain data that is the same in every process.

A function is its code and all that it refers to, so an edited loss or a changed constant differs.
An installed library's code is not followed: its name and version stand for it.
"""

import functools
import marshal
import re
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes)
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_JITTED: Any = type(jax.jit(abs))


def as_bytes(plain: Any) -> bytes:
    """Equal plain data gives equal bytes. Later versions of `marshal` record object identity."""
    return marshal.dumps(plain, 2)


class Identity:
    """Describes values. A traced array has no value yet, so it is collected in `traced`."""

    def __init__(self) -> None:
        self.traced: list[jax.Array] = []
        self._definitions: dict[Any, int] = {}  # They may refer to each other.

    def of(self, value: Any) -> Any:
        """Raises for what has no description, such as a lock or an open file."""
        if type(value) in _PLAIN:
            return value
        if type(value) in (tuple, list):
            return type(value)(map(self.of, value))
        if type(value) in (dict, types.MappingProxyType):
            return "dict", self.of([*value.items()])
        if type(value) in (set, frozenset):
            return "set", sorted(as_bytes(self.of(each)) for each in value)
        if isinstance(value, jax.Array | np.generic) or type(value) is np.ndarray:
            return self._array(value)
        if isinstance(value, ClosedJaxpr):
            return _text_of(value.jaxpr), self.of([*value.consts])
        if isinstance(value, types.CodeType):
            return value.co_code, value.co_names, self.of(value.co_consts)
        if isinstance(value, types.FunctionType | types.ModuleType | type):
            return self._definition(value)
        if isinstance(value, property):
            return self.of(value.fget)
        if isinstance(value, functools.cached_property):
            return self.of(value.func)
        if isinstance(value, staticmethod | classmethod | _JITTED):
            return self.of(value.__wrapped__)
        # What `pickle` would save. It is a name, for a built-in or a cached function.
        saved = value.__reduce_ex__(4)
        if isinstance(saved, str):
            return saved, self.of([getattr(value, n, None) for n in ("__module__", "__wrapped__")])
        return self.of([[*each] if isinstance(each, Iterator) else each for each in saved])

    def _array(self, value: Any) -> Any:
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return str(value.dtype), self._array(jax.random.key_data(value))
        if isinstance(value, jax.core.Tracer):
            self.traced.append(value)
            return value.dtype.name, value.shape
        array = np.asarray(value)
        cells = self.of(array.tolist()) if array.dtype.hasobject else array.tobytes()
        return str(array.dtype), array.shape, cells

    def _definition(self, value: Any) -> Any:
        if value in self._definitions:
            return self._definitions[value]
        self._definitions[value] = len(self._definitions)
        if isinstance(value, types.ModuleType):
            return _library(value.__name__) or self.of(_members(vars(value)))
        if isinstance(value, type):
            library = _library(value.__module__)
            return value.__qualname__, library or self.of((value.__bases__, _members(vars(value))))
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        own = self.of([value.__code__, value.__defaults__, value.__kwdefaults__, held])
        library = _library(value.__globals__.get("__name__", ""))
        return own, library or self.of((vars(value), _referred_to(value)))


def _referred_to(function: types.FunctionType) -> dict[str, Any]:
    """The globals that it names, and the user's modules that it may import for itself."""
    names, space = sorted({*_names_in(function.__code__)}), function.__globals__
    modules = {name: sys.modules[name] for name in names if name in sys.modules}
    own = {name: module for name, module in modules.items() if not _library(name)}
    return own | {name: space[name] for name in names if name in space}


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names_in(inner) if isinstance(inner, types.CodeType) else ()


def _members(space: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a class or a module, without Python's bookkeeping."""
    return {
        name: member
        for name, member in space.items()
        if callable(member)
        or isinstance(member, classmethod)
        or not name.startswith(("__", "_abc_"))
    }


@functools.lru_cache(maxsize=64)
def _text_of(jaxpr: Jaxpr) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", str(jaxpr))


@functools.cache
def _library(module: str) -> tuple[str, str] | None:
    """The name and version of an installed module, or `None` for the user's own."""
    package = module.partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    is_installed = package != "__main__" and file.startswith(_INSTALLED)
    if not (is_installed or package == "jaxtrunc" or package in sys.stdlib_module_names):
        return None
    return module, str(getattr(sys.modules.get(package), "__version__", ""))
