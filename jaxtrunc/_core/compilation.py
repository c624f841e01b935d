"""`jit`, with compiler options that shorten the compilation of programs of many small kernels."""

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
from jaxtrunc._core.devices import has_accelerator
from jaxtrunc._core.tracing import is_transforming

# On a CPU these make compiling a third faster, at no cost in run time. Newer XLA lacks the first.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 4}
# Fast math would optimise away compensated summation and the checks for NaN.
_OPTIONS["xla_cpu_enable_fast_math"] = False
# The same call must repeat its bits, so a GPU may not choose its kernels by timing them.
_OPTIONS["xla_gpu_deterministic_ops"] = True
_FAST_MATH = re.compile(r"--xla_cpu_enable_fast_math(?!=(false|0)\b)", re.I)
# This halves the time to compile, and triples the time to run.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_is_unoptimised = contextvars.ContextVar("is_unoptimised", default=False)


@contextlib.contextmanager
def unoptimised(condition: bool) -> Iterator[None]:
    """Turn XLA's optimisation off on a CPU, if `condition` holds.

    This suits programs that run for milliseconds, and would take seconds to optimise.
    """
    token = _is_unoptimised.set(condition and not has_accelerator())
    try:
        yield
    finally:
        _is_unoptimised.reset(token)


def quick_jit(function: Callable, static_argnums: tuple[int, ...]) -> Callable:
    """As `jax.jit`, with the options above and the program cache.

    JAX accepts compiler options only at the outermost call, so a nested call gets neither.
    """
    function = _gc_paused()(function)
    nested = jax.jit(function, static_argnums=static_argnums)

    @functools.cache
    def outermost(is_unoptimised: bool) -> Any:
        options = _OPTIONS | _UNOPTIMISED if is_unoptimised else _OPTIONS
        supported = {name: value for name, value in options.items() if _is_supported(name, value)}
        return jax.jit(function, static_argnums=static_argnums, compiler_options=supported)

    loaded: dict[str, Callable] = {}

    def from_disk(*arguments: Any) -> Any:
        static = [arguments[place] for place in static_argnums]
        traced = [each for place, each in enumerate(arguments) if place not in static_argnums]
        name = program_cache.name_for(function, (static, _is_unoptimised.get()), traced)
        if name is None:
            return outermost(_is_unoptimised.get())(*arguments)
        if name not in loaded:
            loaded[name] = program_cache.fetched(
                name, lambda: outermost(_is_unoptimised.get()).lower(*arguments).compile()
            )
        return loaded[name](*traced)

    def call(*arguments: Any) -> Any:
        if not is_transforming():
            return (from_disk if program_cache.is_on() else outermost(_is_unoptimised.get()))(
                *arguments
            )
        if _FAST_MATH.search(os.environ.get("XLA_FLAGS", "")):
            raise RuntimeError("under jit or vmap, a private fit needs XLA's fast math to be off")
        return nested(*arguments)

    return call


@contextlib.contextmanager
def _gc_paused() -> Iterator[None]:
    """Pause the garbage collector, which would spend a fifth of tracing on long-lived objects."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@functools.cache
def _is_supported(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
