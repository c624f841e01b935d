"""Run a sweep's fits in chunks: vectorised on an accelerator, or in threads on a CPU's cores."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

from jaxtrunc._core.compilation import quick_jit
from jaxtrunc._core.devices import cores
from jaxtrunc._core.factorisations import batch_of
from jaxtrunc._core.isolation import equations
from jaxtrunc.api.fitting import fit
from jaxtrunc.api.simulating import simulated
from jaxtrunc.estimation.release import Release
from jaxtrunc.privacy.input.levels import as_traced_labels

# The simulated cells in one chunk on a CPU, and the most that any device holds at once.
_CPU_ENTRIES, _MOST_ENTRIES = 2**19, 2**26
_MOST_AT_ONCE = 1024
# On a CPU, two batched factorisations at once can deadlock.
_ONE_AT_A_TIME = threading.Lock()
# The JAX settings that change a result. They are thread-local, so each worker must copy them.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.threefry_partitionable,
    jax.default_prng_impl,
    jax.default_matmul_precision,
)

Call = tuple[int, np.ndarray]  # The number of rows, and the indices of the fits.


def parts(count: int, entries: int, chunk_size: int | None, devices: Sequence[Any]) -> np.ndarray:
    """The indices of `count` fits, with one padded row per call. Each table has `entries` cells."""
    if chunk_size is None:
        capacity = _CPU_ENTRIES if devices[0].platform == "cpu" else _MOST_ENTRIES
        chunk_size = min(max(capacity // entries, 1), _MOST_AT_ONCE)
    calls = math.ceil(count / (chunk_size * len(devices)))
    per_call = math.ceil(count / (calls * len(devices))) * len(devices)  # The least padding.
    return np.arange(calls * per_call).reshape(calls, per_call)


@contextlib.contextmanager
def running(
    calls: Sequence[Call], arguments: Callable[..., tuple], columns: int, done: int
) -> Iterator[tuple[Any, Iterator[list[np.ndarray]]]]:
    """Start the `calls` after the first `done`, in a pool of threads.

    Yields the pytree structure of a chunk's releases, and an iterator over each call's leaves.
    """
    longest = max(calls, key=lambda call: call[0])
    closed, shapes = jax.make_jaxpr(_chunk, 2, return_shape=True)(*arguments(*longest))
    devices, settings = jax.local_devices(), [(each, each.value) for each in _SETTINGS]
    is_safe = devices[0].platform != "cpu" or not any(map(batch_of, equations(closed.jaxpr)))
    threads = 1
    if is_safe and len(devices) == 1 and devices[0].platform == "cpu":
        threads = min(cores(), max(_MOST_ENTRIES // (longest[0] * columns), 1))
    pieces = math.ceil(threads / len(calls))

    def run(n: int, numbers: np.ndarray) -> list[np.ndarray]:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            if not is_safe:
                stack.enter_context(_ONE_AT_A_TIME)
            return jax.device_get(jax.tree.leaves(_chunk(*arguments(n, numbers))))

    def started(n: int, numbers: np.ndarray) -> list:
        size = math.ceil(len(numbers) / pieces)
        split = np.resize(numbers, (math.ceil(len(numbers) / size), size))
        return [pool.submit(run, n, piece) for piece in split]

    def joined(futures: list, count: int) -> list[np.ndarray]:
        results = (future.result() for future in futures)
        return [np.concatenate(leaves)[:count] for leaves in zip(*results, strict=True)]

    pool = ThreadPoolExecutor(threads)
    try:
        waiting = [(started(*call), len(call[1])) for call in calls[done:]]
        yield jax.tree.structure(shapes), (joined(*waiting.pop(0)) for _ in calls[done:])
    finally:
        pool.shutdown(cancel_futures=True)


def _fits_one_by_one(device: Any) -> bool:
    """Whether to loop over fits, not `vmap` them.

    On a CPU, each fit then stays in the cache, and does not wait for the loops of slower fits.
    """
    return bool(device.platform == "cpu")


@functools.partial(quick_jit, static_argnums=(2,))
def _chunk(shared: tuple, cells: tuple, static: tuple) -> Release:
    mesh, rows, fixed = static

    def one(shared: tuple, cell: tuple) -> Release:
        key, family, simulate, truths, varying = shared
        truth, budget, repetition, epsilon, delta = cell
        of_table = jax.random.fold_in(jax.random.fold_in(key, truth), repetition)
        params = jax.tree.map(lambda values: values[truth], truths)
        x = simulated(family, simulate, jax.random.fold_in(of_table, 0), params, rows)
        if family.has_levels and simulate is None:
            x = as_traced_labels(x, family.levels)
        options = {"epsilon": epsilon, "delta": delta} | varying | dict(fixed)
        return fit(jax.random.fold_in(of_table, 1 + budget), family, x, **options)

    def on_device(shared: tuple, cells: tuple) -> Release:
        if len(cells[0]) == 1 or _fits_one_by_one(mesh.devices.flat[0]):
            return lax.map(functools.partial(one, shared), cells)
        return jax.vmap(one, (None, 0))(shared, cells)

    split = PartitionSpec("fits")
    on_all = jax.shard_map(
        on_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    return on_all(shared, cells)
