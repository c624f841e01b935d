"""Laplace or Gaussian noise, from public values alone."""

from typing import Any

from jaxtrunc._core.tracing import is_traced
from jaxtrunc.methods.describing import tuning
from jaxtrunc.privacy.accounting.cost import largest_mu

_USUAL_EPSILON, _USUAL_DELTA = 1.0, 1e-6  # They stand in for values that are traced.


def best_norm(family: Any, columns: int, epsilon: Any, delta: Any) -> int:
    """1 for Laplace noise, and 2 for Gaussian."""
    if not family.is_descriptive:
        return 2
    epsilon = _USUAL_EPSILON if is_traced(epsilon) else float(epsilon)
    delta = _USUAL_DELTA if is_traced(delta) else float(delta)
    if delta == 0:
        return 1
    # Categorical asks for a histogram alone.
    part = 0.5 if family.has_levels else tuning.LAPLACE_COLUMNS
    return 1 if columns <= part * (epsilon / largest_mu(epsilon, delta)) ** 2 / 2 else 2
