"""Whether a list of fits stays within a total, when each was chosen after seeing the last.

A cap on the sums of epsilon and delta is valid under such choices, and so is a cap on the sum of
`mu^2` (Smith and Thakurta 2022). Choosing between the two afterwards is not. So there are two
phases, and one nests in the other:

1. Until the first Gaussian fit, costs are plain sums.
2. That fit turns all that is left into one cap on `mu^2`, and a small reserve of delta for hiding
   labels. Whatever follows is then one mechanism, which costs what was left. A fit that is not
   Gaussian is from then on charged the `mu` of randomised response, and its delta from the reserve.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from jaxtrunc.privacy.accounting.calibration import MARGIN
from jaxtrunc.privacy.accounting.cost import ROUNDING, largest_mu, mu_of_pure, sampler_fits
from jaxtrunc.privacy.accounting.grant import HIDDEN_PART
from jaxtrunc.privacy.noise.exact_noise import SPARE_DELTA

MOST_FITS = 10_000
_RESERVE = 0.01  # Of delta. It adds a twentieth of a percent to the noise.
_SLACK = 1 + 1e-12  # So that ten tenths are one. Every fit leaves far more than that unspent.


class Charge(NamedTuple):
    """The cost of one fit, from its public arguments."""

    epsilon: float
    delta: float
    mu: float | None  # If its noise is Gaussian, on the whole table.
    hidden: float  # The part of `delta` that may have gone to hiding labels.
    unit: str


def charge_for(
    epsilon: float, delta: float, is_gaussian: bool, finds_labels: bool, unit: str
) -> Charge:
    """No less than such a fit uses."""
    if not is_gaussian or delta == 0:
        return Charge(epsilon, delta, None, delta, unit)
    hidden = finds_labels * HIDDEN_PART * min(delta, epsilon)
    mu = largest_mu(epsilon + math.log1p(-hidden), delta - hidden) * (1 - MARGIN) * (1 + ROUNDING)
    return Charge(epsilon, delta, mu, hidden, unit)


def stays_within(epsilon: float, delta: float, charges: Iterable[Charge]) -> bool:
    """Whether the `charges`, in their order, are together within that total."""
    squared_mu_left = None
    epsilon, delta = epsilon * _SLACK, delta * _SLACK
    for count, charge in enumerate(charges, 1):
        opens = squared_mu_left is None and charge.mu is not None and min(epsilon, delta) > 0
        if opens and delta <= 0.5 and sampler_fits(epsilon, SPARE_DELTA * delta, MOST_FITS):
            squared_mu_left, delta = _opened(epsilon, delta, charge)
        if squared_mu_left is None:
            epsilon, delta = epsilon - charge.epsilon, delta - charge.delta
        else:
            squared_mu_left -= (charge.mu or float(mu_of_pure(charge.epsilon))) ** 2
            delta -= charge.hidden
        if min(epsilon, delta, squared_mu_left or 0) < 0 or count > MOST_FITS:
            return False
    return True


def _opened(epsilon: float, delta: float, first: Charge) -> tuple[float, float]:
    """The cap on `mu^2`, and the reserve. A fit that needs the reserve's room may have it."""
    for reserve in (max(_RESERVE * min(delta, epsilon), first.hidden), first.hidden):
        if reserve >= min(delta, epsilon) / 2:
            return 0.0, 0.0
        mu = largest_mu(epsilon + math.log1p(-reserve), delta * (1 - SPARE_DELTA) - reserve)
        if mu >= (first.mu or 0):
            break
    return mu**2, reserve
