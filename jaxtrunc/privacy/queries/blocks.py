"""Arithmetic on blocks of rows, laid out so that the processor's vectors are full."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.tracing import computed_once
from jaxtrunc._core.whitening import Whitening

# With no more columns than this, the work runs along the rows and not across them.
_NARROW = 6
_PARALLEL_PRODUCTS = 16


class Whitened(NamedTuple):
    """Blocks of rows in the coordinates of a whitening."""

    z: Array  # Of shape (columns, blocks, rows) if narrow, and else (blocks, rows, columns).
    squared: Array  # The squared norms, of shape (blocks, rows).
    narrow: bool

    def moments(self, scale: Array, usable: Array, order: int) -> Array:
        """For each block, the sum of `y` or `y y^T` over its `usable` rows, with `y = scale z`."""
        if self.narrow:
            y = jnp.where(usable, scale * self.z, 0)
            if order == 1:
                return jnp.sum(y, axis=-1).T
            i, j = np.triu_indices(len(y))
            sums = jnp.sum(jnp.stack([y[a] * y[b] for a, b in zip(i, j, strict=True)]), axis=-1)
            place = np.empty((len(y), len(y)), int)
            place[i, j] = place[j, i] = range(len(i))
            return sums.T[:, place]
        y = jnp.where(usable[..., None], scale[..., None] * self.z, 0)
        return jnp.sum(y, axis=1) if order == 1 else _grams(y)


def whiten_blocks(whitening: Whitening, blocks: Array) -> Whitened:
    """Whiten an array of shape `(blocks, rows, columns)`, each row by itself."""
    narrow = blocks.shape[-1] <= _NARROW

    def by_columns(blocks: Array) -> Array:
        z = jnp.moveaxis(blocks - whitening.center, -1, 0)
        if whitening.whitener is None:
            return z
        return jnp.asarray(sum(whitening.whitener[:, j, None, None] * z[j] for j in range(len(z))))

    whiten = by_columns if narrow else whitening.whiten
    # Were a product computed twice, the norm might not be that of the row that is summed.
    z = whiten(blocks) if whitening.whitener is None else computed_once(whiten, blocks)
    squared = sum(column**2 for column in z) if narrow else jnp.sum(z**2, axis=-1)
    return Whitened(z, jnp.asarray(squared), narrow)


def _grams(blocks: Array) -> Array:
    # On a CPU one batched product runs on one core, but separate ones share the cores.
    parts = jnp.split(blocks, min(len(blocks), _PARALLEL_PRODUCTS) if blocks.shape[2] > 16 else 1)
    # Accelerators multiply in fewer bits by default, which the allowance does not cover.
    highest = lax.Precision.HIGHEST
    return jnp.concatenate([jnp.einsum("kbi,kbj->kij", y, y, precision=highest) for y in parts])
