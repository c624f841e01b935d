"""The loop of noisy Newton steps."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc.methods.newton import schedule, search
from jaxtrunc.methods.newton.far_rows import FarRows
from jaxtrunc.methods.newton.leverage import leverage_for
from jaxtrunc.methods.newton.measuring import check_roots, choose_radius, measure
from jaxtrunc.methods.newton.model import Iterate, Model
from jaxtrunc.methods.newton.norms import all_of_norm
from jaxtrunc.methods.newton.pooling import no_evidence
from jaxtrunc.methods.newton.queries import Table
from jaxtrunc.methods.newton.state import Clipped, Descent
from jaxtrunc.methods.newton.stepping import advance
from jaxtrunc.privacy.accounting.account import Account, Noisy


def run_newton(
    account: Account, table: Table, model: Model, diagonal: Array, proceed: Array
) -> tuple[Descent, Account]:
    """Spend all but the sandwich's share, from a `model` whose Hessian is about `diagonal`."""
    traits, mu, evidence = model.traits, account.mu, no_evidence(diagonal)
    part = schedule.early_table(table, traits, mu)
    plan = schedule.schedule_for(traits, part, account.remaining, mu)

    def step(carry: tuple[Descent, Account]) -> tuple[Descent, Account]:
        state, account = carry
        if traits.may_be_concave:
            # At the start, and before the steps that give the estimate and its covariance.
            begins = plan.shares(state.progress, account.remaining, state.is_rough).is_last
            is_due = (state.progress.last == 0) & (begins | (state.progress.early == 0))
            state, account = check_roots(account, state, part, is_due)
        shares = plan.shares(state.progress, account.remaining, state.lacks_roots)
        state = state.using_rough_hessian(state.lacks_roots & ~shares.is_last)
        leverage = leverage_for(traits, state.clipped.widening, part.size, mu, shares)
        state, radius, account = choose_radius(account, state, part, shares)
        state, account = measure(account, state, part, shares, radius, leverage)
        state, account = advance(account, state, part, shares, leverage)
        return state._replace(progress=state.progress.after(shares)), account

    one, zero, no = jnp.ones_like(mu), jnp.zeros_like(mu), jnp.zeros((), bool)
    first = Iterate(model, evidence, all_of_norm(one), math.sqrt(traits.size) * one)
    start = Descent(
        iterate=first,
        histogram=Noisy(first.norms.masses, one),
        rows_seen=part.size,
        chance=one,
        clipped=Clipped(FarRows(zero, zero), one),
        region=search.unbounded(diagonal),
        progress=schedule.Progress(jnp.int32(0), jnp.int32(0), zero, no),
        lacks_roots=no,
        is_rough=no,
        is_bent=no,
        is_adrift=no,
    )
    return lax.while_loop(lambda c: proceed & plan.goes_on(c[0].progress), step, (start, account))
