"""`jit`, with the options that make a program of many small kernels quicker to compile."""

import contextlib
import contextvars
import functools
import gc
import os
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxtrunc._core import program_cache
from jaxtrunc._core.tracing import is_transforming

# On a CPU these compile a third faster, and run as fast. Newer versions of XLA lack the first.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 4}
# Fast math would erase a compensated sum, and the checks for NaN with it.
_OPTIONS["xla_cpu_enable_fast_math"] = False
_FAST_MATH = re.compile(r"--xla_cpu_enable_fast_math(?!=(false|0)\b)", re.I)
# Half the time to compile, and three times as long to run.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_is_brief = contextvars.ContextVar("is_brief", default=False)


@contextlib.contextmanager
def unoptimised(condition: bool) -> Iterator[None]:
    """For programs that run for milliseconds on a CPU, and would take seconds to optimise."""
    token = _is_brief.set(condition and jax.default_backend() == "cpu")
    try:
        yield
    finally:
        _is_brief.reset(token)


def quick_jit(function: Callable, static_argnums: tuple[int, ...]) -> Callable:
    """As `jax.jit`. Only an outermost call may choose options, so a nested one goes without."""
    function = _uncollected()(function)
    nested = jax.jit(function, static_argnums=static_argnums)

    @functools.cache
    def outermost(is_brief: bool) -> Any:
        options = _OPTIONS | _UNOPTIMISED if is_brief else _OPTIONS
        known = {name: value for name, value in options.items() if _is_known(name, value)}
        return jax.jit(function, static_argnums=static_argnums, compiler_options=known)

    kept: dict[str, Callable] = {}

    def from_disk(*arguments: Any) -> Any:
        static = [arguments[place] for place in static_argnums]
        traced = [each for place, each in enumerate(arguments) if place not in static_argnums]
        name = program_cache.name_for(function, (static, _is_brief.get()), traced)
        if name is None:
            return outermost(_is_brief.get())(*arguments)
        if name not in kept:
            kept[name] = program_cache.fetched(
                name, lambda: outermost(_is_brief.get()).lower(*arguments).compile()
            )
        return kept[name](*traced)

    def call(*arguments: Any) -> Any:
        if not is_transforming():
            return (from_disk if program_cache.is_on() else outermost(_is_brief.get()))(*arguments)
        if _FAST_MATH.search(os.environ.get("XLA_FLAGS", "")):
            raise RuntimeError("under jit or vmap, a private fit needs XLA's fast math to be off")
        return nested(*arguments)

    return call


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Tracing makes many objects that live on. Collecting would take a fifth of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
