"""Simulation studies: many fits over a grid of true parameters and budgets."""

import dataclasses
import math
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxtrunc._core import checks
from jaxtrunc._core.progress import Progress
from jaxtrunc.api.checkpoints import Checkpoint
from jaxtrunc.api.simulating import Simulator, estimands, stacked_truths
from jaxtrunc.api.sweep_chunks import parts, running
from jaxtrunc.estimation.problem import checked_family, checked_problem
from jaxtrunc.estimation.release import Release
from jaxtrunc.families.base import Family
from jaxtrunc.families.survival import Survival
from jaxtrunc.methods.sgd.settings import SGD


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
    """Simulate tables and fit each one, over a grid of true parameters, sizes and budgets.

    A program is compiled for each number of rows, and runs on all local devices and cores. Each
    fit's randomness follows from `key` and its position in the grid, so neither the chunk size nor
    the number of devices changes a result beyond rounding. No real data is involved, so the key
    need not be secret.

    Args:
        key: Any JAX key.
        family: The family to draw from and to fit. A regression gets standard Gaussian features,
            and `Summary` Gaussian columns.
        params: The true parameters, as a dict like `release.params`, or a list of such dicts.
        rows: The number of rows to draw, or a list of numbers. Rows outside `survival` are counted
            in it, and get no weight.
        epsilon: A privacy budget, or a vector of them.
        delta: One value, or one for each `epsilon`. Either all are zero or none is.
        repetitions: The number of tables for each truth and size. Every budget fits the same ones.
        survival: The survival set, as for `fit`.
        chunk_size: The number of fits in one call on one device. An accelerator runs them at once.
            The default keeps memory use small.
        progress: Whether to show a progress bar. By default one is shown on a terminal or in a
            notebook.
        simulate: `simulate(key, params, rows)`, a jittable function that draws a table in place of
            the family. `params` may then have extra entries, which are passed to it and not
            estimated. A `Loss` needs such a function, which returns any `x` that `fit` takes.
        checkpoint: A file that keeps the finished chunks. The same call resumes from it, and gives
            the same results.
        **options: `prior`, `truncation`, `method` and `noise`, as for `fit`.

    Returns:
        A batch of releases in NumPy arrays, of shape `(truths, budgets, repetitions)`, or with a
        list of rows `(truths, rows, budgets, repetitions)`. Its `to_dict()` has an entry for each
        fit, with its true parameters, its Euclidean `error` and its intervals' `coverage`.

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
        problem = checked_problem("sweep", key, family, np.empty((0, columns)), *budget, survival)[
            2
        ]
    # A program has one kind of noise, and cannot tell that a traced delta is zero.
    is_pure = not np.all(delta > 0)
    if is_pure and np.any(delta > 0):
        raise ValueError("delta must be zero for every epsilon, or for none")

    grid = (len(jax.tree.leaves(truths)[0]), len(epsilon), repetitions)
    count, devices = checks.whole_number("the number of fits", math.prod(grid)), jax.local_devices()
    fixed = {k: v for k, v in options.items() if isinstance(v, str | SGD)}
    varying = {k: v for k, v in options.items() if k not in fixed} | {"survival": problem.survival}
    fixed |= {"delta": 0.0} if is_pure else {}  # type: ignore[dict-item]
    shared = (key, problem.family, simulate, truths, varying)

    def arguments(n: int, numbers: np.ndarray) -> tuple:
        truth, budget, repetition = np.array(np.unravel_index(numbers % count, grid), np.int32)
        cells = (truth, budget, repetition, epsilon[budget], delta[budget])
        return shared, cells, (Mesh(devices, "fits"), n, (*fixed.items(),))

    size = None if chunk_size is None else checks.whole_number("chunk_size", chunk_size)
    calls = [(n, part) for n in lengths for part in parts(count, n * columns, size, devices)]
    settings = _settings_text(shared, fixed, epsilon, delta, grid, calls) if checkpoint else ""
    done = Checkpoint(checkpoint, settings)
    with (
        Progress("sweep", len(calls), progress) as bar,
        running(calls, arguments, columns, len(done.parts)) as (structure, results),
    ):
        bar.advance(len(done.parts))
        for leaves in results:
            done.add(leaves)
            bar.advance(1)

    kept = np.concatenate([part < count for _, part in calls])

    def arranged(*chunks: np.ndarray) -> np.ndarray:
        whole = np.concatenate(chunks)[kept].reshape(len(lengths), *grid, *chunks[0].shape[1:])
        return whole.swapaxes(0, 1) if np.ndim(rows) else whole[0]

    batch = jax.tree.unflatten(structure, map(arranged, *done.parts))
    indices, dtype = np.indices(np.shape(batch.status)), batch.budget.epsilon.dtype
    true = estimands(problem.family, simulate, truths)
    truth = {
        "params": {name: values[indices[0]].astype(dtype) for name, values in true.items()},
        "rows": np.array(lengths)[indices[1] * np.ndim(rows)],
    }
    return dataclasses.replace(batch, truth=truth)


def _settings_text(shared: tuple, fixed: dict, *grid: Any) -> str:
    """A text of all that decides a sweep's results. A user's function enters only by its name."""
    key, *rest = shared
    leaves, structure = jax.tree.flatten((jax.random.key_data(key), rest, grid))
    numbers = [np.asarray(leaf).tobytes().hex() for leaf in leaves]
    text = repr((structure, fixed, jax.__version__, jnp.zeros(()).dtype))
    return re.sub(r" at 0x\w+", "", text) + "/".join(numbers)
