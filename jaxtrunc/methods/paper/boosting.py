"""High-probability boosting: run an estimator on disjoint chunks, and keep the most central run."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core import checks
from jaxtrunc._core.precision import in_precision, needs_double, with_precision
from jaxtrunc.privacy.binding import bound
from jaxtrunc.privacy.input import table
from jaxtrunc.privacy.partition import on_disjoint_chunks

T = TypeVar("T")


def boost(
    key: Array,
    estimator: Callable[[Array, Array], T],
    x: Any,
    *,
    chunks: int,
    point: Callable[[T], Any] | None = None,
) -> T:
    """Run `estimator(key, rows)` on disjoint chunks of `x`, and return its most central result.

    Each row is in one chunk, so this costs what one run does (parallel composition). The result is
    the run with the smallest ball around it that holds more than half of the runs. If more than
    half are within `alpha` of the truth, it is within `3 alpha`. A run with a NaN counts as
    infinitely far away, and is returned only if at least half of the runs have one.

    Args:
        key: A secret key.
        estimator: A private function that works under `vmap`, and returns a pytree.
        x: The rows.
        chunks: The number of runs. The chance of failure falls exponentially with it.
        point: A function that picks from a result the arrays between which distances are taken.
            By default they are its `params`, else its `theta`, else the whole result.

    Returns:
        The result of one run.

    Examples:
        >>> def estimator(key, rows):
        ...     near = {"center": 0, "radius": 9, "epsilon": 1.0, "delta": 1e-6}
        ...     return jt.stages.warm_start(key, jt.GaussianMean(), rows, **near)
        >>> jt.stages.boost(jt.secret_key(), estimator, z, chunks=3).theta.round().tolist()
        [3.0, 3.0]
    """
    x = table.as_table(x)
    checks.one_key(key)
    chunks = checks.whole_number("chunks", chunks, most=1024)
    # Or the chunks without a changed row would repeat their noise, and so show where it is.
    key = bound(key, x, "boost", estimator, chunks, point)

    def compute(dtype: Any, key: Array, x: Any) -> T:
        rows = jnp.asarray(in_precision(x, dtype))
        return central_result(on_disjoint_chunks(key, estimator, rows, chunks), point)

    return with_precision(compute, wants_double=needs_double(x), inputs=(key, x))


def central_result(results: T, point: Callable[[T], Any] | None = None) -> T:
    """The one of the stacked `results` that is nearest to a majority."""
    leaves = jax.tree.leaves(jax.vmap(point or _estimate_in)(results))
    best = most_central(jnp.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves]))
    return jax.tree.map(lambda leaf: leaf[best], results)


def most_central(points: Array) -> Array:
    """The index of the point with the smallest ball around it that holds a majority."""
    distances = jnp.linalg.norm(points[:, None] - points, axis=-1)
    ranked = jnp.sort(jnp.where(jnp.isnan(distances), jnp.inf, distances), axis=1)
    reach = ranked[:, len(points) // 2]
    # If no majority is finite, return a run that failed.
    return jnp.where(jnp.isfinite(jnp.min(reach)), jnp.argmin(reach), jnp.argmax(ranked[:, 0]))


def _estimate_in(result: Any) -> Any:
    return getattr(result, "params", getattr(result, "theta", result))
