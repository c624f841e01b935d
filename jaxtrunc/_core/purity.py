"""Refuse a user's function that would be unsafe even on one row at a time."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxtrunc._core.isolation import equations, shares_key
from jaxtrunc._core.precision import floats_as, with_precision
from jaxtrunc._core.tracing import is_traced

_GAMMA = "an incomplete gamma function, which never ends on a huge row"
# These could read other rows, reveal a row to the host, or let it set the run time.
_REFUSED = {
    "pure_callback": "a callback",
    "ffi_call": "foreign code",
    "custom_vmap_call": "custom_vmap",
    "rng_bit_generator": "rng_bit_generator",
    "svd": "an SVD, which prints or never ends on a row that overflows",
    "schur": "a Schur decomposition, which can take seconds on one row that overflows",
    "while": "a loop with no fixed length",
} | dict.fromkeys(("igamma", "igammac", "igamma_grad_a", "random_gamma_grad"), _GAMMA)


def require_pure(name: str, function: Callable, *arguments: Any) -> Any:
    """The shapes that `function` returns for one row. Raises if it uses what is refused."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr = traced.jaxpr
    if used := next(filter(None, map(_refused_in, equations(jaxpr))), None):
        raise ValueError(f"{name} must be a pure function of one row, but it uses {used}")
    if jaxpr.effects or any(each.effects for each in equations(jaxpr)):
        raise ValueError(
            f"{name} must be a pure function of one row, but it prints or has a callback"
        )
    if is_traced(arguments):  # So that it becomes a part of the `rehearsal`'s program.
        jax.core.eval_jaxpr(jaxpr, traced.consts, *jax.tree.leaves(arguments))
    return shapes


def rehearsal(check: Callable[..., None]) -> Callable[..., ClosedJaxpr]:
    """Turn `check(row, *public)` into a function of `(columns, is_double, *public)`.

    It is traced as a fit would trace it, on a row with no values, and is never run. The program is
    remembered as a compiled fit is, so it says what a fit will ask even if a global has changed.
    """

    @jax.jit
    def traced(row: jax.Array, public: tuple) -> None:
        check(row, *floats_as(public, row.dtype))

    def call(columns: int, is_double: bool, *public: Any) -> ClosedJaxpr:
        def trace(dtype: Any, *public: Any) -> ClosedJaxpr:
            return traced.trace(jax.ShapeDtypeStruct((columns,), dtype), public).jaxpr

        return with_precision(trace, wants_double=is_double, inputs=public)

    return call


def _refused_in(equation: JaxprEqn) -> str | None:
    axes = equation.params.get("axes", ())
    if shares_key(equation):
        return "a random key of another kind than threefry2x32"
    if "axis_name" in equation.params or (
        isinstance(axes, tuple) and any(isinstance(axis, str) for axis in axes)
    ):
        return "a named axis"
    return _REFUSED.get(equation.primitive.name)
