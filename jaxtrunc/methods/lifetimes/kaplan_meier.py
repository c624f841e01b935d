"""`KaplanMeier`, from the rows to a release."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc.estimation.curve import Curve, median_interval, median_of
from jaxtrunc.estimation.problem import Problem
from jaxtrunc.estimation.release import Outcome, Release, RowCounts, released
from jaxtrunc.estimation.status import Status
from jaxtrunc.families.time_to_event import FOUND_TIMES
from jaxtrunc.methods import clustering, events
from jaxtrunc.methods.lifetimes import knots as choosing
from jaxtrunc.methods.lifetimes.life_table import (
    LifeTable,
    design_effects_of,
    errors_of,
    life_table,
)
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.rows.base import Rows
from jaxtrunc.privacy.rows.grouped import Grouped

_Z = 1.96
# Design effects are measured after these parts of the curve's intervals.
_MEASURED_AT = (0.25, 0.75)


class Product(NamedTuple):
    """The product-limit estimate at each knot of a life table."""

    survival: Array
    slopes: Array  # In the residuals: see `errors_of`.
    hazards: Array
    is_told: Array  # The knots of the curve.


def kaplan_meier_to_release(grant: Grant, rows: Rows, problem: Problem) -> Release:
    """Spend the whole budget on finding the times, and on their life table."""
    family, read = problem.family, choosing.times_reader(problem)
    grant, design_effects = clustering.set_aside(grant, Grouped(rows), 2)
    new = grant.open()
    span, located = choosing.find_span(new, rows, problem)
    noise = located.sigma_for((2 + 2 * problem.ending.has_entry) ** 0.5, located.remaining)
    times = _round_times(span) if family.times is None else jnp.asarray(family.times, rows.dtype)
    knots = choosing.knots_for(span, span.rows / noise)
    knots = jnp.sort(jnp.append(knots, jnp.minimum(times, knots[-1])))
    life, _ = life_table(located, rows, read, knots, problem.ending.has_entry, located.remaining)

    product = product_limit(life)
    order = jnp.cumsum(product.is_told) / jnp.sum(product.is_told)
    at = jnp.searchsorted(order, jnp.asarray(_MEASURED_AT, order.dtype))
    effects = design_effects_of(life, product.slopes[at], product.hazards, read, design_effects)
    curve = curve_of(life, product, jnp.interp(order, order[at], effects + 0 * order[at]))

    is_there = curve.times == times[:, None]
    survival, error = (
        jnp.where(jnp.any(is_there, axis=1), each[jnp.argmax(is_there, axis=1)], jnp.nan)
        for each in (curve.survival, curve.stderr)
    )
    median, (low, high) = median_of(curve), median_interval(curve, _Z)
    reach = jnp.maximum(median - low, jnp.minimum(high, jnp.nanmax(curve.times)) - median)
    failures = [
        (new.remaining <= 0, Status.INVALID_ARGUMENT),
        *((holds & (span.rows > 0), status) for holds, status in life.failures()),
        ((span.rows == 0) | (jnp.sum(product.is_told) < 2), Status.TOO_FEW_ROWS),
    ]
    outcome = Outcome(
        {"survival": survival, "median": median},
        {"survival": error, "median": reach / _Z},
        jnp.zeros((), bool),
        failures,
        curve=curve,
    )
    shares = {"locate": 1 - located.remaining, "estimate": located.remaining}
    counts = RowCounts(choosing.advised_rows(new), life.usable(), 1)
    release = released(family, outcome, counts, grant.cost(shares, new))
    return dataclasses.replace(release, times=times)


def product_limit(life: LifeTable) -> Product:
    """Over the first run of intervals whose hazards are known."""
    # If next to no row was watched from the start, the first interval's rows may all come late.
    entered = life.from_the_start
    is_known = life.is_known & (
        (entered.value > events.SHOWS * entered.sigma) | (life.knots > _second(life.knots))
    )
    has_begun = jnp.cumsum(is_known) > 0
    is_known &= jnp.cumsum(has_begun & life.is_used & ~is_known) == 0
    at_risk = jnp.maximum(life.counts.at_risk, 1)
    hazards = jnp.minimum(is_known * life.counts.events / at_risk, 0.999)
    raw = jnp.cumprod(1 - hazards)
    per_event = is_known / (at_risk * (1 - hazards))
    slopes = -jnp.tril(raw[:, None] * per_event)
    noise = errors_of(life, slopes, hazards)[0]
    survival = jnp.minimum(_falling(raw, is_known / (noise + 1e-4 * jnp.max(noise) + 1e-12)), 1)
    start = jnp.max(life.knots, where=~has_begun, initial=-1)
    return Product(
        jnp.where(has_begun, survival, 1),
        slopes,
        hazards,
        is_known | life.is_used & (life.knots == start),
    )


def curve_of(life: LifeTable, product: Product, design_effects: Array | float = 1.0) -> Curve:
    """With the knots that it tells of moved to the front."""
    noise, sampling = errors_of(life, product.slopes, product.hazards)
    order = jnp.argsort(~product.is_told, stable=True)
    parts = life.knots, product.survival, jnp.sqrt(noise + design_effects * sampling)
    return Curve(*(jnp.where(product.is_told, each, jnp.nan)[order] for each in parts))


def _falling(values: Array, weights: Array) -> Array:
    """Weighted isotonic regression, as the least of the greatest means over runs."""
    is_run = jnp.triu(jnp.ones((values.size, values.size), bool))
    sums, totals = (jnp.cumsum(is_run * each, axis=1) for each in (weights * values, weights))
    means = jnp.where(totals > 0, sums / totals, -jnp.inf)
    return jnp.min(lax.cummax(means, axis=1, reverse=True), axis=0, where=is_run, initial=jnp.inf)


def _second(knots: Array) -> Array:
    return jnp.min(knots, where=knots > knots[0], initial=jnp.inf)


def _round_times(span: choosing.Span) -> Array:
    """Evenly spaced, and before most rows have left."""
    low, high = span.quantiles(jnp.array([0.02, 0.85], span.below.dtype))
    most = (high - low) / FOUND_TIMES
    steps = 10 ** jnp.floor(jnp.log10(most)) * jnp.array([1, 2, 3, 4, 5, 6, 8], most.dtype)
    step = jnp.max(steps, where=steps <= most, initial=steps[0])
    step = jnp.where(step > 0.9, jnp.round(step), step)
    return step * (jnp.floor(low / step) + 1 + jnp.arange(FOUND_TIMES, dtype=step.dtype))
