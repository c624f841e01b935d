"""Factorise one matrix at a time.

On a CPU, a batched factorisation waits for the other threads of XLA's pool, so two of them at once
can deadlock.
"""

import math
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

_NAMES = {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
_NAMES |= {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}


def batch_of(equation: JaxprEqn) -> tuple[int, ...]:
    """The shape of the batch of matrices that it factorises, or `()`."""
    if equation.primitive.name not in _NAMES:
        return ()
    return max((each.aval.shape for each in equation.invars), key=len)[:-2]  # type: ignore[attr-defined]


def unbatched(part: Any) -> Any:
    """A program, or a parameter that may hold some, with a loop for each batched factorisation.

    What has none is returned as it is.
    """
    if isinstance(part, Jaxpr):
        equations = [*map(_unbatched_equation, part.eqns)]
        return part if _are_same(equations, part.eqns) else part.replace(eqns=equations)
    if isinstance(part, ClosedJaxpr):
        inner = unbatched(part.jaxpr)
        return part if inner is part.jaxpr else part.replace(jaxpr=inner)
    if isinstance(part, tuple) and not _are_same(parts := [*map(unbatched, part)], part):
        return getattr(part, "_make", tuple)(parts)
    return part


def _unbatched_equation(equation: JaxprEqn) -> JaxprEqn:
    batch, params = batch_of(equation), equation.params
    if math.prod(batch) <= 1:
        new = {name: unbatched(value) for name, value in params.items()}
        return (
            equation if _are_same(new.values(), params.values()) else equation.replace(params=new)
        )

    @jax.jit  # So that the loop is one equation.
    def looped(*operands: Array) -> Any:
        flat = [each.reshape(-1, *each.shape[len(batch) :]) for each in operands]
        results = lax.map(lambda one: equation.primitive.bind(*one, **params), flat)
        return jax.tree.map(lambda each: each.reshape(*batch, *each.shape[1:]), results)

    (call,) = jax.make_jaxpr(looped)(*(each.aval for each in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _are_same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
