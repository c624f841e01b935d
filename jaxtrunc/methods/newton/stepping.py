"""Take a step, whiten anew, and judge whether the steps have settled."""

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.tracing import select
from jaxtrunc.methods.newton.descent import faint_variance, newton_step
from jaxtrunc.methods.newton.leverage import Leverage
from jaxtrunc.methods.newton.model import Iterate
from jaxtrunc.methods.newton.pooling import Curvature
from jaxtrunc.methods.newton.queries import Table
from jaxtrunc.methods.newton.search import trusted_step
from jaxtrunc.methods.newton.state import Descent
from jaxtrunc.privacy.accounting.account import Account


def advance(
    account: Account,
    state: Descent,
    part: Table,
    is_last: Array,
    leverage: Leverage,
    for_trial: Array,
    *,
    # Another early step would add little once a step is shorter than this, in Fisher norm, and
    # the Hessian's eigenvalues are in this range [survey].
    settled_length: float = 0.15,
    settled_eigenvalues: tuple[float, float] = (0.4, 2.2),
) -> tuple[Descent, Account]:
    """From the evidence as it stands."""
    iterate, region = state.iterate, state.region
    model, evidence, curvature = iterate.model, iterate.evidence, iterate.evidence.curvature()
    traits, faint = model.traits, faint_variance(part.whole_size, account.mu)
    is_convex = jnp.all((curvature.signed >= 0) | curvature.hidden)
    is_far = ~(evidence.score @ evidence.score < state.chance)
    # Far from a minimum, the residuals' own curvature can lead anywhere. The step is asked anew.
    misleads = traits.may_be_concave & is_far & ~is_convex & ~is_last

    offset, exempt = model.shrinkage(evidence)
    wanted = newton_step(evidence, curvature, offset, exempt, faint, traits.shrinks)
    step = wanted = jnp.where(misleads, 0, wanted)
    if not traits.is_quadratic:
        region = region.having_seen(evidence, curvature)
        step, region, account = trusted_step(
            account, part, iterate, curvature, wanted, region, for_trial, is_far
        )
    step, drift = model.limited(evidence, step, iterate.level)
    moved, values = _moved(iterate, curvature, step, drift, leverage, state.clipped.lost)

    length = _fisher_length(iterate, curvature, jnp.where(region.binds, wanted, step))
    # A valley that bends takes many short steps, so there the score must vanish too.
    is_near = (jnp.maximum(length, drift) < settled_length) & ~(is_far & traits.may_be_concave)
    is_white = (values[0] > settled_eigenvalues[0]) & (values[-1] < settled_eigenvalues[1])
    settled = is_white & is_convex & is_near & ~state.is_rough
    is_adrift = ~is_convex | is_far | region.binds & state.region.binds
    after = state._replace(
        iterate=moved,
        region=region.after(evidence, step),
        progress=state.progress._replace(settled=settled),
        # Where the loss is not convex, noise can make any one step look like the last.
        is_adrift=is_adrift | state.was_rough & ~(settled & state.progress.settled),
    )
    after = select(misleads, state, after) if traits.may_be_concave else after
    return after.using_rough_hessian(misleads | state.is_rough & ~is_near), account


def _moved(
    iterate: Iterate,
    curvature: Curvature,
    step: Array,
    drift: Array,
    leverage: Leverage,
    lost: Array,
) -> tuple[Iterate, Array]:
    """After the `step`, in new coordinates, and the eigenvalues that those undo."""
    model = iterate.model.moved(iterate.evidence.basis @ step)
    evidence = iterate.evidence.moved(step, curvature, drift)
    room = leverage.radius / model.traits.curvature_peak - model.traits.size
    least, added = model.least_curvatures(evidence, jnp.diag(evidence.moments(curvature)), room)
    evidence, values = evidence.whitened(curvature, least, added, lost)
    return iterate._replace(model=model, evidence=evidence), values


def _fisher_length(iterate: Iterate, curvature: Curvature, step: Array) -> Array:
    """Of a step, beyond twice what noise in the score explains."""
    squared = jnp.square(step @ curvature.axes) @ curvature.values
    squared -= 2 * jnp.trace(iterate.evidence.score_noise)
    return jnp.sqrt(jnp.maximum(squared, 0) / iterate.level)
