"""Simulation studies: many fits over a grid of true parameters and budgets."""

import dataclasses
import functools
import math
import os
import re
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxtrunc._core import checks
from jaxtrunc._core.compilation import quick_jit
from jaxtrunc._core.progress import Progress
from jaxtrunc.api.checkpoints import Checkpoint
from jaxtrunc.api.fitting import fit
from jaxtrunc.api.simulating import Simulator, estimands, simulated, stacked_truths
from jaxtrunc.estimation.problem import checked_family, checked_problem
from jaxtrunc.estimation.release import Release
from jaxtrunc.families.base import Family
from jaxtrunc.families.survival import Survival
from jaxtrunc.methods.sgd.settings import SGD
from jaxtrunc.privacy.input.levels import as_traced_labels

# The simulated numbers that a device holds at once: in a CPU's cache, or else in its memory.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**19, 2**26
_MOST_AT_ONCE = 1024
# Two programs with batched linear algebra can each wait for the other's threads.
_ONE_AT_A_TIME = threading.Lock()


def sweep(
    key: Array,
    family: Family,
    params: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    *,
    rows: int | Sequence[int],
    epsilon: Any,
    delta: Any,
    repetitions: int,
    survival: Survival = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    simulate: Simulator | None = None,
    checkpoint: str | os.PathLike | None = None,
    **options: Any,
) -> Release:
    """Simulate tables and fit each, for every true parameter and every budget.

    A program is compiled for each number of rows, and run on all local devices. Each fit's
    randomness follows from `key` and its place in the grid, so neither the chunk size nor the
    number of devices changes a result beyond rounding. No real data is involved, so this key is no
    secret.

    Args:
        key: Any JAX key.
        family: The family to draw from and to fit. A regression gets standard Gaussian features,
            and `Summary` Gaussian columns.
        params: The truth, as a dict like `release.params`, or a list of such dicts.
        rows: The number of rows to draw, or a list. Those outside `survival` get no weight.
        epsilon: A budget, or a vector of them.
        delta: One value, or one for each `epsilon`.
        repetitions: For each truth and budget. Repetitions share their tables across budgets.
        survival: As for `fit`.
        chunk_size: The number of fits that a device makes at once. By default, what keeps its
            memory small.
        progress: Whether to show a progress bar. By default, only on a terminal.
        simulate: `simulate(key, params, rows)`, a jittable function that draws a table in place of
            the family. Entries of `params` that are not estimated are for it alone.
        checkpoint: A file that keeps what is finished. The same call goes on from there, and gives
            the same results.
        **options: `prior`, `truncation`, `method` and `noise`, as for `fit`.

    Returns:
        A batch of releases of shape `(truths, budgets, repetitions)`, in NumPy arrays, or with a
        list of rows `(truths, rows, budgets, repetitions)`. Its `to_dict()` has an entry for each
        fit, with its truth, its Euclidean `error` and its intervals' `coverage`.

    Examples:
        >>> truth, grid = {"mean": [0.0]}, {"rows": 1_000, "epsilon": [1, 2], "repetitions": 8}
        >>> jt.sweep(jax.random.key(0), jt.GaussianMean(), truth, delta=1e-6, **grid).ok.shape
        (1, 2, 8)
    """
    lengths = [checks.whole_number("rows", n) for n in (rows if np.ndim(rows) else [rows])]  # type: ignore[union-attr]
    if not lengths:
        raise ValueError("rows must not be an empty list")
    repetitions = checks.whole_number("repetitions", repetitions)
    budgets = [
        checks.positive_array("epsilon", epsilon, ranks=(0, 1)),
        checks.real_array("delta", delta, ranks=(0, 1)),
    ]
    if budgets[1].size not in (1, budgets[0].size):
        raise ValueError("delta must be one value, or one for each epsilon")
    epsilon, delta = np.broadcast_arrays(*map(np.atleast_1d, budgets))
    simulate = None if simulate is None else checks.function("simulate", simulate)
    truths, columns = stacked_truths(checked_family(family), simulate, params)
    for budget in zip(epsilon, delta, strict=True):
        problem = checked_problem(key, family, np.empty((0, columns)), *budget, survival)[2]
    # One program has one kind of noise, and a traced delta would not show that it is zero.
    is_pure = not np.all(delta > 0)
    if is_pure and np.any(delta > 0):
        raise ValueError("delta must be zero for every epsilon, or for none")

    grid = (len(next(iter(truths.values()))), len(epsilon), repetitions)
    count, devices = checks.whole_number("the number of fits", math.prod(grid)), jax.local_devices()
    fixed = {k: v for k, v in options.items() if isinstance(v, str | SGD)}
    varying = {k: v for k, v in options.items() if k not in fixed} | {"survival": problem.survival}
    fixed |= {"delta": 0.0} if is_pure else {}  # type: ignore[dict-item]
    shared = (key, problem.family, simulate, truths, varying)

    def arguments(n: int, numbers: np.ndarray) -> tuple:
        truth, budget, repetition = np.array(np.unravel_index(numbers % count, grid), np.int32)
        cells = (truth, budget, repetition, epsilon[budget], delta[budget])
        return shared, cells, (Mesh(devices, "fits"), n, (*fixed.items(),))

    calls = [(n, part) for n in lengths for part in _parts(count, n * columns, chunk_size, devices)]
    settings = _described(shared, fixed, epsilon, delta, grid, calls) if checkpoint else ""
    done, structure = Checkpoint(checkpoint, settings), None
    with Progress("sweep", len(calls), progress) as bar:
        bar.advance(len(done.parts))
        for call in calls[len(done.parts) :]:
            with _ONE_AT_A_TIME:
                leaves, structure = jax.tree.flatten(_chunk(*arguments(*call)))
                done.add(leaves)
            bar.advance(1)
    if structure is None:
        structure = jax.tree.structure(jax.eval_shape(lambda: _chunk(*arguments(*calls[0]))))

    kept = np.concatenate([part < count for _, part in calls])

    def arranged(*parts: np.ndarray) -> np.ndarray:
        whole = np.concatenate(parts)[kept].reshape(len(lengths), *grid, *parts[0].shape[1:])
        return whole.swapaxes(0, 1) if np.ndim(rows) else whole[0]

    batch = jax.tree.unflatten(structure, map(arranged, *done.parts))
    places, dtype = np.indices(np.shape(batch.status)), batch.budget.epsilon.dtype
    true = estimands(problem.family, simulate, truths)
    truth = {
        "params": {name: values[places[0]].astype(dtype) for name, values in true.items()},
        "rows": np.array(lengths)[places[1] * np.ndim(rows)],
    }
    return dataclasses.replace(batch, truth=truth)


def _parts(count: int, entries: int, chunk_size: int | None, devices: Sequence[Any]) -> np.ndarray:
    """The numbers of the fits in each call, with padding, for tables of that many `entries`."""
    if chunk_size is None:
        room = _CPU_ENTRIES if devices[0].platform == "cpu" else _ACCELERATOR_ENTRIES
        chunk_size = min(max(room // entries, 1), _MOST_AT_ONCE)
    calls = math.ceil(count / (checks.whole_number("chunk_size", chunk_size) * len(devices)))
    per_call = math.ceil(count / (calls * len(devices))) * len(devices)  # The least padding.
    return np.arange(calls * per_call).reshape(calls, per_call)


def _described(shared: tuple, fixed: dict, *grid: Any) -> str:
    """All that decides a sweep's results. A user's functions are known by their names alone."""
    key, *rest = shared
    leaves, structure = jax.tree.flatten((jax.random.key_data(key), rest, grid))
    numbers = [np.asarray(leaf).tobytes().hex() for leaf in leaves]
    text = repr((structure, fixed, jax.__version__, jnp.zeros(()).dtype))
    return re.sub(r" at 0x\w+", "", text) + "/".join(numbers)


@functools.partial(quick_jit, static_argnums=(2,))
def _chunk(shared: tuple, cells: tuple, static: tuple) -> Release:
    mesh, rows, fixed = static

    def one(shared: tuple, cell: tuple) -> Release:
        key, family, simulate, truths, varying = shared
        truth, budget, repetition, epsilon, delta = cell
        of_table = jax.random.fold_in(jax.random.fold_in(key, truth), repetition)
        params = {name: values[truth] for name, values in truths.items()}
        x = simulated(family, simulate, jax.random.fold_in(of_table, 0), params, rows)
        if family.has_levels and simulate is None:
            x = as_traced_labels(x, family.levels)
        options = {"epsilon": epsilon, "delta": delta} | varying | dict(fixed)
        return fit(jax.random.fold_in(of_table, 1 + budget), family, x, **options)

    def on_device(shared: tuple, cells: tuple) -> Release:
        # Without `vmap`, a fit takes only the branches that it needs. CPU devices share one pool
        # of threads, and batched linear algebra on all of them at once can wait on it forever.
        if len(cells[0]) == 1 or (mesh.size > 1 and mesh.devices.flat[0].platform == "cpu"):
            return lax.map(functools.partial(one, shared), cells)
        return jax.vmap(one, (None, 0))(shared, cells)

    split = PartitionSpec("fits")
    on_all = jax.shard_map(
        on_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    return on_all(shared, cells)
