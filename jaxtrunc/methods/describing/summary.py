"""`Summary`, from the rows to a release."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtrunc.estimation.release import Outcome, Release, RowCounts, released
from jaxtrunc.estimation.status import ColumnStatus, Status
from jaxtrunc.methods import clustering
from jaxtrunc.methods.describing import moments, tuning
from jaxtrunc.methods.describing.quantiles import measure_quantiles
from jaxtrunc.methods.describing.search import Columns, find_columns
from jaxtrunc.privacy.accounting.account import Account
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.rows.base import Rows


def summarize(grant: Grant, rows: Rows, family: Any, norm: int) -> Release:
    """Find the columns, and spend the rest on their means, spreads and quantiles."""
    if not family.sd and not family.quantiles:  # Then each person's mean is all that matters.
        return _summarize(grant, rows.of_means(), family, norm)
    return _summarize(grant, rows, family, norm)


def parts_for(family: Any) -> dict[str, float]:
    """How the budget that locating leaves is divided."""
    quantiles = tuning.QUANTILE_PART * len(family.quantiles) ** 0.5
    parts = {"mean": tuning.MEAN_PART, "sd": tuning.SD_PART * family.sd, "quantiles": quantiles}
    return {name: part / sum(parts.values()) for name, part in parts.items() if part}


def advised_rows(account: Account, columns: int) -> Array:
    """About how many cells a column needs, to be found."""
    most = tuning.ROUGH_SHARES[account.norm][1]
    return jnp.ceil(
        tuning.LEAST_SIGNAL * account.sigma_for((2 * columns) ** (1 / account.norm), most)
    )


def _summarize(grant: Grant, rows: Rows, family: Any, norm: int) -> Release:
    grant, design_effects = clustering.set_aside(grant, rows, norm, by_cell=True)
    opened = grant.open_for(norm)
    columns, account = find_columns(opened, rows)
    shares = {name: part * account.remaining for name, part in parts_for(family).items()}
    located = {"locate": 1 - account.remaining}
    profile, cells = columns.profile, columns.present(rows.count)
    unit, (first, last) = profile.unit(), profile.hull()

    offset, account = moments.measure_means(account, rows, columns, shares["mean"])
    mean = profile.mean() + unit * offset.value
    variance = moments.Moment(profile.moment(mean, 2), 0 * mean, 0 * mean)
    if family.sd:
        variance, account = moments.measure_variances(account, rows, columns, mean, shares["sd"])
    sd = jnp.sqrt(variance.value)

    def standardized(table: Array) -> Array:
        z = moments.offsets(table, mean, unit * sd)
        return jnp.hstack([z, (z**2 - 1) / 2**0.5])

    of_means, of_squares = design_effects(standardized, 2 * rows.width).reshape(2, -1) / cells
    missing = jnp.clip(columns.missing.value / rows.count, 0, 1)
    noise = jnp.hypot(tuning.WIDENING[norm] * columns.missing.sigma, missing * rows.count_sigma)
    params = {"mean": mean, "missing": missing}
    stderr = {
        "mean": unit * jnp.hypot(offset.error, sd * jnp.sqrt(of_means)),
        "missing": jnp.hypot(noise / rows.count, jnp.sqrt(missing * (1 - missing) / rows.count)),
    }
    if family.sd:
        fourth = jnp.maximum(profile.moment(mean, 4) - profile.moment(mean, 2) ** 2, 0)
        error = jnp.hypot(variance.error, jnp.sqrt(fourth * of_squares))
        # The interval reaches as far as the roots of the variance's, so it holds near zero too.
        down = sd - jnp.sqrt(jnp.maximum(variance.value - 1.96 * error, 0))
        up = jnp.sqrt(variance.value + 1.96 * error) - sd
        params["sd"], stderr["sd"] = unit * sd, unit * jnp.maximum(down, up) / 1.96
    if family.quantiles:
        levels = family.quantiles
        found, error, _ = measure_quantiles(account, rows, columns, levels, shares["quantiles"])
        # A Gaussian's median has this sampling error.
        sampling = unit * sd * jnp.sqrt(jnp.pi / 2 * of_means)
        params["quantiles"], stderr["quantiles"] = found, jnp.hypot(error, sampling)

    one_value = first == last
    hinted = (jnp.abs(offset.value) > 2 * offset.noise) | (
        variance.value > 3 * variance.noise
    ) & family.sd
    status = jnp.select(
        [
            _is_empty(columns, rows.count),
            ~columns.found,
            one_value & hinted,
            one_value,
            (variance.lost > variance.value / 2)
            | (offset.lost > jnp.maximum(2 * offset.noise, sd / 20)),
        ],
        [ColumnStatus[name] for name in ("EMPTY", "NOT_FOUND", "RARE", "CONSTANT", "CLIPPED")],
    )
    params["mean"] = jnp.where(status == int(ColumnStatus.CONSTANT), first, mean)
    stderr["mean"] = jnp.hypot(stderr["mean"], params["mean"] - mean)
    params, stderr = (
        {k: v if k == "missing" else jnp.where(columns.found, v, jnp.nan) for k, v in each.items()}
        for each in (params, stderr)
    )
    failures = [
        (opened.remaining <= 0, Status.INVALID_ARGUMENT),
        (~jnp.any(columns.found), Status.TOO_FEW_ROWS),
        # A group's size may be all noise, and the search would then find rows that are not there.
        (jnp.less(rows.count, tuning.GROUP_SIGMAS * rows.count_sigma), Status.TOO_FEW_ROWS),
    ]
    outcome = Outcome(params, stderr, jnp.zeros((), bool), failures, status)
    counts = RowCounts(advised_rows(opened, rows.width), jnp.ones((), rows.dtype), rows.width)
    return released(family, outcome, counts, grant.cost(located | shares, opened))


def _is_empty(columns: Columns, count: Array) -> Array:
    gaps, sigma = columns.missing
    return ~columns.found & (gaps > jnp.maximum(count - 3 * sigma, 3 * sigma))
