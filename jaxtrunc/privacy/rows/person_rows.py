"""A table with several rows for each person. Neighbours differ in all the rows of one person.

Chunks and subsets are of people. A query bounds each row as usual, and then gives it the part
`1 / m`, where `m` is the number of that person's rows that count. What one row can add to a sum
lies in a convex set, whose diameter is the sensitivity. A person adds a point of the same set, so
every sensitivity stays as it is.
"""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.tracing import computed_once
from jaxtrunc.privacy.noise import summation
from jaxtrunc.privacy.noise.summation import BLOCK_ROWS, Sum
from jaxtrunc.privacy.rows.base import BlockSums, Chunk, Features, Rows


class PersonRows(Rows):
    """An array of shape (people, rows, columns), padded with NaN."""

    are_people = True
    _of_mean: Features = None

    def __init__(self, table: Array, by_cell: bool) -> None:
        """Unless it is read `by_cell`, a row counts only if all its features are finite."""
        self.length, self.most_rows, self.columns = table.shape
        self._table = table.reshape(self.length, self.most_rows * self.columns)
        self.dtype, self.is_batch, self._by_cell = table.dtype, False, by_cell
        self._lay_out(None)

    def _lay_out(self, features: Features) -> None:
        super()._lay_out(features)
        self.is_small = False
        # A block's layers are added plainly, in both tables, and the parts themselves round.
        self.rounding_allowance += (
            (self.most_rows + 1) * BLOCK_ROWS * float(jnp.finfo(self.dtype).eps)
        )

    def averaged(self, features: Callable[[Array], Array], then: Features = None) -> Self:
        view = super().averaged(features, then)
        view._features, view._of_mean = features, then or jnp.asarray
        return view

    def of_means(self) -> Rows:
        people = self._table.reshape(self.length, self.most_rows, self.columns)

        def means(people: Array) -> Array:
            finite = jnp.isfinite(people)
            return jnp.sum(jnp.where(finite, people, 0), 1) / jnp.sum(finite, 1, dtype=self.dtype)

        rows = Rows(computed_once(means, people))
        rows._members, rows._noisy_count = self._members, self._noisy_count
        return rows

    def _sums_of(self, block_sums: BlockSums, chunk: Chunk) -> list[Sum]:
        people, present = chunk
        layers = people.reshape(len(people), self.most_rows, self.columns).swapaxes(0, 1)
        shown = self._shown(layers.reshape(-1, self.columns)).reshape(*layers.shape[:2], -1)
        counts = jnp.any(jnp.isfinite(layers), axis=-1)
        counts &= self._by_cell | jnp.all(jnp.isfinite(shown), axis=-1)

        def in_blocks(rows: Array, parts: Array) -> list[Array]:
            shape = (self._blocks, self._chunk_rows // self._blocks)
            return block_sums(rows.reshape(*shape, -1), parts.reshape(shape))

        if self._of_mean is not None:
            return summation.of_blocks(
                in_blocks(computed_once(self._mean, (shown, counts)), present)
            )
        # A person with no row that counts stands as one row that does not.
        counts = counts.at[0].set(counts[0] | ~jnp.any(counts, axis=0))
        parts = jnp.where(counts & present, 1 / jnp.sum(counts, axis=0, dtype=self.dtype), 0)
        of_layer = jax.jit(in_blocks)  # So that asking for its shapes does not trace it again.
        totals, _ = lax.scan(
            lambda sums, layer: (jax.tree.map(jnp.add, sums, of_layer(*layer)), None),
            jax.tree.map(jnp.zeros_like, of_layer.eval_shape(shown[0], parts[0])),
            (shown, parts),
        )
        return summation.of_blocks(totals)

    def _mean(self, layers: tuple[Array, Array]) -> Array:
        assert self._of_mean is not None
        shown, counts = layers
        counts = counts[..., None] & jnp.isfinite(shown)
        total = jnp.sum(jnp.where(counts, shown, 0), axis=0)
        return self._of_mean(total / jnp.sum(counts, axis=0, dtype=self.dtype))
