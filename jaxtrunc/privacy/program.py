"""The entry point by which a table reaches a compiled method, wherever the table is stored.

A method is a function of a `Grant` and of `Rows`. It never opens the table or draws noise itself.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxtrunc._core import program_cache
from jaxtrunc._core.compilation import unoptimised
from jaxtrunc._core.devices import row_sharding
from jaxtrunc._core.tracing import is_traced, is_transforming
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.groups import for_each_group
from jaxtrunc.privacy.input.people import RaggedTable
from jaxtrunc.privacy.input.source import Stream
from jaxtrunc.privacy.noise.randomness import fork
from jaxtrunc.privacy.rows.base import Rows, Weighting
from jaxtrunc.privacy.rows.compiling import compiled
from jaxtrunc.privacy.rows.feeds import feeding
from jaxtrunc.privacy.rows.host_rows import HostRows, in_place
from jaxtrunc.privacy.rows.person_rows import FedPeople, PersonRows
from jaxtrunc.privacy.rows.sharded_rows import ShardedRows, key_of_first_device
from jaxtrunc.privacy.rows.size_classes import padded, size_class
from jaxtrunc.privacy.rows.streamed_rows import StreamedRows, streaming

T = TypeVar("T")
# A table of people is padded whole up to this many entries, and beyond that a chunk at a time.
_MOST_PADDED_AT_ONCE = 2**24
# Up to this many entries, optimising a program would take longer than hundreds of its runs.
_SMALL_TABLE = 2**16


def private(method: Callable[..., T]) -> Callable[..., T]:
    """Compile `method(secret, rows, *public, **fixed)`, once for each shape and value of `fixed`.

    The caller passes a table in memory, or the `Rows` of one. The `secret` is a `Grant`, or a state
    that holds an account. All floats take the precision of the table, matrix products run at full
    precision, as the rounding allowance assumes, and nothing can be differentiated.
    """

    @compiled
    @functools.wraps(method)
    def program(secret: Any, x: Array, *public: Any, **fixed: Any) -> T:
        return method(secret, Rows(x), *public, **fixed)

    @functools.wraps(method)
    def call(secret: Any, x: Any, *public: Any, **fixed: Any) -> T:
        return program(secret, x._table if isinstance(x, Rows) else x, *public, **fixed)

    return call


class _Call(NamedTuple):
    """The static arguments of a compiled program: the method, its options and the group count."""

    method: Callable
    fixed: tuple
    for_each: int | None

    def __call__(self, grant: Grant, rows: Rows, public: tuple) -> Any:
        def fit(grant: Grant, rows: Rows) -> Any:
            return self.method(grant, rows, *public, **dict(self.fixed))

        grant = grant.in_each_of(rows.most_groups)
        if self.for_each is None:
            return fit(grant, rows)
        return for_each_group(grant, rows, self.for_each, fit)


def run_anywhere(
    method: Callable[..., T],
    grant: Grant,
    x: Any,
    *public: Any,
    is_light: bool,
    for_each: int | None = None,
    **fixed: Any,
) -> T:
    """As `private(method)`, for a table that may also be of people, sharded, or a `Stream`.

    A method `is_light` if it does little but read the rows: on a small table it is then compiled
    without optimisation. With `for_each`, it is run for that many groups in turn, whose integer
    codes are the table's last column.
    """
    call = _Call(method, (*fixed.items(),), for_each)
    if isinstance(x, Stream):
        with streaming(x) as feed:
            layout = {"count": x.count, "has_groups": x.has_groups}
            return jax.block_until_ready(_fed(grant, x.sample, feed, public, call=call, **layout))
    if isinstance(x, RaggedTable):
        return _of_people(grant, x, public, call)
    if x.ndim == 3:
        return _padded_people(grant, x, 0.0, public, call=call, most_groups=1)
    if sharding := row_sharding(x):
        return _sharded(grant, x, public, over=sharding, call=call)
    if is_transforming():
        return _in_memory(grant, x, None, public, call=call)
    if parts := in_place(x):
        return _on_host(grant, *parts[:2], public, skipped=parts[2], call=call)
    x = x[:, None] if x.ndim == 1 else x
    length = size_class(*x.shape)
    with unoptimised(is_light and length * x.shape[1] <= _SMALL_TABLE):
        return _in_memory(grant, padded(x, length), np.int32(len(x)), public, call=call)


def sampler_for(grant: Grant) -> tuple[np.random.Generator, Grant]:
    """A NumPy generator that chooses a sample of the rows, and the grant with its next key.

    The guarantee holds for any generator that reveals nothing about the noise.
    """
    if is_traced((grant, jax.numpy.zeros(()))):
        raise TypeError("x must be an array in memory under jit, vmap or scan")
    own, rest = fork(jax.random.clone(grant.key))
    return np.random.default_rng(np.asarray(jax.random.key_data(own))), grant._replace(key=rest)


def _of_people(grant: Grant, x: RaggedTable, public: tuple, call: _Call) -> Any:
    fixed = {"call": call, "most_groups": x.most_groups}
    if math.prod(x.shape) <= _MOST_PADDED_AT_ONCE or is_transforming():
        return _padded_people(grant, x.take(np.arange(x.shape[0])), x.capping, public, **fixed)
    with feeding(lambda people, _: x.take(people)) as feed, program_cache.suspended(True):
        no_rows = x.values[:0]  # This empty array sets the program's precision.
        fitted = _fed_people(grant, no_rows, feed, x.capping, public, shape=x.shape, **fixed)
        return jax.block_until_ready(fitted)


@compiled
def _in_memory(grant: Grant, x: Array, filled: Array | None, public: tuple, *, call: _Call) -> Any:
    return call(grant, Rows(x, filled=filled), public)


@compiled
def _padded_people(
    grant: Grant, x: Array, capping: Array, public: tuple, *, call: _Call, most_groups: int
) -> Any:
    rows = PersonRows(x, most_groups)
    rows.weighting = Weighting(capping=capping)
    return call(grant, rows, public)


@compiled
def _fed_people(
    grant: Grant,
    no_rows: Array,
    feed: Array,
    capping: Array,
    public: tuple,
    *,
    shape: tuple[int, int, int],
    call: _Call,
    most_groups: int,
) -> Any:
    rows = FedPeople(feed, shape, no_rows.dtype, most_groups)
    rows.weighting = Weighting(capping=capping)
    return call(grant, rows, public)


@compiled
def _on_host(
    grant: Grant, entries: Array, head: Array, public: tuple, *, skipped: int, call: _Call
) -> Any:
    return call(grant, HostRows(entries, head, skipped), public)


@compiled
def _sharded(grant: Grant, x: Array, public: tuple, *, over: tuple, call: _Call) -> Any:
    """Every device runs the whole program, on its own rows and the same noisy answers."""
    mesh, axes = over

    def on_device(grant: Grant, shard: Array, public: tuple) -> Any:
        grant = grant._replace(key=key_of_first_device(grant.key, mesh.axis_names))
        return call(grant, ShardedRows(shard, axes), public)

    everywhere = PartitionSpec()
    specs = (everywhere, PartitionSpec(axes), everywhere)
    run = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=everywhere, check_vma=False)
    return run(grant, x, public)


@compiled
def _fed(
    grant: Grant,
    sample: Array,
    feed: Array,
    public: tuple,
    *,
    count: int,
    has_groups: bool,
    call: _Call,
) -> Any:
    return call(grant, StreamedRows(sample, feed, count, has_groups), public)
