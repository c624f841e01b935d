"""How a function that holds the table is compiled: in full precision, and with no gradient."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array

from jaxtrunc._core.compilation import quick_jit
from jaxtrunc._core.precision import floats_as, with_precision
from jaxtrunc.privacy.accounting.account import forbid_gradients
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.input import table

T = TypeVar("T")


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """As `program.private`, for a function in `privacy`, which gets the table as an array."""

    def traced(secret: Any, x: Array, public: tuple, fixed: tuple) -> T:
        x, public = forbid_gradients((x, floats_as(public, x.dtype)))
        if isinstance(secret, Grant):
            secret = Grant(secret.key, *forbid_gradients(floats_as(secret[1:], x.dtype)))
        with jax.default_matmul_precision("highest"):
            return function(secret, x, *public, **dict(fixed))

    for name in ("__module__", "__name__", "__qualname__"):  # By these the cache knows it.
        setattr(traced, name, getattr(function, name))
    program = quick_jit(traced, static_argnums=(3,))

    @functools.wraps(function)
    def call(secret: Any, x: Any, *public: Any, **fixed: Any) -> T:
        def run(dtype: Any, secret: Any, x: Any, public: tuple) -> T:
            return program(secret, table.in_precision(x, dtype), public, (*fixed.items(),))

        return with_precision(run, wants_double=table.needs_double(x), inputs=(secret, x, public))

    return call
