"""Survey weights. Each row counts for `min(weight / cap, 1)`, with a privately chosen cap."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc.estimation.release import Release, with_size
from jaxtrunc.methods.newton.norms import NormHistogram
from jaxtrunc.methods.octaves import octave_histogram, share_for
from jaxtrunc.privacy.accounting.account import Noisy
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.groups import measure_sizes
from jaxtrunc.privacy.rows.base import Rows, Weighting
from jaxtrunc.privacy.rows.grouped import Grouped, by_row

# Weight above the cap is assumed to belong to rows that would each move an estimate by this many
# standard deviations. An interval then reaches twice as far [weights].
ALIGNMENT = 0.5
# The histogram's target noise, as a fraction of the rows, and its share's range by norm [weights].
_AIMED_NOISE, _SHARES = 0.001, {1: (0.05, 0.25), 2: (0.02, 0.12)}


class Capped(NamedTuple):
    """The cap on the weights and its effect, for each group."""

    cap: Array  # NaN if no weights were detected.
    cut: Array  # The fraction of the total weight that is above the cap.
    mean_part: Array  # The mean of `min(weight / cap, 1)`.
    rows: Array  # The noisy number of rows that have a weight.
    rows_sigma: Array

    def noted_in(self, release: Release) -> Release:
        """Record the cap in a release (groups on its first axis), and rescale `rows_needed`."""
        shape = jnp.shape(release.status)

        def for_each(values: Array) -> Array:
            return jnp.broadcast_to(values.reshape(*shape[:1], *[1] * len(shape[1:])), shape)

        cap, cut, mean_part = map(for_each, self[:3])
        needed = jnp.ceil(release.rows_needed / mean_part)
        release = dataclasses.replace(release, rows_needed=needed, weights={"cap": cap, "cut": cut})
        # A release's size is a number of rows, and not a total weight.
        return with_size(release, release.size and Noisy(self.rows, self.rows_sigma))


def weighted(grant: Grant, table: Grouped, norm: int) -> tuple[Grant, Grouped, Capped]:
    """Choose caps for the weights in the first column of `table`.

    Returns the remaining grant, the weighted table without that column, and the caps.
    """
    (groups, columns), rows = table.shape, table.rows
    each = rows.count / (table.among or groups)
    noise = grant.sigma_for(norm, 2 ** (1 / norm))
    own, grant = grant.part(share_for(noise, each, _AIMED_NOISE, _SHARES[norm], norm), norm)
    account = own.open_for(norm)
    weights, seen, _ = octave_histogram(account, table, lambda t: t[:, :1], account.remaining)
    mu = 1 / grant.sigma_for(norm, 1.0)
    of_group = functools.partial(_capped, sigma=seen.sigma, mu=mu, columns=columns - 1)
    capped, mean_square_ratio = jax.vmap(of_group)(weights, seen.value)

    def part(block: Array) -> Array:
        codes = table.cells_and_codes(block)[1]
        return block[:, 0] / by_row(capped.cap, codes)

    totals = capped.mean_part * seen.value
    capping = totals * jnp.square(ALIGNMENT * capped.cut) + rows.weighting.capping
    weighting = Weighting(mean_square_ratio, capping, capped.cap / (1 - capped.cut))
    view = rows.weighted(part, weighting).counted(Noisy(jnp.sum(totals), seen.sigma))
    return grant, table._replace(rows=view), capped


def weighted_rows(grant: Grant, rows: Rows) -> tuple[Grant, Rows, Capped]:
    """`weighted` for one group with Gaussian noise. `count` becomes the noisy total weight."""
    grant, table, capped = weighted(grant, Grouped(rows), 2)
    sizes, grant = measure_sizes(grant, table, 2)
    return grant, table.rows.counted(Noisy(sizes.value[0], sizes.sigma)), capped


def squared_cut(capping: Array, rows: Array) -> Array:
    """The square of `Capped.cut`, recovered from `capping`: a total's relative variance from it."""
    return capping / (ALIGNMENT**2 * jnp.maximum(rows, 1))


def squared_radius(
    columns: int,
    *,
    # An estimate's noise is about that of a mean clipped at `radius + sqrt(columns)` standard
    # deviations, on this fraction of the budget [weights].
    radius: float = 2.5,
    part_of_budget: float = 0.6,
) -> float:
    """An estimate's noise variance over its column's variance, times `(rows * mu)^2`."""
    return (radius + columns**0.5) ** 2 / part_of_budget


def _capped(
    weights: NormHistogram, rows: Array, sigma: Array, mu: Array, columns: int
) -> tuple[Capped, Array]:
    """The cap that minimises the mean squared error, and `Weighting.mean_square_ratio`."""
    cap = weights.best_radius(jnp.maximum(rows, 1), mu, squared_radius(columns), ALIGNMENT)
    # A cap far beyond the last significant bin would only round every row's weight more coarsely.
    cap = jnp.minimum(cap, 2 * jnp.max(weights.midpoints() * (weights.significant().masses > 0)))
    mean, cut = weights.clipped_mass(0 * cap), weights.clipped_mass(cap)
    mean_square_ratio = weights.mean_square(cap) / ((mean - cut) * cap)
    size = rows, sigma * jnp.sqrt(jnp.sum(weights.significant().masses > 0, dtype=cap.dtype) + 1)
    found = Capped(cap, cut / mean, (mean - cut) / cap, *size), jnp.minimum(mean_square_ratio, 1)
    nothing = Capped._make([*jnp.array([jnp.nan, 0, 1], cap.dtype), *size]), jnp.ones_like(cap)
    return jax.tree.map(lambda a, b: jnp.where(rows > 0, a, b), found, nothing)
