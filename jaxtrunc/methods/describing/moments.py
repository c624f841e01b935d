"""Each column's mean and standard deviation, clipped where its histogram says is best."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc.methods.describing import sums, tuning
from jaxtrunc.methods.describing.search import Columns
from jaxtrunc.methods.locating.tuning import FEWEST_ALIKE
from jaxtrunc.privacy.accounting.account import Account
from jaxtrunc.privacy.rows.base import Rows


class Moment(NamedTuple):
    """For each column, in the units of its profile."""

    value: Array
    noise: Array
    lost: Array  # What clipping is thought to have cut.

    @property
    def error(self) -> Array:
        """From both."""
        return jnp.hypot(self.noise, self.lost)


def offsets(table: Array, center: Array, unit: Array) -> Array:
    """Of the cells, and NaN for those that are not finite."""
    return jnp.where(jnp.isfinite(table), (table - center) / unit, jnp.nan)


def measure_means(
    account: Account, rows: Rows, columns: Columns, share: Array
) -> tuple[Moment, Account]:
    """As offsets from the means of the profiles."""
    profile, cells = columns.profile, columns.present(rows.count)
    center, unit, (first, last) = profile.mean(), profile.unit(), profile.hull()
    is_wide = account.norm == 2 and rows.width >= tuning.WIDE
    cost = sums.noise_in_ranges(account, rows.width, share, cells)
    above, lost_above = profile.best_limit(center, 1, 1, cost, (center - first) / unit)
    below, lost_below = profile.best_limit(center, -1, 1, cost, above)
    # Other values beside a single one are taken to be like a flag's.
    above, below = (jnp.where(first < last, each, 1) for each in (above, below))
    scale = jnp.where(first < last, jnp.sqrt(profile.moment(center, 2)), 1)
    if is_wide:  # Whole rows are limited, so a cell can go far at little cost.
        scale = _shaped(columns, scale)
        above = below = jnp.maximum(jnp.maximum(above, below), tuning.FAR_CELL * scale)
        lost_above = lost_below = 0 * scale
    boxed = sums.Boxed(
        lambda table: offsets(table, center, unit), -below, above, _if_found(columns, scale)
    )
    measure = sums.mean_in_ball if is_wide else sums.mean_in_box
    (value, noise), account = measure(account, rows, boxed, cells, share)
    value += tuning.RESTORED * (lost_above - lost_below)
    return Moment(value, noise, jnp.maximum(lost_above, lost_below)), account


def measure_variances(
    account: Account, rows: Rows, columns: Columns, center: Array, share: Array
) -> tuple[Moment, Account]:
    """About the means that were measured."""
    profile, cells = columns.profile, columns.present(rows.count)
    unit, rough, (first, last) = profile.unit(), profile.moment(center, 2), profile.hull()
    cost = sums.noise_in_ranges(account, rows.width, share, cells)
    reach, lost = profile.best_limit(center, 0, 2, cost, 0 * cost)
    top, scale = (jnp.where(first < last, each, 1) for each in (reach**2, rough))
    guess = jnp.clip(rough - lost, 0, top)
    boxed = sums.Boxed(
        lambda table: offsets(table, center, unit) ** 2 - guess,
        -guess,
        top - guess,
        _if_found(columns, scale),
    )
    (value, noise), account = sums.mean_in_box(account, rows, boxed, cells, share)
    value += guess + tuning.RESTORED * lost
    # Where noise dominates, the histogram knows better.
    doubt = scale * jnp.hypot(tuning.VARIANCE_SIGNAL * profile.noise, 0.3)
    trust = jnp.nan_to_num(doubt**2 / (doubt**2 + noise**2))
    return Moment(
        jnp.maximum(rough + trust * (value - rough), 0), noise * trust**0.5, lost
    ), account


def _if_found(columns: Columns, scale: Array) -> Array:
    return jnp.where(columns.found, scale, jnp.inf)


def _shaped(columns: Columns, sd: Array) -> Array:
    """Units for the noise, between each column's own spread and the usual one (Aumüller 2023)."""
    (first, last), unit = columns.profile.hull(), columns.profile.unit()
    # What the sparse columns show stands for those that show one value.
    sparse = columns.found & (first < last) & (jnp.max(columns.profile.masses, axis=1) > 0.5)
    common = jnp.nanmedian(jnp.where(sparse, unit, jnp.nan)) * (jnp.sum(sparse) >= FEWEST_ALIKE)
    extent = jnp.where(first < last, 1, jnp.fmax(common / unit, 1))
    own = jnp.maximum(jnp.where(first < last, sd, 0), extent / tuning.RANGE_IN_UNITS)
    usual = jnp.nanmedian(jnp.where(columns.found, own * unit, jnp.nan))
    ratio = jnp.clip(own * unit / usual, 1 / tuning.SHAPED_SPREADS, tuning.SHAPED_SPREADS)
    scale = own / jnp.sqrt(ratio)
    # So that a usual row has a squared length of one for each column.
    sizes = jnp.where(columns.found & (first < last), jnp.square(sd / scale), 0)
    return scale * jnp.sqrt(jnp.maximum(jnp.sum(sizes) / jnp.sum(columns.found), 1e-2))
