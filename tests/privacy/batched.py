"""Functions of one row of six numbers, which together use every primitive in `BATCHABLE`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core.primitives import le_to_p, lt_to_p
from jax.scipy import special

from jaxtrunc._core.devices import has_accelerator

WEIGHTS = np.random.default_rng(0).standard_normal((6, 40))
UNARY = """abs neg sign square cbrt exp exp2 expm1 log log1p logistic rsqrt sqrt acos acosh asin
asinh atan atanh cos cosh sin sinh tan tanh bessel_i0e bessel_i1e digamma erf erf_inv erfc lgamma
ceil floor round is_finite stop_gradient cumlogsumexp cummax cummin cumprod cumsum"""
BINARY = "add div max min mul rem sub pow atan2 nextafter eq ge gt le lt ne"
BITWISE = """bitwise_and bitwise_or bitwise_xor shift_left shift_right_arithmetic
shift_right_logical div rem"""


def whole(row):
    """Integers, which are far out of any range for a bad row."""
    return (3 * row).astype(jnp.int32)


def elementwise(row):
    a, b = row[:3], row[3:]
    return [
        [getattr(lax, name)(row + (name == "acosh")) for name in UNARY.split()],
        [getattr(lax, name)(a, b) for name in BINARY.split()],
        [getattr(lax, name)(whole(a), whole(b)) for name in BITWISE.split()],
        [~whole(row), row**3, lax.clamp(a, b, 2 * a), jnp.where(a > b, a, b)],
        [lax.bitcast_convert_type(row, jnp.int32), lax.polygamma(1 + 0 * a, b), lax.zeta(a + 2, b)],
    ]


def newer(row):
    """Newer JAX has primitives of its own for these."""
    slopes = jax.grad(lambda row: jnp.sum(jnp.tanh(row) + special.betaln(row, 2 * row)))
    return [jnp.log2(row), jnp.polyval(row, row), special.ndtr(row), jax.jvp(slopes, [row], [row])]


def layouts(row):
    square = row.reshape(2, 3)
    return [
        [square.T, row[::-1], jnp.pad(row, 2), jnp.tile(row, 2), jnp.copy(row)],
        [jnp.split(row, 2), jnp.stack([row, -row]), jnp.unstack(square), jnp.append(row, row[0])],
        [row * jnp.arange(6), jnp.diagonal(jnp.outer(row, row))],
    ]


def indexing(row):
    at, shared = whole(row), jnp.asarray(WEIGHTS[:, 0], row.dtype)
    added = 1 if has_accelerator() else 6  # It vectorises no more than that.
    return [
        [
            [
                values.at[at].get(mode=mode),
                values.at[at[0]].set(row[1], mode=mode),
                values.at[at[:added]].add(row[:added], mode=mode),
            ]
            for mode in ("promise_in_bounds", "clip", "fill")
        ]
        + [
            lax.dynamic_slice(values, at[:1], [2]),
            lax.dynamic_update_slice(values, row[:2], at[:1]),
        ]
        for values in (row, shared)
    ]


def products(row):
    shared, square = jnp.asarray(WEIGHTS, row.dtype), jnp.outer(row, row)
    wide = row @ shared
    return [wide, shared @ wide, row @ row, row @ shared[:, 0], square @ square, square @ shared]


def reductions(row):
    return [
        [each(row) for each in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin)],
        [
            jnp.all(row > 0.2),
            jnp.any(row > 0.8),
            jnp.sort(row),
            jnp.argsort(row),
            lax.top_k(row, 2),
        ],
        [le_to_p.bind(row, row[::-1]), lt_to_p.bind(row, row[::-1])],  # As in `searchsorted`.
    ]


def draws(row):
    key = jax.random.fold_in(jax.random.key(whole(row)[0], impl="threefry2x32"), whole(row)[1])
    words = jax.random.key_data(jax.random.split(key)[1])
    return jax.random.bits(jax.random.wrap_key_data(words, impl="threefry2x32"), (2,))


@jax.custom_vjp
def doubled(row):
    return 2 * row


doubled.defvjp(lambda row: (2 * row, None), lambda _, slope: (2 * slope,))


def control(row):
    return [
        lax.cond(row[0] > 0.5, jnp.exp, jnp.negative, row),
        lax.switch(whole(row)[0], [jnp.exp, jnp.negative, jnp.square], row),
        lax.scan(lambda total, value: (total * value + 1, total), row[0], row),
        [jax.nn.relu(row), doubled(row), jax.checkpoint(jnp.exp)(row)],
        jax.grad(lambda row: row @ row)(row),
    ]


def every_primitive(row):
    parts = (elementwise, newer, layouts, indexing, products, reductions, draws, control)
    return {part.__name__: part(row) for part in parts}
