"""User-level privacy: a table of people, where neighbours differ in all the rows of one person.

Chunks and subsets are of people. A query bounds each row as usual, and then gives it a row weight
of about `1 / m`, where `m` is the number of that person's usable rows. These weights sum to exactly
one. A row's contribution to a sum lies in a convex set whose diameter is the sensitivity. A person
contributes a convex combination of such points, so no sensitivity changes. With survey weights, a
person has the mean of their rows' survey weights, and the row weights sum to that person's weight,
which is at most one. Weights are held in votes, or integer weight units: 1,024 to a person.
"""

import copy
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.tracing import computed_once
from jaxtrunc.privacy.noise import summation
from jaxtrunc.privacy.noise.summation import BLOCK_ROWS, Sum
from jaxtrunc.privacy.rows import feeds
from jaxtrunc.privacy.rows.base import VOTE, BlockSums, Chunk, Features, Rows, Subset


class PersonRows(Rows):
    """An array of shape (people, rows, columns), padded with NaN."""

    are_people = True
    _of_mean: Features = None
    _by_cell = False

    def __init__(self, table: Array, most_groups: int = 1) -> None:
        self.most_groups = most_groups
        self.length, self.most_rows, self.columns = table.shape
        self._table = table.reshape(self.length, self.most_rows * self.columns)
        self.dtype, self.is_batch = table.dtype, False
        self._lay_out(None)

    def _lay_out(self, features: Features) -> None:
        super()._lay_out(features)
        self.is_small = False
        # Layers are added without compensation, in both tables, and the weights' roots round.
        self._allow_for((self.most_rows + 1) * BLOCK_ROWS)

    def averaged(
        self, features: Callable[[Array], Array], then: Features = None, by_cell: bool = False
    ) -> Self:
        view = super().averaged(features, then)
        view._features, view._of_mean, view._by_cell = features, then or jnp.asarray, by_cell
        return view

    def of_means(self) -> Rows:
        view = self.averaged(jnp.asarray, by_cell=True)

        def means(index: Array) -> Array:
            people, _ = self._take(index * self._chunk_rows + self._slots)
            return computed_once(view._mean, self._layers(people))

        table = lax.map(means, jnp.arange(self._chunks, dtype=jnp.int32))
        rows = Rows(table.reshape(-1, self.columns)[: self.length])
        rows.most_groups, rows.weighting = self.most_groups, self.weighting
        return rows.with_features(None)

    def _sum_by_cell(self, block_sums: BlockSums, subset: Subset | None) -> list[Sum]:
        if self._of_mean is not None:
            return super()._sum_by_cell(block_sums, subset)
        view = copy.copy(self)
        view._by_cell = True
        return view._sum(block_sums, subset)

    def _sums_of(self, block_sums: BlockSums, chunk: Chunk) -> list[Sum]:
        layers = self._layers(chunk[0])
        present = self._members(layers[0], chunk[1])
        votes = VOTE * present.astype(jnp.int32)
        if self.is_weighted:
            votes = self._votes(jnp.nanmean(layers, axis=0), present)

        @jax.jit  # So that asking for its shapes does not trace it again.
        def in_blocks(*parts: Array) -> list[Array]:
            shape = (self._blocks, self._chunk_rows // self._blocks)
            return block_sums(*(part.reshape(*shape, *part.shape[1:]) for part in parts))

        if self._of_mean is not None:
            means = computed_once(self._mean, layers)
            values = self._with_row_weights(means, votes) if self.is_weighted else (means, present)
            return summation.of_blocks(in_blocks(*values))
        cells = self._features_of(layers.reshape(-1, self.columns)).reshape(*layers.shape[:2], -1)
        parts = self._shared_out(self._counts(layers, cells), votes)
        parts = parts if self._by_cell else parts[..., 0]
        totals, _ = lax.scan(
            lambda sums, layer: (jax.tree.map(jnp.add, sums, in_blocks(*layer)), None),
            jax.tree.map(jnp.zeros_like, in_blocks.eval_shape(cells[0], parts[0])),
            (cells, parts),
        )
        return summation.of_blocks(totals)

    def _layers(self, people: Array) -> Array:
        """Rearrange into layers: everyone's first row, everyone's second, and so on."""
        return people.reshape(len(people), self.most_rows, self.columns).swapaxes(0, 1)

    def _counts(self, rows: Array, values: Array) -> Array:
        """Whether each of the `values` is usable, or with a last axis of one, each whole row."""
        finite = jnp.isfinite(values)
        finite = finite if self._by_cell else jnp.all(finite, axis=-1, keepdims=True)
        cells = rows[..., : self.columns - self.is_group]  # Padding may have a group's code.
        return finite & jnp.any(jnp.isfinite(cells), axis=-1, keepdims=True)

    def _shared_out(self, counts: Array, whole: Array) -> Array:
        """Row weights that divide each person's `whole` votes evenly among their usable rows.

        The remainder goes to a run of rows whose start depends on the person's index in the chunk,
        so that no row is favoured. A person with no usable row counts as one unusable row.
        """
        counts = counts.at[0].set(counts[0] | ~jnp.any(counts, axis=0))
        rows = jnp.sum(counts, axis=0, dtype=jnp.int32)
        each, spare = jnp.divmod(whole[:, None], rows)

        def next_layer(turn: Array, counts: Array) -> tuple[Array, Array]:
            votes = jnp.where(counts, each + (turn < spare), 0)
            return jnp.where(turn + counts == rows, 0, turn + counts), votes

        _, votes = lax.scan(next_layer, self._slots[:, None] % rows, counts)
        return votes.astype(self.dtype) / VOTE

    def _mean(self, layers: Array) -> Array:
        """Each person's mean features, summed layer by layer: they may be far wider than a row."""
        assert self._of_mean is not None

        @jax.jit
        def counted(rows: Array) -> tuple[Array, Array]:
            counts = self._counts(rows, values := self._features_of(rows))
            return jnp.where(counts, values, 0), counts.astype(self.dtype)

        (total, count), _ = lax.scan(
            lambda sums, rows: (jax.tree.map(jnp.add, sums, counted(rows)), None),
            jax.tree.map(jnp.zeros_like, counted.eval_shape(layers[0])),
            layers,
        )
        return self._of_mean(total / count)


class FedPeople(PersonRows):
    """`PersonRows` that stay on the host, where a `feed` pads one chunk at a time.

    So host memory depends on the number of rows, which is secret, but no shape in the program does.
    """

    _is_fed = True

    def __init__(
        self, feed: Array, shape: tuple[int, int, int], dtype: jnp.dtype, most_groups: int = 1
    ) -> None:
        self.most_groups = most_groups
        self.length, self.most_rows, self.columns = shape
        self._feed, self.dtype, self.is_batch = feed, dtype, False
        self._lay_out(None)

    def _padded(self) -> Chunk:
        return self._take(self._slots)

    def _consecutive(self, index: Array) -> Chunk:
        return self._take(index * self._chunk_rows + self._slots)

    def _take(self, index: Array) -> Chunk:
        shape, wanted = (index.size, self.most_rows * self.columns), index.clip(0, self.length - 1)
        return feeds.fetch(self._feed, wanted, shape, self.dtype), self._present(index)
