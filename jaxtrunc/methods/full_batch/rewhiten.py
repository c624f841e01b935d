"""Move the whitening to the estimates, projected onto what the noise and locating allow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.tracing import select
from jaxtrunc._core.whitening import Whitening
from jaxtrunc.estimation.radial.shrinkage import DOMINANT_NOISE, denoised_eigenvalues
from jaxtrunc.methods.full_batch.averaging import Estimate, no_estimate
from jaxtrunc.methods.full_batch.measurement import Measurement


class Position(NamedTuple):
    """A whitening, and the estimates in its coordinates."""

    whitening: Whitening
    estimates: dict[int, Estimate]  # By order: 1 is the mean, 2 the covariance.
    spread: Array  # The expected size of a coordinate.
    scale: Array  # A finer guess, in that unit. It is below one where long columns have more room.
    settled: Array  # Whether another early step would add little.


def rewhiten(
    position: Position,
    measurement: Measurement,
    least_scale: Array,
    *,
    # It has settled once the squared offset is below this part of the variance [tuning].
    settled_offset: float = 0.03,
    # After a squared shift of this much, a second moment shows the way to the data, not its shape.
    far_shift: float = 2.0,
) -> Position:
    """Centre and whiten on the estimates, with no column narrower than `least_scale`."""
    whitening, estimates = position.whitening, dict(position.estimates)
    shift = jnp.zeros_like(whitening.center)
    if 1 in estimates:
        shift = estimates[1].value
        whitening = whitening.shifted(shift)
        estimates[1] = estimates[1]._replace(value=jnp.zeros_like(shift))

    if 2 in estimates:
        level = measurement.moments[2].scale ** 2
        far = jnp.mean(shift**2) > jnp.maximum(far_shift, 0.3 * measurement.scale**2)
        unchanged = estimates | {2: no_estimate(jnp.eye(shift.size, dtype=shift.dtype))}
        whitening, estimates, scale, settled = select(
            far,
            (whitening, unchanged, jnp.ones_like(level), jnp.zeros((), bool)),
            _whiten(whitening, estimates, level, least_scale),
        )
        variance = jnp.ones_like(level)
    else:
        # Unless the step was long, the histogram saw the data's own scale, or ran out of bins.
        seen = measurement.scale**2
        variance = jnp.where(jnp.mean(shift**2) > 0.1 * seen, 1, seen)
        scale, settled = jnp.ones_like(seen), measurement.tails.scale > 0.3

    offset = jnp.zeros_like(variance)
    if 1 in estimates:
        offset = estimates[1].noise.shape + estimates[1].bias ** 2 / shift.size
        settled &= offset < settled_offset * variance
    return Position(whitening, estimates, jnp.sqrt(variance + offset), scale, settled)


def _whiten(
    whitening: Whitening,
    estimates: dict[int, Estimate],
    level: Array,
    least_scale: Array,
    *,
    # One step shrinks no variance by more than this, which float32 eigenvalues can still resolve.
    least_eigenvalue: float = 1e-4,
    # It has settled once its variances are in this range [tuning].
    settled_variances: tuple[float, float] = (0.35, 2.5),
    # One narrow direction matters less among many: it may be down to this over their number's root.
    narrow_among_many: float = 1.5,
    # Tight weights would shrink a sparse column at every step, until its values were outliers.
    widens: bool = True,
    dominant_noise: float = DOMINANT_NOISE,
) -> tuple[Whitening, dict[int, Estimate], Array, Array]:
    assert whitening.whitener is not None
    covariance = estimates[2]
    shortfall = jnp.sqrt(
        jnp.maximum(1 - (whitening.scales(covariance.value) / least_scale) ** 2, 0)
    )
    widening = whitening.whitener * jnp.where(least_scale > 0, shortfall * least_scale, 0)
    values, axes = jnp.linalg.eigh((covariance.value + widens * widening @ widening.T) / level)

    noise = covariance.noise.noise_norm(2, values.size) / level
    drowned = noise > dominant_noise
    denoised = denoised_eigenvalues(values, noise)
    # The axes follow the noise, so the variances along them seem more spread than they are.
    spurious, values = level * (values - denoised), jnp.where(drowned, denoised, values)
    # What the noise hides is not yet taken to be small.
    floor = jnp.maximum(noise / 2, least_eigenvalue)
    variances = level * (jnp.maximum(values, 0) + floor) / (1 + floor)
    turn = axes / jnp.sqrt(variances)
    estimates = estimates | {2: covariance._replace(value=turn.T @ covariance.value @ turn)}
    narrowest = jnp.clip(floor, narrow_among_many / values.size**0.5, settled_variances[0])
    gain = jnp.mean(1 / variances)
    mean_square = jnp.mean(jnp.diag(estimates[2].value) - spurious / variances)
    return (
        whitening.stretched(axes, jnp.sqrt(variances)),
        {order: estimate.times(gain ** (order / 2)) for order, estimate in estimates.items()},
        jnp.sqrt(jnp.clip(mean_square, 0.25, 2)),
        (drowned | (denoised[0] > narrowest))
        & (values[-1] < settled_variances[1] + drowned * noise),
    )
