"""Take a step, whiten anew, and judge whether the steps have settled."""

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.tracing import select
from jaxtrunc.methods.newton.descent import faint_variance, newton_step
from jaxtrunc.methods.newton.leverage import Leverage
from jaxtrunc.methods.newton.model import Iterate
from jaxtrunc.methods.newton.pooling import Curvature
from jaxtrunc.methods.newton.queries import Table
from jaxtrunc.methods.newton.schedule import Shares
from jaxtrunc.methods.newton.search import trusted_step
from jaxtrunc.methods.newton.state import Descent
from jaxtrunc.privacy.accounting.account import Account


def advance(
    account: Account,
    state: Descent,
    part: Table,
    shares: Shares,
    leverage: Leverage,
    *,
    # Another early step would add little once a step is shorter than this, in Fisher norm, and
    # the Hessian's eigenvalues are in this range [survey].
    settled_length: float = 0.15,
    settled_eigenvalues: tuple[float, float] = (0.4, 2.2),
    # A true Hessian this many times its stand-in may owe that to the residuals [losses].
    bent_from: float = 5.0,
) -> tuple[Descent, Account]:
    """From the evidence as it stands."""
    iterate, region = state.iterate, state.region
    model, evidence, curvature = iterate.model, iterate.evidence, iterate.evidence.curvature()
    traits, faint = model.traits, faint_variance(part.whole_size, account.mu)
    is_convex = jnp.all((curvature.signed >= 0) | curvature.hidden)
    is_far = ~(evidence.score @ evidence.score < state.chance)

    offset, exempt = model.shrinkage(evidence)
    step = wanted = newton_step(evidence, curvature, offset, exempt, faint, traits.shrinks)
    if not traits.is_quadratic:
        region = region.having_seen(evidence, curvature, not traits.needs_trials)
        step, region, account = trusted_step(
            account, part, iterate, curvature, wanted, region, shares.trial, is_far
        )
    step, drift = model.limited(evidence, step, iterate.level)
    moved, values = _moved(iterate, curvature, step, drift, leverage, shares.is_final)

    length = _fisher_length(iterate, curvature, jnp.where(region.binds, wanted, step))
    # A valley that bends takes many short steps, so there the score must vanish too.
    is_near = (jnp.maximum(length, drift) < settled_length) & ~(is_far & traits.may_be_concave)
    is_white = (values[0] > settled_eigenvalues[0]) & (values[-1] < settled_eigenvalues[1])
    settled = is_white & is_convex & is_near
    is_adrift = ~is_convex | is_far | region.binds & state.region.binds
    is_bent = state.is_bent | state.lacks_roots & shares.is_last & (values[-1] > bent_from)
    after = state._replace(
        is_bent=is_bent,
        iterate=moved,
        region=region.after(evidence, step),
        progress=state.progress._replace(settled=settled),
        # Where the loss is not convex, noise can make any one step look like the last.
        is_adrift=is_adrift | state.lacks_roots & ~(settled & state.progress.settled),
    )
    return after, account


def _moved(
    iterate: Iterate,
    curvature: Curvature,
    step: Array,
    drift: Array,
    leverage: Leverage,
    is_final: Array,
) -> tuple[Iterate, Array]:
    """After the `step`, in new coordinates, and the eigenvalues that those undo."""
    model = iterate.model.moved(iterate.evidence.basis @ step)
    evidence = iterate.evidence.moved(step, curvature, drift)
    room = leverage.radius / model.traits.curvature_peak - model.traits.size
    least, added = model.least_curvatures(evidence, jnp.diag(evidence.moments(curvature)), room)
    whitened, values = evidence.whitened(curvature, least, added)
    # Stretching a flat direction stretches its noise, which with no further step would hide all.
    return iterate._replace(model=model, evidence=select(is_final, evidence, whitened)), values


def _fisher_length(iterate: Iterate, curvature: Curvature, step: Array) -> Array:
    """Of a step, beyond twice what noise in the score explains."""
    squared = jnp.square(step @ curvature.axes) @ curvature.values
    squared -= 2 * jnp.trace(iterate.evidence.score_noise)
    return jnp.sqrt(jnp.maximum(squared, 0) / iterate.level)
