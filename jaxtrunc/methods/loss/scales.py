"""The units of a loss and of its parameters, by private range finding on the gradients."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.isolation import isolated
from jaxtrunc._core.whitening import Whitening
from jaxtrunc.families.loss import Loss
from jaxtrunc.methods.locating.bulk import Wanted
from jaxtrunc.methods.locating.search import Located, find_columns
from jaxtrunc.methods.loss.parameters import Parameters
from jaxtrunc.methods.newton.schedule import FOR_TAILS
from jaxtrunc.privacy.accounting.account import Account
from jaxtrunc.privacy.rows.base import Rows, Subset

WANTED = Wanted(center=False, scale=True, tails=True)


def first_model(
    account: Account,
    rows: Rows,
    subset: Subset | None,
    family: Loss,
    *,
    # A gradient with rare large values is scaled so that those are no larger than this [tuning].
    reach_in_scales: float = 2.8,
    # A margin on the residual of rare rows, whose features may be large too [losses].
    for_rare_rows: float = 1.5,
) -> tuple[Parameters, Located, Account]:
    """The model at `initial`, scaled by locating each entry of the gradient, and the residual."""
    flat = family.flat_initial(rows.dtype)
    of_row = isolated(functools.partial(_gradient_and_residual, family, flat))
    gradients = rows.viewed(jax.vmap(of_row))
    origin = Whitening(jnp.zeros(flat.size + 1, rows.dtype), None, None)
    located, account = find_columns(account, gradients, subset, origin, WANTED, None, FOR_TAILS)
    location = located.location
    has_scale = location.found & (location.scale > 0)
    sizes = jnp.maximum(location.scale, location.is_long * location.reach / reach_in_scales)
    loss_unit = jnp.square(jnp.where(has_scale[-1], sizes[-1], 1))
    # A gradient may be zero at the start alone. Such a parameter is taken to move as the others do.
    units, has_scale = loss_unit / sizes[:-1], has_scale[:-1]
    usual = jnp.exp(jnp.mean(jnp.log(units), where=has_scale))
    units = jnp.where(has_scale, units, jnp.nan_to_num(usual, nan=1))
    reach = jnp.where(has_scale & location.is_long[:-1], location.reach[:-1] / sizes[:-1], 0)
    has_rare = location.found & location.has_mode & location.is_long & (location.scale > 0)
    rare = for_rare_rows * jnp.where(has_rare, location.reach / sizes, 0)[-1]
    model = Parameters(
        family, flat, units, loss_unit, reach, rare, is_gauss_newton=jnp.zeros((), bool)
    )
    return model, located, account


def _gradient_and_residual(family: Loss, flat: Array, row: Array) -> Array:
    """A row's absolute gradient `|g|`, followed by its residual `g'g / sqrt(|g' H g|)`.

    That is the usual residual in least squares. Where the loss is nearly linear it is too large, so
    it is capped at `sqrt(2 |loss|)`. Signs are dropped so that rare rows share a bin.
    """
    (value, gradient), jvp = jax.linearize(
        jax.value_and_grad(lambda at: family.of_row(at, row)), flat
    )
    size = jnp.max(jnp.abs(gradient))
    along = gradient / size
    residual = size * (along @ along) / jnp.sqrt(jnp.abs(along @ jvp(along)[1]))
    residual = jnp.fmin(residual, jnp.sqrt(2 * jnp.abs(jnp.where(value == 0, jnp.nan, value))))
    residual = jnp.where(jnp.isfinite(residual) & (size > 0), residual, 0)
    return jnp.where(jnp.isfinite(value), jnp.append(jnp.abs(gradient), residual), jnp.nan)
