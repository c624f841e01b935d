"""What is said of any table with no model: summaries of numbers, and shares of labels."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core import checks
from jaxtrunc._core.labels import checked_levels
from jaxtrunc._core.tracing import is_traced, static
from jaxtrunc.families.base import Family, Params, at_least_tiny

_MOST_QUANTILES = 99


class Summary(Family):
    """Each column by itself, from its own present cells, with no bounds and no model.

    It estimates `mean`, `sd` and the share `missing`, each of shape `(d,)`, and `quantiles` of
    shape `(len(quantiles), d)`. `release.histogram` has the distribution that they come from. It
    takes `delta=0`. A column that shows nothing has NaN and a `column_status`; the others stand.

    Args:
        sd: Whether to estimate the standard deviations. With neither those nor quantiles, the
            means are more accurate.
        quantiles: Probabilities between 0 and 1, such as `(0.25, 0.5, 0.75)`.

    Examples:
        >>> found = jt.fit(jt.secret_key(), jt.Summary(quantiles=[0.5]), x, epsilon=1.0, delta=0)
        >>> found.params["quantiles"].round().tolist()
        [[40.0, 170.0]]
    """

    links: ClassVar = {"sd": "positive", "missing": "unit"}
    is_descriptive: ClassVar = True
    rows_are_features: ClassVar = True
    sd: bool = static()
    quantiles: tuple[float, ...] = static()

    def __init__(self, sd: bool = True, quantiles: Iterable[float] = ()) -> None:
        if not isinstance(sd, bool | np.bool_):
            raise TypeError("sd must be True or False")
        asked = checks.real_array("quantiles", quantiles, ranks=(0, 1)).reshape(-1)
        if is_traced(asked) or asked.size > _MOST_QUANTILES or np.any((asked <= 0) | (asked >= 1)):
            raise ValueError(f"quantiles must be at most {_MOST_QUANTILES} numbers between 0 and 1")
        vars(self).update(sd=bool(sd), quantiles=tuple(asked.tolist()))

    @property
    def ranks(self) -> dict[str, int]:  # type: ignore[override]
        return {name: len(shape) for name, shape in self.shapes(1).items()}

    @property
    def means_only(self) -> bool:
        """Whether nothing else is asked."""
        return not self.sd and not self.quantiles

    def shapes(self, columns: int) -> dict[str, tuple[int, ...]]:
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(
            ["mean", "missing"] + ["sd"] * self.sd, (columns,)
        )
        return shapes | ({"quantiles": (len(self.quantiles), columns)} if self.quantiles else {})

    def sample_at(self, key: Array, params: Params, n: int) -> Array:
        self._lacks("model to draw from")


class Categorical(Family):
    """One column of labels. Estimates `p`, their shares, in the order of `release.levels`.

    Labels are compared as text, up to 200 characters. `sample` and `log_prob` use their places.

    Args:
        levels: The labels, if they are public. Any other then counts as missing, and `delta` may be
            zero. An array of whole numbers holds places among levels that are words, also under
            `jit`. By default the common labels are found privately, and a last level `None` pools
            the rest.

    Examples:
        >>> labels = rng.choice(["north", "south"], 20_000, p=[0.7, 0.3])
        >>> found = jt.fit(jt.secret_key(), jt.Categorical(), labels, epsilon=1.0, delta=1e-6)
        >>> found.levels, found.params["p"].round(1).tolist()
        (('north', 'south', None), [0.7, 0.3, 0.0])
    """

    ranks: ClassVar = {"p": 1}
    links: ClassVar = {"p": "unit"}
    is_descriptive: ClassVar = True
    has_levels: ClassVar = True
    levels: tuple[Any, ...] | None = static()

    def __init__(self, levels: Iterable[Any] | None = None) -> None:
        vars(self)["levels"] = None if levels is None else checked_levels("levels", levels)

    def with_levels(self, levels: Sequence[Any]) -> "Categorical":
        """The same family, with the levels that were found."""
        found = copy.copy(self)
        vars(found)["levels"] = tuple(levels)
        return found

    def for_columns(self, columns: int) -> Family:
        if columns != 1:
            raise ValueError(f"x must have one column for Categorical, not {columns}")
        return self

    def shapes(self, columns: int) -> dict[str, tuple[int, ...]]:
        return {"p": (self.statistic_size(columns) + 1,)}

    def statistic_size(self, columns: int) -> int:
        if self.levels is None:
            raise ValueError("levels must be listed here")
        return len(self.levels) - 1

    def sufficient_statistic(self, row: Array) -> Array:
        """Flags for all the levels but the last."""
        return (row[0] == jnp.arange(self.statistic_size(1))).astype(row.dtype)

    def in_support(self, row: Array) -> Array:
        return jnp.any(row[0] == jnp.arange(self.statistic_size(1) + 1))

    def log_partition(self, theta: Array) -> Array:
        return jax.nn.logsumexp(jnp.pad(theta, (0, 1)))

    def moment_match(self, tau: Array) -> Array:
        return self.from_params({"p": jnp.append(tau, 1 - jnp.sum(tau))})

    def project(self, theta: Array) -> Array:
        return theta

    def sample(self, key: Array, theta: Array, n: int) -> Array:
        p = self.to_params(theta)["p"]
        return jax.random.choice(key, p.size, (n, 1), p=p).astype(theta.dtype)

    def to_params(self, theta: Array) -> Params:
        return {"p": jax.nn.softmax(jnp.pad(theta, (0, 1)))}

    def from_params(self, params: Params) -> Array:
        logs = jnp.log(at_least_tiny(params["p"]))
        return logs[:-1] - logs[-1]
