"""Arrays whose rows are sharded over devices, and row-wise work that keeps them there."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxtrunc._core.tracing import is_traced


def has_accelerator() -> bool:
    """Whether programs run on a GPU or TPU by default."""
    return jax.default_backend() != "cpu"


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def row_sharding(x: Any) -> tuple[Mesh | AbstractMesh, tuple[str, ...]] | None:
    """The mesh and the mesh axes over which the rows of `x` are sharded, or `None`."""
    sharding = (
        jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else getattr(x, "sharding", None)
    )
    if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1:
        return None
    rows, *columns = *sharding.spec, None
    if any(columns):
        raise ValueError("x must be sharded along its rows alone")
    return (sharding.mesh, (rows,) if isinstance(rows, str) else rows) if rows else None


def stays_on_device(tree: Any) -> bool:
    """Whether any array in `tree` is traced or sharded, and so must not be converted to NumPy."""
    return is_traced(tree) or any(map(row_sharding, jax.tree.leaves(tree)))


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """Turn off JAX's NaN and infinity checks, which would let a row's value raise an error."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def row_by_row(function: Callable[[Any, Any], Any], arrays: Any, on_device: bool = False) -> Any:
    """Apply `function(xp, arrays)`, which must treat each row by itself.

    `xp` is NumPy where possible, and otherwise `jax.numpy`. If any of the `arrays` is sharded, all
    are sharded alike, and each device processes its own rows.
    """
    if not (on_device or stays_on_device(arrays)):
        with np.errstate(all="ignore"):
            return function(np, jax.tree.map(np.asarray, arrays))
    with unchecked(), np.errstate(all="ignore"):
        sharding = next(filter(None, map(row_sharding, jax.tree.leaves(arrays))), None)
        if sharding is None:
            return function(jnp, arrays)
        mesh, spec = sharding[0], PartitionSpec(sharding[1])
        place: Any = jax.sharding.reshard if is_traced(arrays) else jax.device_put
        on_each = jax.shard_map(
            lambda own: function(jnp, own),
            mesh=mesh,
            in_specs=spec,
            out_specs=spec,
            check_vma=False,
        )
        return jax.jit(on_each)(place(arrays, NamedSharding(mesh, spec)))
