"""`Rows`: the sensitive table, which queries sum in chunks, either whole or over a subset.

Rows are summed in blocks, and blocks in chunks: see `summation`. Each row has a row weight in
[0, 1], called its `part`, which is below one only with survey weights or user-level privacy. It is
held in votes, which are integer weight units: one row is 1,024 votes.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core import devices
from jaxtrunc._core.tracing import computed_once
from jaxtrunc.privacy.accounting.account import Account, Noisy, random_words
from jaxtrunc.privacy.noise import summation
from jaxtrunc.privacy.noise.summation import BLOCK_ROWS, Sum
from jaxtrunc.privacy.rows.size_classes import size_class

# A chunk of blocks is large enough to share among cores and small enough to stay in cache.
_CACHED_ENTRIES, _CHUNK_ENTRIES = 2**17, 2**19  # The second is for very wide rows.
_FEW_BLOCKS, _CHUNK_BLOCKS, _LONG_CHUNK_BLOCKS = 8, 32, 256
# An accelerator sums up to this many chunks side by side, with up to this many entries in all.
_CHUNKS_AT_ONCE, _ENTRIES_AT_ONCE = 128, 2**26
_VECTOR = 16  # The rows of a block fill whole SIMD vectors of this many numbers.
# The votes of one row or person. Being integers, those of a usual chunk sum exactly in float32.
VOTE = 1024
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples mod 1 are evenly spread, also at a stride of 2 or 3.

BlockSums = Callable[[Array, Array], list[Array]]
Features = Callable[[Array], Array] | None  # Maps a table to features, each row by itself.
Chunk = tuple[Array, Array]  # Rows, and which of them are present and not padding or repeats.


class Subset(NamedTuple):
    """A stratified random subset, chosen by the key and the table's length, with no row twice.

    The table is cut into equal runs of consecutive rows, and each layer takes one more row from
    every run, starting at a random offset. Sorted and periodic files are thus sampled fairly.
    """

    starts: Array
    layers: Array  # Zero stands for the whole table.


class Weighting(NamedTuple):
    """Public summaries of each group's weights. The first two multiply a sampling variance."""

    mean_square_ratio: Any = 1.0  # `E[w^2] / E[w]` of the row weights `w`.
    capping: Any = 0.0  # Allows for the squared bias from capping weights or a person's groups.
    unit: Any = 1.0  # The survey weight that a row weight of one represents.


class Rows:
    """A table that only the queries in this package may open. Its shape and dtype are public."""

    are_people = False  # If so, each entry is a person, whose rows share the weight of one row.
    most_rows = 1  # Of one person.
    most_groups = 1  # This many consecutive entries belong to one person. See `groups`.
    weighting = Weighting()
    _has_long_chunks = False
    _is_fed = False  # If so, the host hands over one chunk after another.
    _part: Callable[[Array], Array] | None = None
    _by_part: Callable[[Array, Array], Array] | None = None
    _filled: Array | None = None
    _code: Array | None = None
    noisy_count: Noisy | None = None

    def __init__(self, table: Array, is_batch: bool = False, filled: Array | None = None) -> None:
        """Hold `table`, padded past row `filled`. `is_batch` marks a Poisson-sampled batch."""
        self._table = table[:, None] if table.ndim == 1 else table
        self.length, self.columns = self._table.shape
        self.dtype, self.is_batch, self._filled = table.dtype, is_batch, filled
        self._lay_out(None)

    @property
    def count(self) -> Any:
        """The number of rows, noisy for a group. It is at least 2, even for an empty table.

        If the rows are weighted, it is the noisy total of the row weights.
        """
        if self.noisy_count is not None:
            return jnp.maximum(self.noisy_count.value, 2)
        if self._filled is not None:
            return jnp.maximum(self._filled, 2).astype(self.dtype)
        return max(self.length, 2)

    @property
    def count_sigma(self) -> Array | float:
        """The standard deviation of the noise in `count`."""
        return 0.0 if self.noisy_count is None else self.noisy_count.sigma

    @property
    def is_group(self) -> bool:
        """Whether a replaced row may leave these rows, or join them."""
        return self._code is not None

    def _group(self, code: Array, noisy_count: Noisy) -> Self:
        """The rows whose last column holds that `code`, without that column."""
        view = copy.copy(self)
        view._code, view.noisy_count = code, noisy_count
        return view.with_features(None)

    @property
    def is_weighted(self) -> bool:
        """Whether each row has a row weight in [0, 1], from a survey weight."""
        return self._part is not None

    @property
    def cells(self) -> int:
        """The number of columns that features are made from: all but weights and codes."""
        return self.columns - self.is_weighted - self.is_group

    def weighted(self, part: Callable[[Array], Array], weighting: Weighting) -> Self:
        """The table without its first column, in which each row has the row weight `part(row)`.

        The weight is clamped to [0, 1] and rounded to whole votes. One row's contribution to a sum
        lies in a convex set that contains zero, and the sensitivity is that set's diameter. Scaling
        a contribution by a weight in [0, 1] keeps it in the set, so no sensitivity changes.
        """
        view = copy.copy(self)
        view._part, view.weighting = part, weighting
        return view.with_features(None)

    def counted(self, noisy_count: Noisy) -> Self:
        """The same table, with that `count`."""
        view = copy.copy(self)
        view.noisy_count = noisy_count
        return view

    def with_weighted_features(self, change: Callable[[Array, Array], Array]) -> Self:
        """If weighted, the same table with features `change(features, column of row weights)`."""
        view = copy.copy(self)
        view._by_part = change
        return view

    def with_features(self, features: Features) -> Self:
        """The same table, of which queries see the `features`, in chunks that suit their width."""
        view = copy.copy(self)
        view._lay_out(features)
        return view

    def _in_long_chunks(self) -> Self:
        """The same table, for a sum with so many entries that adding up its chunks is slow."""
        view = copy.copy(self)
        view._has_long_chunks = True
        return view.with_features(self._features)

    def _lay_out(self, features: Features) -> None:
        self._features = features
        self.width = self._width_of(self._features)
        in_a_block = BLOCK_ROWS * self.most_rows * self.width
        usual = min(max(_power_of_two(_CACHED_ENTRIES, in_a_block), _FEW_BLOCKS), _CHUNK_BLOCKS)
        most_blocks = _LONG_CHUNK_BLOCKS if self._has_long_chunks else usual
        most_blocks = min(most_blocks, _power_of_two(_CHUNK_ENTRIES, in_a_block))
        # Chunks follow the size class, so that padding does not change a table's subsets.
        capacity = size_class(self.length, self.columns)
        self._chunks = _ceil_div(capacity, most_blocks * BLOCK_ROWS)
        capacity = max(self.length, 2) if self._chunks == 1 else capacity
        self._blocks = _power_of_two(capacity, self._chunks * BLOCK_ROWS)
        step = self._blocks * (_VECTOR if self._chunks > 1 else 1)
        self._chunk_rows = step * _ceil_div(capacity, self._chunks * step)
        self._slots = jnp.arange(self._chunk_rows, dtype=jnp.int32)
        self.is_small = self._chunks == 1
        once = summation.rounding_allowance(self.width, self._chunk_rows, self._chunks, self.dtype)
        self.rounding_allowance = 1 + self.most_groups * (once - 1)
        # The square roots of the row weights add rounding error.
        self._allow_for(self.is_weighted * BLOCK_ROWS)

    def _allow_for(self, roundings: int) -> None:
        """Add `roundings` to the allowance per group of a person: each may be in its own block."""
        self.rounding_allowance += self.most_groups * roundings * float(jnp.finfo(self.dtype).eps)

    def _width_of(self, features: Features) -> int:
        row = jax.ShapeDtypeStruct((1, self.cells), self.dtype)
        return row.shape[1] if features is None else jax.eval_shape(features, row).shape[1]

    def viewed(self, features: Features) -> Self:
        """The same table, in the same chunks and subsets, with other `features`."""
        view = copy.copy(self)
        view._features, view.width = features, self._width_of(features)
        view._allow_for(max(view.width - self.width, 0))
        return view

    def averaged(
        self, features: Callable[[Array], Array], then: Features = None, by_cell: bool = False
    ) -> Self:
        """As `viewed`, but each person has the mean of their rows' features, mapped by `then`.

        The mean is over the rows whose features are all finite, or with `by_cell` over each
        feature's finite values.
        """
        return self.viewed(features if then is None else lambda table: then(features(table)))

    def of_means(self) -> "Rows":
        """A table with one row for each person: the mean of their finite cells in each column."""
        return self

    def draw_subset(self, account: Account) -> tuple[Subset | None, Account]:
        """A random subset to pass to `resize`, or `None` if the table is too small to need one."""
        if self._chunks < 4:
            return None, account
        starts, account = random_words(account, self._chunk_rows)
        return Subset(starts, jnp.zeros((), jnp.int32)), account

    def resize(self, subset: Subset | None, wanted: Array) -> Subset | None:
        """`subset` with at least `wanted` rows; the whole table if that would save little."""
        if subset is None:
            return None
        layers = jnp.maximum(jnp.ceil(wanted * (self._chunks / self.count)), 1)
        layers = jnp.where(layers <= self._chunks / 3, layers, 0)
        return subset._replace(layers=layers.astype(jnp.int32))

    def count_in(self, subset: Subset | None) -> Array:
        """How many rows `subset` has, give or take the last, shorter run."""
        count = jnp.asarray(self.count, self.dtype)
        if subset is None:
            return count
        return jnp.where(subset.layers > 0, count / self._chunks * subset.layers, count)

    def _sum(self, block_sums: BlockSums, subset: Subset | None) -> list[Sum]:
        """Add up `block_sums(rows, present)` over the table or a subset, each row once.

        `rows` has shape `(blocks, rows in a block, width)`. Each result has one entry for each
        block along its first axis. For people or weights, `present` is each row's weight.
        """
        if self._chunks == 1:
            return self._sums_of(block_sums, self._padded())
        whole = _ceil_div(self.length if self._filled is None else self._filled, self._chunk_rows)
        if subset is None:
            return self._add_up(block_sums, self._consecutive, whole)

        def chunk(index: Array) -> Chunk:
            return lax.cond(
                subset.layers > 0, lambda i: self._scattered(subset, i), self._consecutive, index
            )

        turns = jnp.where(subset.layers > 0, jnp.minimum(subset.layers, self._chunks), whole)
        return self._add_up(block_sums, chunk, turns)

    def _sum_by_cell(self, block_sums: BlockSums, subset: Subset | None) -> list[Sum]:
        """As `_sum`, but `present` has an axis of columns: each divides a person's weight anew."""
        return self._sum(lambda rows, present: block_sums(rows, present[..., None]), subset)

    def _add_up(
        self, block_sums: BlockSums, chunk: Callable[[Array], Chunk], turns: Array | int
    ) -> list[Sum]:
        @jax.jit  # So that asking for its shapes does not trace it again.
        def sums_of(index: Array) -> list[Sum]:
            return self._sums_of(block_sums, chunk(index))

        nothing = jax.tree.map(jnp.zeros_like, sums_of.eval_shape(jnp.int32(0)))
        at_once = self._chunks_at_once(sum(each.high.size for each in nothing))

        def side_by_side(step: Array) -> list[Sum]:
            indices = step * at_once + jnp.arange(at_once, dtype=jnp.int32)
            sums = jax.vmap(sums_of)(jnp.minimum(indices, turns - 1))
            return [summation.of_chunks(each, indices < turns) for each in sums]

        step = sums_of if at_once == 1 else side_by_side
        return lax.fori_loop(
            jnp.int32(0),
            _ceil_div(turns, at_once),
            lambda index, sums: list(map(summation.add, sums, step(index))),
            nothing,
        )

    def _chunks_at_once(self, outputs: int) -> int:
        """How many chunks to sum in one step, if each block gives that many `outputs`.

        The chunks are those of a CPU, and so are the subsets and the rounding allowance.
        """
        if self._is_fed or not devices.has_accelerator():
            return 1
        inputs = self._chunk_rows * self.most_rows * max(self.width, self.columns)
        room = _power_of_two(_ENTRIES_AT_ONCE, max(inputs, outputs * self._blocks))
        return _ceil_div(self._chunks, _ceil_div(self._chunks, min(room, _CHUNKS_AT_ONCE)))

    def _sums_of(self, block_sums: BlockSums, chunk: Chunk) -> list[Sum]:
        return summation.of_blocks(block_sums(*self._in_blocks(*chunk)))

    def _only_chunk(self) -> Chunk:
        """All of a table that `is_small`, in blocks."""
        return self._in_blocks(*self._padded())

    def _padded(self) -> Chunk:
        rows = jnp.pad(self._table, ((0, self._chunk_rows - self.length), (0, 0)))
        return rows, self._present(self._slots)

    def _consecutive(self, index: Array) -> Chunk:
        first = index * self._chunk_rows
        start = jnp.minimum(first, self.length - self._chunk_rows)  # The last one overlaps.
        rows = lax.dynamic_slice_in_dim(self._table, start, self._chunk_rows)
        return rows, (start + self._slots >= first) & self._present(start + self._slots)

    def _present(self, index: Array) -> Array:
        return index < (self.length if self._filled is None else self._filled)

    def _members(self, rows: Array, present: Array) -> Array:
        return present if self._code is None else present & (rows[:, -1] == self._code)

    def _scattered(self, subset: Subset, turn: Array) -> Chunk:
        """One chunk of the subset. A run's layers are read together, for memory locality."""
        place = turn * self._chunk_rows + self._slots
        layers = jnp.clip(subset.layers, 1, self._chunks)
        run = lax.div(place, layers)
        first_offsets = (subset.starts % self._chunks).astype(jnp.int32)
        offsets = lax.rem(first_offsets[run] + place - run * layers, np.int32(self._chunks))
        return self._take(run * self._chunks + offsets)

    def _in_blocks(self, rows: Array, present: Array) -> Chunk:
        shape = (self._blocks, self._chunk_rows // self._blocks)
        values, present = self._features_of(rows), self._members(rows, present)
        if self.is_weighted:
            values, present = self._with_row_weights(values, self._votes(rows, present))
        return values.reshape(*shape, -1), present.reshape(shape)

    def _votes(self, rows: Array, present: Array) -> Array:
        """The row weights of a chunk, as integers from zero to `VOTE`.

        Rounding is dithered by the row's index alone, so a stratum's small weight is not biased.
        """
        dither = (np.arange(len(rows)) * _GOLDEN % 1 * 0.999).astype(self.dtype)

        def votes(rows: Array) -> Array:
            assert self._part is not None
            part = jnp.minimum(jnp.fmax(self._part(rows), 0), 1)
            return jnp.minimum(jnp.floor(VOTE * part + dither).astype(jnp.int32), VOTE)

        return computed_once(votes, rows) * present

    def _with_row_weights(self, values: Array, votes: Array) -> Chunk:
        parts, change = votes.astype(self.dtype) / VOTE, self._by_part
        if change is not None:
            values = computed_once(lambda both: change(*both), (values, parts[:, None]))
        return values, parts

    def _features_of(self, rows: Array) -> Array:
        rows = rows[:, int(self.is_weighted) : self.columns - self.is_group]
        # Computed once, so that a row's weight and its contribution see the same bits.
        return rows if self._features is None else computed_once(self._features, rows)

    def _shuffled_sample(self, account: Account, size: int) -> tuple[Array, Array, Account]:
        """At most `size` distinct rows in random order, and which of them are present."""
        run = _ceil_div(self.count, size)
        words, account = random_words(account, 2 * _ceil_div(self.count, run))
        starts, order = words.reshape(2, -1)
        # A run's number rides in the low bits of its rank: one array sorts faster than two.
        low_bits = _power_of_two(order.size, 1) - 1
        ranks = (order >> 1).astype(jnp.int32) & ~low_bits | jnp.arange(order.size, dtype=jnp.int32)
        runs = lax.sort(ranks, is_stable=False) & low_bits
        rows, present = self._take(runs * run + (starts % run).astype(jnp.int32))
        return self._features_of(rows), present, account

    def _take(self, index: Array) -> Chunk:
        table = self._table if self.length else jnp.zeros((1, self._table.shape[1]), self.dtype)
        # Otherwise XLA would recompute the index for each entry of a row.
        places = computed_once(lambda index: jnp.clip(index, 0, len(table) - 1), index)
        rows = table.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return rows, self._present(index)


def _power_of_two(a: int, b: int) -> int:
    """The least power of two that is at least `a / b`."""
    return 1 << (_ceil_div(a, b) - 1).bit_length()


def _ceil_div(a: Any, b: int) -> Any:
    return -(-a // b)
