"""What the counts of each kind of event say of how it was coded."""

import jax.numpy as jnp
from jax import Array

from jaxtrunc.estimation.problem import Problem
from jaxtrunc.estimation.status import Status
from jaxtrunc.privacy.accounting.account import Account, Noisy
from jaxtrunc.privacy.queries.column_queries import code_counts
from jaxtrunc.privacy.rows.base import Rows
from jaxtrunc.privacy.rows.grouped import Grouped

# In standard deviations: noise passes it once in 700 times.
SHOWS = 3.0

Failures = list[tuple[Array, Status]]


def kind_of(event: Array) -> Array:
    """Zero or one, and two for anything else."""
    return jnp.where((event == 0) | (event == 1), event, 2)


def event_failures(zeros: Noisy, ones: Noisy, others: Noisy) -> Failures:
    """With codes 1 and 2, every row that is left would pass for an event."""
    has_zeros, has_ones, has_others = (c.value > SHOWS * c.sigma for c in (zeros, ones, others))
    return [
        (has_others & ~(has_zeros & has_ones), Status.INVALID_EVENT),
        (has_zeros & ~has_ones, Status.NO_EVENTS),
    ]


def check_events(
    account: Account,
    rows: Rows,
    problem: Problem,
    *,
    # At epsilon 1 it shows about 130 rows of a kind.
    part: float = 0.02,
) -> tuple[Failures, Account]:
    """From a count of each kind, among the rows that have a value."""

    def kinds(table: Array) -> Array:
        cells, _, event = problem.ending.follow_up(table)
        return (kind_of(event) + 0 * cells[:, -1])[:, None]

    counts, account = code_counts(account, Grouped(rows.viewed(kinds)), 3, part * account.remaining)
    return event_failures(*(Noisy(each, counts.sigma) for each in counts.slots[0, 0])), account
