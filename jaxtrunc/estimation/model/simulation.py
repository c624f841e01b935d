"""Monte Carlo integration for any family: draws from the model, by its own sampler or by MCMC.

The draws ignore the survival set and are then dropped if they miss it, so the set may have any
shape, and a chain never has to cross a gap in it.
"""

import functools
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxtrunc._core.isolation import isolated
from jaxtrunc.estimation.model.equations import Integrator, Points
from jaxtrunc.estimation.model.parameterization import NaturalParameterization
from jaxtrunc.families import mcmc
from jaxtrunc.families.custom import Custom
from jaxtrunc.families.survival import Survival, features_of, survives

# A batch has a few thousand points, in enough groups to estimate its own error. An evaluation has
# at most 2^22, whose Monte Carlo error is the sampling error of that many rows [families].
_DRAW_GROUPS = 64
_DRAWS_IN_GROUP = 64
CHAINS = 256
_CHAIN_STEPS = 32
_MOST_POINTS = 2**22

_Walk = tuple[mcmc.Chains, Array]  # The chains, and the number of steps so far.


def independent_draws(
    key: Array, parameterization: NaturalParameterization, survival: Survival
) -> Integrator:
    """An integrator that draws independent batches from the family's sampler."""
    return Integrator(
        Partial(_draw, key, parameterization, survival),
        _MOST_POINTS // (_DRAW_GROUPS * _DRAWS_IN_GROUP),
    )


def all_states(parameterization: NaturalParameterization, survival: Survival) -> Integrator:
    """An exact integrator that enumerates every row that a discrete family allows."""
    return Integrator(Partial(_weighed_states, parameterization, survival), 1)


def markov_chains(
    key: Array, parameterization: NaturalParameterization, survival: Survival
) -> Integrator:
    """An MCMC integrator whose chains persist between parameters. Each chain is a group."""
    family = cast(Custom, parameterization.family)
    first, rest = jax.random.split(key)
    at_base = functools.partial(family.log_kernel, parameterization.base)
    walk = (
        family.start_chains(first, at_base, CHAINS, parameterization.base.dtype),
        jnp.int32(0),
    )
    points = Partial(_walk_on, rest, parameterization, survival)
    return Integrator(points, _MOST_POINTS // (CHAINS * _CHAIN_STEPS), walk, warm_up=2)


def _draw(
    key: Array,
    parameterization: NaturalParameterization,
    survival: Survival,
    eta: Array,
    batch: Array,
    state: tuple,
) -> tuple[Points, tuple]:
    family, theta = parameterization.family, parameterization.theta(eta)
    rows = family.sample(
        jax.random.fold_in(key, batch),
        family.project(theta),
        _DRAW_GROUPS * _DRAWS_IN_GROUP,
    )
    drawn = _as_points(parameterization, survival, rows.reshape(_DRAW_GROUPS, _DRAWS_IN_GROUP, -1))
    if survival is None and family.has_closed_form:
        mean = jax.grad(family.log_partition)(theta)
        drawn = drawn._replace(known_mean=parameterization.whitening.whiten(mean))
    if family.has_closed_form:  # Otherwise the solver already keeps to the constraint.
        drawn = drawn._replace(mass=drawn.mass * parameterization.is_valid(eta))
    return drawn, state


def _weighed_states(
    parameterization: NaturalParameterization,
    survival: Survival,
    eta: Array,
    batch: Array,
    state: tuple,
) -> tuple[Points, tuple]:
    family = cast(Custom, parameterization.family)
    rows = jnp.asarray(family.states, eta.dtype)
    log_kernels = jax.vmap(isolated(family.log_kernel), (None, 0))(
        parameterization.theta(eta), rows
    )
    points = _as_points(parameterization, survival, rows[None])
    return points._replace(mass=jax.nn.softmax(log_kernels)[None]), state


def _walk_on(
    key: Array,
    parameterization: NaturalParameterization,
    survival: Survival,
    eta: Array,
    batch: Array,
    walk: _Walk,
) -> tuple[Points, _Walk]:
    family = cast(Custom, parameterization.family)
    log_density = functools.partial(family.log_kernel, parameterization.theta(eta))

    def advance(chains: mcmc.Chains, turn: Array) -> tuple[mcmc.Chains, Array]:
        chains = family.step_chains(jax.random.fold_in(key, turn), log_density, chains, batch < 0)
        return chains, chains.rows

    chains, rows = lax.scan(advance, walk[0], walk[1] + jnp.arange(_CHAIN_STEPS, dtype=jnp.int32))
    return _as_points(parameterization, survival, rows.swapaxes(0, 1)), (
        chains,
        walk[1] + _CHAIN_STEPS,
    )


def _as_points(
    parameterization: NaturalParameterization, survival: Survival, rows: Array
) -> Points:
    family, shape, flat = parameterization.family, rows.shape[:2], rows.reshape(-1, rows.shape[-1])
    z = parameterization.whitening.whiten(features_of(family.features, family, None)(flat))
    kept = jax.vmap(functools.partial(survives, family, survival))(flat)
    return Points(z.reshape(*shape, -1), jnp.ones(shape, z.dtype), kept.reshape(shape))
