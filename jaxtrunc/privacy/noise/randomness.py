"""Secret keys, and the random words that are drawn from them.

A key's type decides its noise. A ChaCha20 key gets exact noise, and any other key fast noise.
"""

import secrets
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core.tracing import computed_once, is_transforming
from jaxtrunc.privacy.noise.chacha import CHACHA20, KEY_WORDS

Noise = Literal["exact", "fast"]
KEY_BYTES = 4 * KEY_WORDS
_FAST, _FAST_WORDS = "threefry4x32", 4
_HOST_WORDS = 2**18


def secret_key() -> Array:
    """A fresh 256-bit ChaCha20 key from the operating system, which gives exact noise.

    Whoever knows the key can subtract the noise. The noise also depends on the rows and the other
    arguments, so the very same call repeats its release, and any other call with this key is simply
    a second release, with independent noise.

    Returns:
        A JAX key.

    Raises:
        RuntimeError: Under `jit`, `vmap` or `lax.scan`, where every call, member or step would
            get the same key.

    Examples:
        >>> jax.random.split(jt.secret_key(), 3).shape
        (3,)
    """
    if is_transforming():
        raise RuntimeError("call secret_key() outside jit, vmap and scan, and pass the key in")
    return key_from_bytes(secrets.token_bytes(KEY_BYTES))


def key_from_bytes(secret: bytes) -> Array:
    """The key that has these `KEY_BYTES` bytes."""
    return jax.random.wrap_key_data(jax.device_put(np.frombuffer(secret, "<u4")), impl=CHACHA20)


def gives_exact_noise(key: Array) -> bool:
    """Whether `key` is a ChaCha20 key."""
    return key.dtype == jax.random.key_dtype(CHACHA20)


def with_noise(key: Array, noise: Any) -> Array:
    """Use up `key` for a key that gives that kind of `noise`. `None` keeps the key's own kind."""
    if noise not in (None, "exact", "fast"):
        raise ValueError(f"noise must be 'exact', 'fast' or None, not {noise!r}")
    if noise is None or gives_exact_noise(key) == (noise == "exact"):
        return key
    generator, size = _generator(noise == "exact")
    return jax.random.wrap_key_data(jax.random.bits(key, (size,), jnp.uint32), impl=generator)


def draw_words(key: Array, count: int) -> tuple[Array, Array]:
    """Use up `key`: return `count` random 32-bit words, and the key for the next draw.

    The next key is cut from the same stream, which compiles much faster than a split.
    """
    generator, size = _generator(gives_exact_noise(key))
    words = computed_once(lambda key: jax.random.bits(key, (size + count,), jnp.uint32), key)
    return words[size:], jax.random.wrap_key_data(words[:size], impl=generator)


@jax.jit
def fork(key: Array) -> tuple[Array, Array]:
    """Use up `key`: return two independent keys, each as hard to guess."""
    generator, size = _generator(gives_exact_noise(key))
    words, key = draw_words(key, size)
    return jax.random.wrap_key_data(words, impl=generator), key


def shuffled(key: Array, count: int) -> Array:
    """Use up `key` for a permutation, within `count^2 2^-129` of uniform in total variation."""
    ranks = draw_words(key, 4 * count)[0].reshape(4, count)
    return jax.lax.sort((*ranks, jnp.arange(count, dtype=jnp.int32)), num_keys=4)[-1]


def host_words(key: Array, count: int) -> np.ndarray:
    """Use up `key` for `count` words in NumPy. No program's shape depends on that number."""
    batches = [np.empty(0, np.uint32)]
    for _ in range(0, count, _HOST_WORDS):
        words, key = _next_batch(key)
        batches.append(np.asarray(words))
    return np.concatenate(batches)[:count]


@jax.jit
def _next_batch(key: Array) -> tuple[Array, Array]:
    return draw_words(key, _HOST_WORDS)


def _generator(exact: bool) -> tuple[Any, int]:
    return (CHACHA20, KEY_WORDS) if exact else (_FAST, _FAST_WORDS)
