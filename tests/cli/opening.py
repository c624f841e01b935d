"""Opening a file as the command does."""

from pathlib import Path

import jax

from jaxtrunc.cli import reading
from jaxtrunc.privacy.accounting.grant import Grant


def opened(source, wanted, epsilon=1e6, seed=0, **layout):
    """By default the budget is so large that the votes of a few rows are exact."""
    poll = reading.Poll(Grant(jax.random.key(seed), epsilon, 1e-6))
    source = Path(source) if isinstance(source, str) else source
    return reading.open_table(source, reading.Layout(**layout), wanted, poll)
