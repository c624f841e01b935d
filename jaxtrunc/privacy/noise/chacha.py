"""ChaCha20 (RFC 8439) as a JAX random generator, with a 256-bit key.

Bits, and keys that are split, folded or bound to a call, are read from streams with different
nonces, so none reveals anything about another.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

KEY_WORDS = 8
_BITS, _SPLIT, _FOLD, _BIND = range(4)
_CONSTANTS = np.frombuffer(b"expand 32-byte k", "<u4")


@jax.jit  # Otherwise every eager split would recompile the loop.
def blocks(key: Array, counters: Array, nonce: Array) -> Array:
    """For each counter, the 16 words of that block of the stream."""
    same = jnp.concatenate([_CONSTANTS, key, nonce[:1], nonce])[:, None]
    first = jnp.where(np.arange(16)[:, None] == 12, counters, same).reshape(4, 4, -1)

    def mix(a: Array, b: Array, d: Array, bits: int) -> tuple[Array, Array]:
        a += b
        d ^= a
        return a, (d << bits) | (d >> (32 - bits))

    # A loop keeps the compiled program small.
    def double_round(_: int, state: list[Array]) -> list[Array]:
        for way in (-1, 1):  # A column round, then a diagonal round.
            a, b, c, d = state
            for wide, narrow in ((16, 12), (8, 7)):
                a, d = mix(a, b, d, wide)
                c, b = mix(c, d, b, narrow)
            state = [jnp.roll(row, way * i, axis=0) for i, row in enumerate((a, b, c, d))]
        return state

    mixed = lax.fori_loop(0, 10, double_round, list(first))
    return (jnp.stack(mixed) + first).reshape(16, -1).T


def _stream(key: Array, count: int, use: int, label: Array | int = 0) -> Array:
    nonce = jnp.stack([jnp.uint32(use), jnp.uint32(label), jnp.uint32(0)])
    return blocks(key, jnp.arange(-(-count // 16), dtype=jnp.uint32), nonce).ravel()[:count]


def for_binding(key: Array, count: int) -> Array:
    """`count` words that no JAX function draws from this `key`."""
    return _stream(key, count, _BIND)


def _seed(seed: Array) -> Array:
    return jnp.resize(jax.random.key_data(jax.random.key(seed, impl="threefry2x32")), (KEY_WORDS,))


def _split(key: Array, shape: tuple[int, ...]) -> Array:
    return _stream(key, KEY_WORDS * math.prod(shape), _SPLIT).reshape(*shape, KEY_WORDS)


def _fold_in(key: Array, data: Array | int) -> Array:
    return _stream(key, KEY_WORDS, _FOLD, data)


def _random_bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    if width == 64:
        pairs = _stream(key, 2 * math.prod(shape), _BITS).reshape(*shape, 2)
        return lax.bitcast_convert_type(pairs, jnp.uint64)
    return _stream(key, math.prod(shape), _BITS).reshape(shape).astype(f"uint{width}")


CHACHA20 = define_prng_impl(
    key_shape=(KEY_WORDS,),
    seed=_seed,
    split=_split,
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="chacha20",
    tag="chacha20",
)
