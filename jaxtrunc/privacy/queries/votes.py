"""A noisy poll of the rows, by which a file's layout is found."""

import numpy as np
from jax import Array

from jaxtrunc.privacy.accounting.account import Noisy, Request, add_noise
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.noise.summation import exactly
from jaxtrunc.privacy.rows.compiling import compiled
from jaxtrunc.privacy.rows.size_classes import size_class


def noisy_votes(grant: Grant, ballots: np.ndarray, choices: int) -> tuple[np.ndarray, float]:
    """The noisy count of each choice in each question, and the noise's standard deviation.

    `ballots` has a row for each of `k` questions and a column for each voter, who is one row or one
    person. An entry is one of the `choices`, or -1 to abstain, and must depend on that voter alone.
    Replacing a voter moves at most two counts of each question by one, so the sensitivity is
    `(2 k)^(1/p)`. The whole `grant` is spent.
    """
    norm, size = grant.norm or 2, len(ballots) * choices
    counts = np.zeros(size_class(size, 1))  # So that most polls share one program.
    counts[:size] = np.ravel([np.bincount(own[own >= 0], minlength=choices) for own in ballots])
    noisy, sigma = noisy_counts(grant, counts, (2.0 * len(ballots)) ** (1 / norm), norm=norm)
    return np.asarray(noisy)[:size].reshape(-1, choices), float(sigma)


@compiled
def noisy_counts(grant: Grant, counts: Array, sensitivity: Array, *, norm: int) -> Noisy:
    """Add noise to `counts` of that `sensitivity`, spending the whole `grant`."""
    account = grant.open_for(norm)
    request = Request(exactly(counts), sensitivity, account.remaining, norm)
    return add_noise(account, [request])[0][0]
