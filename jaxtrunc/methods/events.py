"""Checks of the event column's coding, from noisy counts of zeros, ones and other values."""

import jax.numpy as jnp
from jax import Array

from jaxtrunc.estimation.problem import Problem
from jaxtrunc.estimation.status import Status
from jaxtrunc.privacy.accounting.account import Account, Noisy
from jaxtrunc.privacy.queries.column_queries import code_counts
from jaxtrunc.privacy.rows.base import Rows
from jaxtrunc.privacy.rows.grouped import Grouped

# The noise threshold, in standard deviations. Noise alone passes it once in 700 times.
SIGNIFICANT_SIGMAS = 3.0
_FEWEST_ZEROS = 0.1  # For each other code.

Failures = list[tuple[Array, Status]]


def kind_of(event: Array) -> Array:
    """The event code if it is 0 or 1, and 2 for anything else."""
    return jnp.where((event == 0) | (event == 1), event, 2)


def event_failures(zeros: Noisy, ones: Noisy, others: Noisy) -> Failures:
    """Test for miscoded events, and for no events.

    If events are coded 1 and 2, the twos are dropped and every remaining row passes for an event.
    """
    has_zeros, has_ones, has_others = (
        c.value > SIGNIFICANT_SIGMAS * c.sigma for c in (zeros, ones, others)
    )
    # A life table censors the few ones beyond its last knot, so those do not count as zeros here.
    is_coded = has_ones & has_zeros & (zeros.value > _FEWEST_ZEROS * others.value)
    return [
        (has_others & ~is_coded, Status.INVALID_EVENT),
        (has_zeros & ~has_ones, Status.NO_EVENTS),
    ]


def check_events(
    account: Account,
    rows: Rows,
    problem: Problem,
    *,
    # The fraction of the remaining budget. At epsilon 1 it detects about 130 rows of one kind.
    part: float = 0.02,
) -> tuple[Failures, Account]:
    """Count each kind of event among the rows that have a value, and apply `event_failures`."""

    def kinds(table: Array) -> Array:
        cells, _, event = problem.ending.follow_up(table)
        return (kind_of(event) + 0 * cells[:, -1])[:, None]

    counts, account = code_counts(account, Grouped(rows.viewed(kinds)), 3, part * account.remaining)
    return event_failures(*(Noisy(each, counts.sigma) for each in counts.slots[0, 0])), account
