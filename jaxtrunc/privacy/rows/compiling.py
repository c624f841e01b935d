"""How a function that holds the table is compiled: in full precision, and with no gradient."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.compilation import quick_jit
from jaxtrunc._core.precision import floats_as, in_precision, needs_double, with_precision
from jaxtrunc._core.tracing import is_transforming
from jaxtrunc.privacy.accounting.account import Account, forbid_gradients
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.accounting.paying import rows_were_asked
from jaxtrunc.privacy.noise.summation import is_compensated

T = TypeVar("T")


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Compile as `program.private` does, for a function in `privacy` that takes the raw array."""

    def traced(secret: Any, x: Array, public: tuple, fixed: tuple, is_nested: bool) -> T:
        x, public = forbid_gradients((x, floats_as(public, x.dtype)))
        if isinstance(secret, Grant):
            secret = type(secret)(secret.key, *forbid_gradients(floats_as(secret[1:], x.dtype)))
        if is_nested:  # The caller's own `jit` chooses the compiler's options.
            secret = _void_unless(is_compensated(x.dtype), secret)
        with jax.default_matmul_precision("highest"):
            return function(secret, x, *public, **dict(fixed))

    for name in ("__module__", "__name__", "__qualname__"):  # The program cache's key.
        setattr(traced, name, getattr(function, name))
    program = quick_jit(traced, static_argnums=(3, 4))

    @functools.wraps(function)
    def call(secret: Any, x: Any, *public: Any, **fixed: Any) -> T:
        def run(dtype: Any, secret: Any, x: Any, public: tuple) -> T:
            is_nested = is_transforming()
            answers = program(secret, in_precision(x, dtype), public, (*fixed.items(),), is_nested)
            if not is_nested:
                rows_were_asked()
            return answers

        return with_precision(run, wants_double=needs_double(x), inputs=(secret, x, public))

    return call


def _void_unless(condition: Array, secret: Any) -> Any:
    """Empty every grant and account in `secret` unless `condition` holds, so no row is used."""

    def void(part: Any) -> Any:
        if isinstance(part, Account):
            return part._replace(remaining=jnp.where(condition, part.remaining, 0))
        return part.void_unless(condition) if isinstance(part, Grant) else part

    return jax.tree.map(void, secret, is_leaf=lambda part: isinstance(part, Grant | Account))
