"""Keep the rows apart when a user's function is mapped over them.

`vmap` only promises the right numbers for ordinary input. On a CPU, a batched convolution spreads
one row's NaN to all the others, and two batched factorisations can deadlock XLA's thread pool.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.extend.core import Jaxpr, JaxprEqn, subjaxprs

from jaxtrunc._core import devices
from jaxtrunc._core.factorisations import unbatched

T = TypeVar("T")

# tests/privacy/test_isolation.py shows that each of these keeps the rows apart under `vmap`.
_KINDS = {
    "arithmetic": "abs add add_any clamp div integer_pow max min mul neg rem sign square sub",
    "powers": "cbrt exp exp2 expm1 log log1p logistic pow rsqrt sqrt",
    "angles": "acos acosh asin asinh atan atan2 atanh cos cosh sin sinh tan tanh",
    "special": "bessel_i0e bessel_i1e digamma erf erf_inv erfc lgamma polygamma zeta",
    "rounding": "bitcast_convert_type ceil convert_element_type floor nextafter round",
    "comparisons": "eq ge gt is_finite le le_to lt lt_to ne select_n",
    "bits": "and not or shift_left shift_right_arithmetic shift_right_logical xor",
    "layout": "broadcast_in_dim concatenate copy iota pad reshape rev slice split squeeze",
    "more layout": "stack tile transpose unstack",
    "indexing": "dynamic_slice dynamic_update_slice gather scatter scatter-add",
    "reductions": "dot_general reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum",
    "order": "argmax argmin cumlogsumexp cummax cummin cumprod cumsum sort top_k",
    "threefry": "random_bits random_fold_in random_seed random_split random_unwrap random_wrap",
    "control": "cond custom_jvp_call custom_vjp_call jit platform_index remat2 scan stop_gradient",
    "in newer JAX": "cospi log2 one_minus_square polynomial sinpi",
}
BATCHABLE = frozenset(name for names in _KINDS.values() for name in names.split())
_CONTAINERS = (tuple, list, dict, type(None))
_NUMBERS = (int, float, np.generic, np.ndarray, jax.Array)


def isolated(function: Callable[..., T], *sources: Any) -> Callable[..., T]:
    """`function` of one row's arrays, made safe to `vmap`, at any depth.

    It is vectorised only if all its primitives are `BATCHABLE`. Otherwise every `vmap` around it
    becomes a loop, as does any batch of factorisations within the row. Take any derivatives inside
    it, since they bring other primitives.

    `sources` are the families and sets whose code it runs. If they are given, and are all built in,
    it is returned as it is.
    """
    if sources and is_built_in(sources):
        return function

    def call(*arguments: Any) -> T:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        is_safe = is_batchable(traced.jaxpr)
        jaxpr = traced.jaxpr if is_safe else unbatched(traced.jaxpr)

        def run(captured: list[Any], given: list[Any]) -> list[Any]:
            return jax.core.eval_jaxpr(jaxpr, captured, *given)

        # What it captures is passed in, since an outer `vmap` may have batched that too.
        safely = run if is_safe else sequential_vmap(run)
        results = safely([*traced.consts], jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def is_built_in(tree: Any) -> bool:
    """Whether `tree` holds only numbers and this package's classes, and so no code of a user."""

    def is_foreign(node: Any) -> bool:
        is_plain = type(node) in _CONTAINERS or isinstance(node, _NUMBERS)
        return not (is_plain or type(node).__module__.startswith("jaxtrunc."))

    return not any(map(is_foreign, jax.tree.leaves(tree, is_leaf=is_foreign)))


def is_batchable(jaxpr: Jaxpr) -> bool:
    """Whether `vmap` is known to keep the rows of this program apart."""
    return not jaxpr.effects and all(
        each.primitive.name in BATCHABLE and not (shares_key(each) or _may_collide(each))
        for each in equations(jaxpr)
    )


def _may_collide(equation: JaxprEqn) -> bool:
    """Whether an accelerator may add several floats to one place, in an order set by other rows."""
    if equation.primitive.name != "scatter-add" or not devices.has_accelerator():
        return False
    values, indices, _ = (cast(jax.Array, each.aval) for each in equation.invars)
    return jnp.issubdtype(values.dtype, jnp.inexact) and math.prod(indices.shape[:-1]) > 1


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The equations of `jaxpr`, and of all the programs inside it."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations(inner)


def shares_key(equation: JaxprEqn) -> bool:
    """Whether it has a non-threefry key. Under `vmap`, rbg uses only the first row's key."""
    dtypes = (getattr(each.aval, "dtype", bool) for each in (*equation.invars, *equation.outvars))
    return any(jnp.issubdtype(d, jax.dtypes.prng_key) and str(d) != "key<fry>" for d in dtypes)
