"""A keyed universal hash of an array's bits, at about the speed of reading it.

A block of 32-bit words `w` gives four lanes, each `sum (w + a) ((w >> 16) + b) mod 2^32` for secret
`a` and `b`. Between two blocks a lane differs by a constant plus `sum a dh + b dw`, where `dh` and
`dw` are the differences of `w >> 16` and of `w`. One of those is below 2^16 in size and not zero,
so its product with a key takes at least 2^17 values evenly. Blocks thus collide with probability at
most 2^-68. The lanes are hashed again under new keys, until one block is left.

A digest is as secret as the keys. Only arrays of one shape and dtype may be compared by it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxtrunc._core.devices import row_sharding
from jaxtrunc._core.tracing import is_transforming

LANES = 4
_BLOCK, _LEVELS = 256, 6  # Enough for 2^38 words.
KEYS = (_LEVELS, LANES, 2, _BLOCK)
# A large host array is read in pieces of fixed sizes, since with people its length is secret.
_PIECES, _FOR_NUMPY = (2**22, 2**18), 2**17
_ALIGNMENT = 16  # In words. XLA reads a NumPy array in place only from such an address.


def digest(keys: Any, x: Any) -> Any:
    """`LANES` words for the array `x`. It stays on its devices, unless that is one CPU."""
    if sharding := row_sharding(x):
        return _of_shards(keys, x, sharding)
    if not is_transforming() and (
        isinstance(x, np.ndarray) or [each.platform for each in x.devices()] == ["cpu"]
    ):
        return _tree(_on_host, keys, _words(np, np.asarray(x)))
    return _on_device(keys, _words(np, x) if isinstance(x, np.ndarray) else x)


def _words(xp: Any, x: Any) -> Any:
    if x.dtype.itemsize < 4:
        return x.reshape(-1).view(f"u{x.dtype.itemsize}").astype(np.uint32)
    return xp.ravel(x).view(np.uint32)


def _tree(level: Any, keys: Any, words: Any) -> Any:
    for depth in range(_LEVELS):
        if (words := level(keys[depth], words)).size == LANES:
            break
    return words


def _level(xp: Any, keys: Any, words: Any) -> Any:
    if padding := -words.size % _BLOCK if words.size else _BLOCK:
        words = xp.concatenate([words, xp.zeros(padding, np.uint32)])
    blocks = words.reshape(-1, _BLOCK)
    terms = tuple((blocks + a[None]) * ((blocks >> 16) + b[None]) for a, b in keys)
    if xp is np:
        return np.stack([each.sum(1, np.uint32) for each in terms], 1).ravel()
    # One reduction for all the lanes, so that the words are read once.
    lanes = lax.reduce(terms, (np.uint32(0),) * LANES, lambda s, t: tuple(map(jnp.add, s, t)), [1])
    return jnp.stack(lanes, 1).ravel()


@jax.jit
def _on_device(keys: Array, x: Array) -> Array:
    return _tree(lambda *both: _level(jnp, *both), keys, _words(jnp, lax.stop_gradient(x)))


def _of_shards(keys: Any, x: Array, sharding: tuple) -> Array:
    mesh, axes = sharding

    def on_each(keys: Array, shard: Array) -> Array:
        return lax.all_gather(_on_device(keys, shard), axes, tiled=True)

    specs = PartitionSpec(), PartitionSpec(axes)
    run = jax.shard_map(on_each, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False)
    return jax.jit(run)(keys, x)


def _on_host(keys: np.ndarray, words: np.ndarray) -> np.ndarray:
    if words.size <= _FOR_NUMPY:
        return _level(np, keys, words)
    # The first block is left to NumPy, so that each piece has an aligned address before it.
    back, lanes = words.ctypes.data // 4 % _ALIGNMENT, [_level(np, keys, words[:_BLOCK])]
    on_device, start = jax.device_put(keys), _BLOCK
    while start < words.size:
        size = next((each for each in _PIECES if start + each < words.size), _PIECES[-1])
        piece = words[start - back :][: size + _ALIGNMENT]
        if padding := size + _ALIGNMENT - piece.size:
            piece = np.concatenate([piece, np.zeros(padding, np.uint32)])
        lanes.append(_of_piece(on_device, piece, np.int32(back)))
        start += size
    return np.concatenate(lanes)[: -(-words.size // _BLOCK) * LANES]


@jax.jit
def _of_piece(keys: Array, words: Array, start: Array) -> Array:
    return _level(jnp, keys, lax.dynamic_slice_in_dim(words, start, words.size - _ALIGNMENT))
