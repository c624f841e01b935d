"""Integration for a multivariate Gaussian: importance sampling by randomised quasi-Monte Carlo.

The proposal follows the whitened data and not the untruncated model, so most points fall in the
survival set, however small its probability under the model.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxtrunc._core.whitening import principal_axes
from jaxtrunc.estimation.model.equations import Integrator, Points
from jaxtrunc.estimation.model.parameterization import GaussianParameterization
from jaxtrunc.families.survival import Survival, survives

# A batch has a few thousand points, in enough groups to estimate its own error. An evaluation has
# at most 2^22, whose Monte Carlo error is about the sampling error of that many rows [families].
_QMC_SHIFTS = 16
_QMC_POINTS = 512
_QMC_MOST_BATCHES = 512


def sobol_points(
    key: Array, parameterization: GaussianParameterization, survival: Survival
) -> Integrator:
    """An integrator on Sobol's sequence, of which each batch takes the next block."""
    return Integrator(
        jax.tree_util.Partial(_points, key, parameterization, survival), _QMC_MOST_BATCHES
    )


def _points(
    key: Array,
    parameterization: GaussianParameterization,
    survival: Survival,
    eta: Array,
    batch: Array,
    state: tuple,
) -> tuple[Points, tuple]:
    whitening, family = parameterization.whitening, parameterization.family
    d, dtype = whitening.center.size, whitening.center.dtype
    first, offsets = _sobol(d)
    lap, block = jnp.divmod(batch, _QMC_MOST_BATCHES)
    shifts = jax.random.bits(jax.random.fold_in(key, lap), (_QMC_SHIFTS, 1, d), jnp.uint32)
    words = first ^ jnp.asarray(offsets)[block] ^ shifts
    normal = ndtri(((words >> 9).astype(dtype) + 0.5) * 2.0**-23)
    # Widen the proposal along axes where the model is wider than the data: the data was truncated
    # there, and has a long tail.
    precision = parameterization.precision(eta)
    values, axes = principal_axes(precision)
    z = normal * (jnp.clip(values, 0.04, 1) ** (-1 / 3) * (1 + 0.5 / (d + 1))) @ axes.T
    log_mass = jnp.sum(normal**2 - (z @ precision) * z, axis=-1) / 2
    if 1 in family.orders:
        log_mass += z @ eta[:d]
    rows = whitening.center + (z if whitening.factor is None else z @ whitening.factor.T)
    kept = jnp.vectorize(functools.partial(survives, family, survival), signature="(d)->()")
    return Points(z, jnp.exp(log_mass), kept(rows)), state


@functools.cache
def _sobol(d: int) -> tuple[np.ndarray, np.ndarray]:
    """The sequence's first block as 32-bit fractions, and the XOR mask that gives each block."""
    from scipy.stats import qmc  # It is slow to import.

    def points(skip: int, count: int) -> np.ndarray:
        sequence = qmc.Sobol(d, scramble=False, bits=30)
        sequence = sequence.fast_forward(skip) if skip else sequence
        return (sequence.random(count) * 2**32).astype(np.uint32)

    offsets = points(0, 1)
    while len(offsets) < _QMC_MOST_BATCHES:
        offsets = np.concatenate([offsets, offsets ^ points(len(offsets) * _QMC_POINTS, 1)])
    return points(0, _QMC_POINTS), offsets
