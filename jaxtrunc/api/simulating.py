"""The simulated tables of a sweep, and the true parameters that they are drawn from."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jaxtrunc._core import checks
from jaxtrunc.families.base import Family, Params
from jaxtrunc.families.gaussian import standard_normal
from jaxtrunc.families.response import regression_of
from jaxtrunc.privacy.input import table

Simulator = Callable[[Array, Params, int], Any]


@jax.default_matmul_precision("highest")
def simulated(
    family: Any, simulate: Simulator | None, key: Array, params: Params, rows: int
) -> Any:
    """Draw one table. A regression's ends with its response. A loss's is as `simulate` gave it."""
    if simulate is not None and family.is_loss:
        return simulate(key, params, rows)
    if simulate is not None:
        drawn = simulate(key, params, rows)
        drawn = jnp.asarray(table.as_table(drawn, True) if family.has_response else drawn)
        if drawn.shape[:1] != (rows,):
            raise ValueError(f"simulate must return {rows:,} rows, not the shape {drawn.shape}")
        return drawn[:, None] if drawn.ndim == 1 else drawn
    if family.has_response:
        for_x, for_y = jax.random.split(key)
        x = standard_normal(for_x, rows, params["coef"].size, params["coef"].dtype)
        predictor = params["intercept"] + x @ params["coef"]
        return jnp.column_stack([x, regression_of(family).draw_response(for_y, predictor, params)])
    if family.is_descriptive and not family.has_levels:
        noise = standard_normal(key, rows, params["mean"].size, params["mean"].dtype)
        return params["mean"] + params.get("sd", 1) * noise
    return family.sample_at(key, params, rows)


def stacked_truths(family: Family, simulate: Simulator | None, params: Any) -> tuple[Any, int]:
    """The true parameters, stacked along a first axis, and the number of columns in a table."""
    if family.is_loss:
        return _truths_of_a_loss(family, simulate, params)
    truths = [params] if isinstance(params, Mapping) else list(params)
    if not truths or not all(isinstance(truth, Mapping) for truth in truths):
        raise TypeError("params must be a dict like release.params, or a list of such dicts")
    try:
        stacked = {
            name: np.stack([checks.real_array(name, t[name], ranks=(0, 1, 2)) for t in truths])
            for name in truths[0]
        }
        first = {name: jnp.asarray(values[0]) for name, values in stacked.items()}
        two = jax.eval_shape(lambda: simulated(family, simulate, jax.random.key(0), first, 2))
    except (KeyError, IndexError, ValueError) as error:
        name = type(family).__name__
        raise ValueError(f"params must be like those of a release of {name}: {error}") from error
    return stacked, two.shape[-1]


def _truths_of_a_loss(family: Any, simulate: Simulator | None, params: Any) -> tuple[Any, int]:
    if simulate is None:
        raise TypeError("simulate must be given for a Loss, which cannot draw rows")

    def as_arrays(truth: Any) -> Any:
        """One truth with lists made arrays. A dict may have extra entries for `simulate`."""
        layout = family.initial
        if isinstance(layout, dict) and isinstance(truth, Mapping):
            layout, truth = dict.fromkeys(truth, 0) | layout, dict(truth)
        arrays = jax.tree.map(lambda _, given: np.asarray(given, float), layout, truth)
        found = family.named(arrays)
        if any(found[n].shape != own.shape for n, own in family.named(family.initial).items()):
            raise ValueError("their shapes differ")
        return arrays

    try:
        try:
            truths = [as_arrays(params)]
        except (TypeError, ValueError):
            truths = [as_arrays(truth) for truth in params]
        stacked = jax.tree.map(lambda *each: np.stack(each), truths[0], *truths[1:])
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError("params must be laid out as initial is, or be a list of such") from error
    parts = jax.tree.leaves(jax.eval_shape(lambda t: simulate(jax.random.key(0), t, 2), truths[0]))
    if any(part.shape[:1] != (2,) for part in parts):
        raise ValueError("simulate must return as many rows as it is asked for")
    return stacked, sum(part.size for part in parts) // 2


def estimands(family: Any, simulate: Simulator | None, truths: Any) -> dict[str, np.ndarray]:
    """The true values of what a release estimates, by name, with a `Summary`'s quantiles."""
    if family.is_loss:
        return {name: family.named(truths)[name] for name in family.named(family.initial)}
    if simulate is None and "quantiles" in family.ranks:
        z = ndtri(family.quantiles)[:, None]
        sd = np.broadcast_to(truths.get("sd", 1), truths["mean"].shape)
        truths = {"quantiles": truths["mean"][:, None] + sd[:, None] * z} | truths
    return {name: truths[name] for name in sorted(truths) if name in family.ranks}
