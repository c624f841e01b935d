"""Update the whitening from the estimates, within the limits that noise and locating set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.tracing import select
from jaxtrunc._core.whitening import Whitening, principal_axes
from jaxtrunc.estimation.radial.shrinkage import DOMINANT_NOISE, denoised_eigenvalues
from jaxtrunc.methods.full_batch.averaging import Estimate, no_estimate
from jaxtrunc.methods.full_batch.measurement import Measurement


class Position(NamedTuple):
    """A whitening, and the estimates in its coordinates."""

    whitening: Whitening
    estimates: dict[int, Estimate]  # By order: 1 is the mean, 2 the covariance.
    spread: Array  # The expected root mean square of a whitened coordinate.
    # A finer guess, in units of `spread`. It is below one if long-tailed columns were widened.
    scale: Array
    settled: Array  # Whether another early step would add little.


def rewhiten(
    position: Position,
    measurement: Measurement,
    least_scale: Array,
    *,
    # Settling needs the centre's squared error below this fraction of the variance [tuning].
    settled_offset: float = 0.03,
    # After a mean squared shift this large, a second moment reflects the offset, not the shape.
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
        # After a short shift, the norm histogram gave the data's own scale, or ran out of bins.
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
    # One step shrinks a variance to no less than this fraction, which float32 can still resolve.
    least_eigenvalue: float = 1e-4,
    # The whitening has settled once its eigenvalues are in this range [tuning].
    settled_variances: tuple[float, float] = (0.35, 2.5),
    # One narrow direction matters less among many, so that lower bound may fall to this / sqrt(d).
    narrow_among_many: float = 1.5,
    # Whether to enforce `least_scale`. Without it, clipping would shrink a sparse column at every
    # step, until its rare values were outliers.
    widens: bool = True,
    dominant_noise: float = DOMINANT_NOISE,
) -> tuple[Whitening, dict[int, Estimate], Array, Array]:
    """The new whitening, the estimates and the scale in it, and whether it has settled."""
    assert whitening.whitener is not None
    covariance = estimates[2]
    shortfall = jnp.sqrt(
        jnp.maximum(1 - (whitening.scales(covariance.value) / least_scale) ** 2, 0)
    )
    widening = whitening.whitener * jnp.where(least_scale > 0, shortfall * least_scale, 0)
    values, axes = principal_axes((covariance.value + widens * widening @ widening.T) / level)

    noise = covariance.noise.noise_norm(2, values.size) / level
    noise_dominated = noise > dominant_noise
    denoised = denoised_eigenvalues(values, noise)
    # The eigenvectors overfit the noise, so the eigenvalues are overdispersed.
    spurious, values = level * (values - denoised), jnp.where(noise_dominated, denoised, values)
    # An eigenvalue below the noise level is not yet taken to be small.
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
        (noise_dominated | (denoised[0] > narrowest))
        & (values[-1] < settled_variances[1] + noise_dominated * noise),
    )
