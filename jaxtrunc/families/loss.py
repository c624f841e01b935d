"""M-estimation: a model that is defined only by its loss."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.flatten_util import ravel_pytree

from jaxtrunc._core import checks
from jaxtrunc._core.purity import rehearsal, require_pure
from jaxtrunc._core.tracing import static
from jaxtrunc.families.base import Family

# With k parameters, every row of a block holds a Hessian of k^2 entries in memory.
MOST_PARAMETERS = 200


class RowLayout(NamedTuple):
    """How a row of the table is given to the loss: as a pytree of arrays."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    kinds: tuple[type | None, ...]  # `int` or `bool`, for an array that holds those.

    @property
    def widths(self) -> list[int]:
        """The number of columns that each array takes."""
        return [int(np.prod(shape)) for shape in self.shapes]

    def split(self, row: Array) -> Any:
        """The pytree of arrays for one flat `row`."""
        parts = zip(jnp.split(row, np.cumsum(self.widths)[:-1]), *self[1:], strict=True)
        arrays = [part.reshape(shape).astype(kind or row.dtype) for part, shape, kind in parts]
        return jax.tree.unflatten(self.structure, arrays)


class Loss(Family):
    """An M-estimator: the parameters that minimise the mean of `loss(params, row)` over the rows.

    You choose no clipping norm, learning rate or number of steps. The release's `params` and
    `stderr` have the structure of `initial`, and it has a `covariance`. A row gets no weight if it
    has a missing value, or where its loss or its gradient is not finite.

    Args:
        loss: A pure, jittable function that returns one number, and has a second derivative in
            `params`. It must capture nothing computed from the rows. `row` is one row of `x`, or of
            each array if `x` is a tuple or a dict. A data frame's row is a dict of floats. A fit
            is compiled once for each function object.
        initial: The public starting point: any pytree of up to 200 numbers, on any scales.

    Examples:
        >>> def squares(params, row):
        ...     dose, rate = row
        ...     return (rate - params["top"] * dose / (params["half"] + dose)) ** 2
        >>> dose = rng.uniform(0, 20, 20_000)
        >>> rate = 9 * dose / (3 + dose) + rng.normal(0, 0.5, dose.size)
        >>> curve = jt.Loss(squares, initial={"top": 1.0, "half": 1.0})
        >>> release = jt.fit(jt.secret_key(), curve, (dose, rate), epsilon=1.0, delta=1e-6)
        >>> {name: round(float(value)) for name, value in release.params.items()}
        {'half': 3, 'top': 9}
    """

    is_loss: ClassVar = True
    has_closed_form: ClassVar = False
    loss: Any
    initial: Any
    layout: RowLayout | None = static()

    def __init__(self, loss: Callable[[Any, Any], Array], initial: Any) -> None:
        initial = jax.tree.map(
            lambda leaf: checks.real_array("initial", leaf, ranks=(np.ndim(leaf),)), initial
        )
        count = sum(leaf.size for leaf in jax.tree.leaves(initial))
        if not 0 < count <= MOST_PARAMETERS:
            raise ValueError(f"initial must hold 1 to {MOST_PARAMETERS} numbers, not {count:,}")
        vars(self).update(loss=checks.function("loss", loss), initial=initial, layout=None)

    def for_rows(self, layout: RowLayout) -> "Loss":
        """The family for rows of that `layout`."""
        bound = copy.copy(self)
        vars(bound)["layout"] = layout
        return bound

    def rehearsed(self, is_double: bool) -> ClosedJaxpr:
        """The program of one row's loss and derivatives. Raises unless it is pure and row-wise."""
        assert self.layout is not None
        return _try_loss(sum(self.layout.widths), is_double, self)

    def starting_as(self, saved: "Loss") -> "Loss":
        """This loss with the initial values of `saved`. Raises unless names and shapes match."""
        own, given = (self.named(each.initial) for each in (self, saved))
        if [(n, v.shape) for n, v in own.items()] != [(n, v.shape) for n, v in given.items()]:
            raise ValueError("family must have the parameters that were saved")
        return Loss(self.loss, jax.tree.unflatten(jax.tree.structure(self.initial), given.values()))

    def of_row(self, flat: Array, row: Array) -> Array:
        """The loss at flat parameters and a flat row. It is NaN if the row has a missing value."""
        assert self.layout is not None
        params, given = self.unflattened(flat), self.layout.split(row)
        value = checks.result_of("loss", self.loss, (), params, given)
        if not jnp.issubdtype(value.dtype, jnp.floating):
            raise TypeError(f"loss must return a float, not {value.dtype}")
        return value.astype(flat.dtype) + jnp.where(jnp.all(jnp.isfinite(row)), 0, jnp.nan)

    def flat_initial(self, dtype: Any) -> Array:
        """`initial`, as one flat vector."""
        return ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self.initial))[0]

    def unflattened(self, flat: Array) -> Any:
        """A flat vector, as a pytree with the structure of `initial`."""
        leaves, structure = jax.tree.flatten(self.initial)
        parts = jnp.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
        shaped = (part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True))
        return jax.tree.unflatten(structure, shaped)

    def named(self, params: Any) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for path, leaf in jax.tree.leaves_with_path(params):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
            while name in found:
                name += "'"
            found[name] = leaf
        return found

    def parameter_count(self, columns: int) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.initial))

    def statistic_size(self, columns: int) -> int:
        return self.parameter_count(columns) * (self.parameter_count(columns) + 1)

    def shapes(self, columns: int) -> dict[str, tuple[int, ...]]:
        return {name: leaf.shape for name, leaf in self.named(self.initial).items()}


@rehearsal
def _try_loss(row: Array, family: Loss) -> None:
    """Check the loss and its first two derivatives, since a custom one may run other code."""

    def with_derivatives(flat: Array, row: Array) -> tuple:
        both = jax.value_and_grad(lambda at: family.of_row(at, row))
        return family.of_row(flat, row), both(flat), jax.jvp(both, (flat,), (flat,))

    require_pure("loss", with_derivatives, family.flat_initial(row.dtype), row)
