"""A family made from a user's sufficient statistic."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core import checks
from jaxtrunc._core.isolation import isolated
from jaxtrunc._core.purity import require_pure
from jaxtrunc._core.tracing import is_traced, static
from jaxtrunc.families import discrete, mcmc
from jaxtrunc.families.base import Family, Params

# As many chains as a fit runs. tests/methods/full_batch/test_custom.py checks these draws.
_FEWEST_CHAINS, _SAMPLING_STEPS = 256, 400


class Custom(Family):
    """The exponential family with density proportional to `h(x) exp(theta . T(x))`.

    It estimates `theta`. The functions must be pure and jittable, and capture nothing computed from
    the rows. A fit is compiled once for each set of function objects.

    Args:
        sufficient_statistic: `T(row)`, a vector as long as `theta`. It must be minimal: no linear
            combination of its entries may be constant.
        initial_theta: Any `theta` at which the density can be normalised.
        log_base_measure: `log h(row)`; zero by default.
        in_support: Whether a row is possible; by default every finite row is.
        project: The Euclidean projection onto a convex set that `theta` must stay in, or a set
            such as `Box(high=0) & Ball(0, 5)`.
        sample: `sample(key, theta, n)`, which returns `n` independent rows. Without it, rows are
            drawn by Hamiltonian Monte Carlo, which needs continuous rows and a differentiable `T`.
        moment_match: `moment_match(tau)`, the `theta` with `E[T(x)] = tau`. With this and `sample`,
            the family can be fitted by `Published`.
        values: For discrete rows, the values that each coordinate can take. The model's
            expectations are then exact sums up to 4,096 states, and use Gibbs sampling beyond.
    """

    ranks: ClassVar = {"theta": 1}
    has_closed_form: ClassVar = False
    initial_theta: Any
    functions: dict[str, Any]
    columns: int | None = static()
    values: tuple[float, ...] | None = static()

    def __init__(
        self,
        sufficient_statistic: Callable[[Array], Array],
        *,
        initial_theta: Any,
        log_base_measure: Callable[[Array], Array] | None = None,
        in_support: Callable[[Array], Array] | None = None,
        project: Any = None,
        sample: Callable[[Array, Array, int], Array] | None = None,
        moment_match: Callable[[Array], Array] | None = None,
        values: Any = None,
    ) -> None:
        optional = {
            "log_base_measure": log_base_measure,
            "in_support": in_support,
            "project": None if project is None else checks.projection(project),
            "sample": sample,
            "moment_match": moment_match,
        }
        given = {name: function for name, function in optional.items() if function is not None}
        given["sufficient_statistic"] = sufficient_statistic
        theta = checks.real_array("initial_theta", initial_theta, ranks=(0, 1)).reshape(-1)
        if theta.size == 0:
            raise ValueError("initial_theta must have at least one entry")
        if values is not None:
            listed = checks.real_array("values", values, ranks=(1,))
            if (
                is_traced(listed)
                or not 2 <= len(set(listed)) == len(listed) <= discrete.MOST_STATES
            ):
                raise ValueError(
                    f"values must list from 2 to {discrete.MOST_STATES:,} numbers, none twice"
                )
            values = tuple(listed.tolist())
        functions = {name: checks.function(name, function) for name, function in given.items()}
        vars(self).update(initial_theta=theta, functions=functions, columns=None, values=values)

    @property
    def has_sampler(self) -> bool:
        return "sample" in self.functions or self.states is not None

    @property
    def matches_moments(self) -> bool:
        return "moment_match" in self.functions

    @property
    def states(self) -> np.ndarray | None:
        """Every possible row, if they are few enough to sum over."""
        return (
            discrete.all_states(self.values, self.columns) if self.values and self.columns else None
        )

    @property
    def is_constrained(self) -> bool:
        return "project" in self.functions

    def statistic_size(self, columns: int) -> int:
        return self.initial_theta.size

    def shapes(self, columns: int) -> dict[str, tuple[int, ...]]:
        return {"theta": self.initial_theta.shape}

    def arguments(self) -> dict[str, Any]:
        return {"initial_theta": self.initial_theta, "columns": self.columns}

    def for_columns(self, columns: int) -> Family:
        bound = copy.copy(self)
        vars(bound)["columns"] = columns
        return bound

    def try_out(self, row: Array) -> None:
        require_pure("log_base_measure", self.log_base_measure, row)
        super().try_out(row)
        # The others see no real row, so they may loop until they converge or accept.
        theta = self.project(jnp.asarray(self.initial_theta, row.dtype))
        if self.matches_moments:
            self.moment_match(theta)
        if "sample" in self.functions:
            self.sample(jax.random.key(0), theta, _FEWEST_CHAINS)
        elif self.values is None:  # Hamiltonian Monte Carlo takes this gradient.
            jax.grad(self.log_kernel, 1)(theta, row)

    def sufficient_statistic(self, row: Array) -> Array:
        return self._call("sufficient_statistic", self.initial_theta.shape, row).astype(row.dtype)

    def log_base_measure(self, row: Array) -> Array:
        if "log_base_measure" not in self.functions:
            return super().log_base_measure(row)
        return self._call("log_base_measure", (), row).astype(row.dtype)

    def in_support(self, row: Array) -> Array:
        possible = super().in_support(row) & (self.log_base_measure(row) > -jnp.inf)
        if self.values is not None:
            possible &= jnp.all(
                jnp.any(row[:, None] == jnp.asarray(self.values, row.dtype), axis=1)
            )
        if "in_support" not in self.functions:
            return possible
        return possible & self._call("in_support", (), row).astype(bool)

    def moment_match(self, tau: Array) -> Array:
        if not self.matches_moments:
            return super().moment_match(tau)
        return self._call("moment_match", tau.shape, tau).astype(tau.dtype)

    def project(self, theta: Array) -> Array:
        if not self.is_constrained:
            return theta
        return self._call("project", theta.shape, theta).astype(theta.dtype)

    def sample(self, key: Array, theta: Array, n: int) -> Array:
        if self.columns is None:
            raise ValueError("the number of columns is unknown: use release.family, or for_columns")
        if "sample" in self.functions:
            return self._call("sample", (n, self.columns), key, theta, n).astype(theta.dtype)
        log_density = jax.tree_util.Partial(self.log_kernel, theta)
        if self.states is not None:
            states = jnp.asarray(self.states, theta.dtype)
            return jax.random.choice(
                key, states, (n,), p=jax.nn.softmax(jax.vmap(isolated(log_density))(states))
            )
        first, rest = jax.random.split(key)
        chains = lax.fori_loop(
            0,
            _SAMPLING_STEPS,
            lambda turn, chains: self.step_chains(
                jax.random.fold_in(rest, turn), log_density, chains, turn < _SAMPLING_STEPS - 50
            ),
            self.start_chains(first, log_density, max(n, _FEWEST_CHAINS), theta.dtype),
        )
        return chains.rows[:n]

    def start_chains(
        self, key: Array, log_density: mcmc.LogDensity, count: int, dtype: Any
    ) -> mcmc.Chains:
        """Initialise `count` Markov chains, for a family with no sampler."""
        assert self.columns is not None
        if self.values is None:
            return mcmc.init(key, log_density, count, self.columns, dtype)
        return discrete.init(key, jnp.asarray(self.values, dtype), count, self.columns)

    def step_chains(
        self, key: Array, log_density: mcmc.LogDensity, chains: mcmc.Chains, tune: Array | bool
    ) -> mcmc.Chains:
        """One transition of every chain: Hamiltonian Monte Carlo, or a Gibbs sweep if discrete."""
        if self.values is None:
            return mcmc.step(key, log_density, chains, tune)
        return discrete.sweep(key, log_density, chains, jnp.asarray(self.values, chains.rows.dtype))

    def log_kernel(self, theta: Array, row: Array) -> Array:
        """The log density up to a constant, and minus infinity outside the support."""
        kernel = theta @ self.sufficient_statistic(row) + self.log_base_measure(row)
        return jnp.where(self.in_support(row) & jnp.isfinite(kernel), kernel, -jnp.inf)

    def first_guess(self, center: Array, variances: Array) -> Array:
        return self.project(jnp.asarray(self.initial_theta, center.dtype))

    def to_params(self, theta: Array) -> Params:
        return {"theta": theta}

    def from_params(self, params: Params) -> Array:
        return params["theta"]

    def _call(self, name: str, shape: tuple[int, ...], *arguments: Any) -> Array:
        return checks.result_of(name, self.functions[name], shape, *arguments)
