"""What each row says about the coefficients. Every function here treats a row by itself.

A row's score is `A e`, where `e` is its statistic less the model's mean, and `A` follows from its
features. Their sum is zero at least squares or maximum likelihood, whether or not the model is
right. No privacy rests on any of this: the queries bound whatever they are given.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrunc.families.regression import Interval, Regression, Residuals
from jaxtrunc.methods.glm.coefficients import Coefficients
from jaxtrunc.privacy.queries.clipping import clip_weight


def usable_rows(family: Regression, seen_in: Interval, table: Array) -> Array:
    """`table`, with NaN for a response that is impossible, or outside the interval."""
    return table.at[:, -1].set(_response(family, seen_in, table))


def scores(model: Coefficients, basis: Array, table: Array) -> Array:
    """In the coordinates of `basis`, which takes a step from those to the coefficients' own."""
    columns, found = _describe(model, basis, table)
    return _combined(columns, found.values)


def limited_scores(model: Coefficients, basis: Array, radius: Array, table: Array) -> Array:
    """The scores, each scaled to at most `radius` by `_weights`."""
    columns, found = _describe(model, basis, table)
    weight = _weights(model, columns, found, radius)
    return _combined(columns, [weight * value for value in found.values])


def residuals(model: Coefficients, table: Array) -> Array:
    """The response less its mean, over the model's standard deviation, as one column."""
    found = _residuals(model, table)[1]
    return (found.values[0] / jnp.sqrt(found.covariance[0]))[:, None]


def mistakes(model: Coefficients, table: Array) -> Array:
    """Whether a classifier favours the wrong response, as one column."""
    return jnp.round(jnp.abs(_residuals(model, table)[1].values[0]))[:, None]


def hessian_roots(
    model: Coefficients, basis: Array, radius: Array, power: Array, table: Array
) -> Array:
    """Vectors from whose second moment `hessian` reads the slope of the clipped scores.

    Each row counts as its clipping weight to that `power`. One gives steps that cannot overshoot,
    and three is near the true slope, to which a clipped row adds nothing. With two statistics a
    row's Hessian has rank two. The second part always lies along the same axis, so its length
    rides in a last column.
    """
    columns, found = _describe(model, basis, table)
    weight = _weights(model, columns, found, radius) ** (1 if model.family.is_classifier else power)
    root = jnp.sqrt(weight * found.covariance[0])
    if len(columns) == 1:
        return _combined(columns, [root])
    shared = weight * found.covariance[1] / root
    rest = jnp.sqrt(jnp.maximum(weight * found.covariance[2] - shared**2, 0))
    last = rest[:, None] * jnp.linalg.norm(columns[1])
    return jnp.hstack([_combined(columns, [root, shared]), last])


def hessian(moment: Array, basis: Array) -> Array:
    """From the second moment of `hessian_roots`."""
    if len(moment) == len(basis):
        return moment
    axis = basis[-1] / jnp.linalg.norm(basis[-1])
    return moment[:-1, :-1] + moment[-1, -1] * jnp.outer(axis, axis)


def _weights(model: Coefficients, columns: list[Array], found: Residuals, radius: Array) -> Array:
    """Each row's clipping weight, or NaN if it is not usable.

    A classifier's is for the worse of the two responses. It then depends on the features alone, so
    that it causes no bias under the model, however rare the events are.
    """
    values = found.values
    if model.family.is_classifier:
        values = [jnp.maximum(jnp.abs(values[0]), 1 - jnp.abs(values[0]))]
    if len(columns) == 1:  # Its norm then needs no copy of the rows.
        squared = jnp.square(values[0]) * jnp.sum(jnp.square(columns[0]), axis=1)
    else:
        squared = jnp.sum(jnp.square(_combined(columns, values)), axis=1)
    return clip_weight(squared, radius, "tapered") + 0 * squared


def _response(family: Regression, seen_in: Interval, table: Array) -> Array:
    y = table[:, -1]
    possible = family.possible(y)
    if seen_in is not None:
        possible &= (seen_in[0] <= y) & (y <= seen_in[1])
    return jnp.where(possible, y, jnp.nan)


def _residuals(model: Coefficients, table: Array) -> tuple[Array, Residuals]:
    x = table[:, : model.center.size] - model.center
    predictor = model.beta[0] + x @ (model.beta[1:] / model.units)
    predictor += table[:, -2] if model.has_offset else 0
    y = _response(model.family, model.seen_in, table) + 0 * predictor  # Infinity becomes NaN.
    return x, model.family.residuals(predictor, model.sigma, y, model.seen_in)


def _describe(model: Coefficients, basis: Array, table: Array) -> tuple[list[Array], Residuals]:
    (x, found), count = _residuals(model, table), model.beta.size
    return [basis[0] + x @ (basis[1:count] / model.units[:, None]), *basis[count:, None]], found


def _combined(columns: list[Array], parts: list[Array]) -> Array:
    return jnp.asarray(sum(a * part[:, None] for a, part in zip(columns, parts, strict=True)))
