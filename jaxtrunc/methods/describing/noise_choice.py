"""The choice between Laplace and Gaussian noise, from public values alone."""

from typing import Any

from jaxtrunc._core.tracing import is_traced
from jaxtrunc.methods.describing import tuning
from jaxtrunc.methods.describing.forecast import left_by_locating
from jaxtrunc.privacy.accounting.cost import largest_mu

_USUAL_EPSILON, _USUAL_DELTA = 1.0, 1e-6  # They stand in for values that are traced.


def best_norm(numbers: float, labels: int, rows: float, epsilon: Any, delta: Any) -> int:
    """1 for Laplace noise or 2 for Gaussian, for `rows` rows and so many columns of each kind.

    It is the one that leaves less noise in the histograms, once locating has had its share.
    """
    epsilon = _USUAL_EPSILON if is_traced(epsilon) else float(epsilon)
    delta = _USUAL_DELTA if is_traced(delta) else float(delta)
    if delta == 0:
        return 1
    moved = 2 * (numbers + labels)
    at_whole = {1: 2**0.5 * moved / epsilon, 2: moved**0.5 / largest_mu(epsilon, delta)}

    def noise(norm: int) -> float:
        left = left_by_locating(at_whole[norm] / max(rows, 1), norm) if numbers else 1
        return at_whole[norm] / left ** (1 / norm)

    return 1 if tuning.LAPLACE_PENALTY * noise(1) < noise(2) else 2
