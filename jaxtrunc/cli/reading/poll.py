"""The budget for the votes on a file's layout. A question is asked again while it is in doubt."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxtrunc.methods.describing.noise_choice import best_norm
from jaxtrunc.privacy.accounting.cost import largest_mu, least_epsilon, mu_of_pure
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.program import sampler_for
from jaxtrunc.privacy.queries.discovery import with_threshold_delta
from jaxtrunc.privacy.queries.votes import noisy_votes

# The chance that noise alone makes one count significant, and any of many choices.
_FALSE_ALARM, _ANY_FALSE_ALARM = 1e-4, 1e-3
# A first round shows a unanimous vote, with this many standard deviations to spare.
_SPARE = 2.5
_DEAR = 0.1  # No question is asked if even that would take a larger share.
# It also aims at noise of this fraction of the voters, while that raises the fit's by the second.
_FINE, _SLIGHT = 0.005, 0.002
_MOST_SLIGHT = 4  # The second is allowed once for each question, up to this many.
# Rounds for doubts are the dearer the fewer the voters, and are then needed most. All the rounds of
# a question may take this many times the whole budget's noise over the voters, within `_SHARES`:
# 5% for 3,000 rows at epsilon 1. They may always take half as much as the first.
_FOR_DOUBTS, _SHARES = {1: 100, 2: 36}, (0.04, 0.3)


class Tally(NamedTuple):
    """The noisy counts of one question's choices."""

    counts: np.ndarray
    sigma: float  # Infinite if there were too few voters to ask.
    sigmas: float  # How many of those make a count significant.

    def shows(self, choice: int) -> bool:
        """Whether some voters surely made that `choice`."""
        return bool(self.counts[choice] > self.sigmas * self.sigma + 0.5)

    def hints(self, choice: int) -> bool:
        """Whether they may have, so that it is worth asking again."""
        return bool(self.counts[choice] > self.sigmas * self.sigma / 2 + 0.5)

    @property
    def leader(self) -> int | None:
        """The commonest choice, if it is significant."""
        return best if self.shows(best := int(np.argmax(self.counts))) else None

    def is_clear(self) -> bool:
        """Whether there is a leader, and it is well ahead."""
        second, first = np.sort(self.counts)[-2:]
        return self.leader is not None and first - second > self.sigmas * self.sigma / 2

    def pooled(self, other: "Tally") -> "Tally":
        """The mean of two independent tallies, weighted by their precisions."""
        weight = other.sigma**2 / (self.sigma**2 + other.sigma**2)
        counts = weight * self.counts + (1 - weight) * other.counts
        return Tally(counts, weight**0.5 * self.sigma, self.sigmas)


class Poll:
    """Asks questions of the rows, from the `grant` of one run, and keeps what is left of it.

    `pay` gets the cost so far, as `(epsilon, delta)`, before each round is asked.
    """

    def __init__(
        self,
        grant: Grant,
        may_use_laplace: bool = False,
        pay: Callable[[float, float], None] = lambda epsilon, delta: None,
    ) -> None:
        self._may_use_laplace, self._pay = may_use_laplace, pay
        self._epsilon, self._delta = float(grant.epsilon), float(grant.delta)
        self._mu = largest_mu(self._epsilon, self._delta) if self._delta else 0.0
        self._grant, self._pure, self._squared_mu = grant, 0.0, 0.0

    @property
    def rest(self) -> Grant:
        """What is left for the fit."""
        return self._grant

    @property
    def share(self) -> float:
        """The fraction of the budget that is spent: of `mu^2`, or for Laplace noise of epsilon."""
        return 0.0 if self._grant.portion is None else 1 - float(self._grant.portion)

    @property
    def cost(self) -> tuple[float, float]:
        """The `epsilon` and `delta` of all the rounds so far."""
        if not self._squared_mu:
            return self._pure, 0.0
        return self._pure + least_epsilon(self._squared_mu**0.5, self._delta), self._delta

    @property
    def least_mu(self) -> float:
        """The `mu` of the whole run, if Laplace votes are followed by Gaussian noise. Else zero."""
        if not (self._pure and self._delta):
            return 0.0
        return math.hypot(
            mu_of_pure(self._pure), largest_mu(self._epsilon - self._pure, self._delta)
        )

    def generator(self) -> np.random.Generator:
        """Secret random numbers, for choosing the voters of a large file. They cost nothing."""
        generator, self._grant = sampler_for(self._grant)
        return generator

    def ask(
        self, ballots: np.ndarray, choices: int, is_settled: Callable[[Tally], bool]
    ) -> list[Tally]:
        """A tally for each row of `ballots`. Nothing is spent if the voters are far too few."""
        questions, voters = ballots.shape
        norm = self._norm(questions, max(voters, 1), choices)
        sigmas, unit = _sigmas(norm, choices), self._unit(norm)

        def share_for(sigma: float, questions: int) -> float:
            return 2 * questions * (unit / sigma) ** norm

        if not voters or share_for(voters / sigmas, questions) > min(_SHARES[1], _DEAR * questions):
            return [Tally(np.zeros(choices), math.inf, sigmas)] * questions
        slight = norm * _SLIGHT * min(questions, _MOST_SLIGHT)
        share = min(share_for(voters / (sigmas + _SPARE), questions), _SHARES[1])
        share = max(share, min(share_for(_FINE * voters, questions), slight))
        tallies = self._round(ballots, choices, share, norm)
        most = float(np.clip(_FOR_DOUBTS[norm] * unit / voters, *_SHARES))
        left = max(most - share, share / 2)
        while doubtful := [i for i, tally in enumerate(tallies) if not is_settled(tally)]:
            # A round halves the noise, and is not worth asking on under an eighth of that cost.
            wanted = share_for(max(tallies[i].sigma for i in doubtful) / 3**0.5, len(doubtful))
            if (share := min(wanted, left)) < wanted / 8 or tallies[doubtful[0]].sigma < 0.1:
                break
            left -= share
            again = self._round(ballots[doubtful], choices, share, norm)
            for i, tally in zip(doubtful, again, strict=True):
                tallies[i] = tallies[i].pooled(tally)
        return tallies

    def _round(self, ballots: np.ndarray, choices: int, share: float, norm: int) -> list[Tally]:
        # The fit may go on to find labels, and then all its Gaussian noise must allow for that.
        grant = with_threshold_delta(self._grant.for_noise(2)) if norm == 2 else self._grant
        own, self._grant = grant.part(share, norm)
        if norm == 1:
            self._pure += float(own.portion) * self._epsilon
        else:
            self._squared_mu += float(own.portion) * (1.001 * self._mu) ** 2
        self._pay(*self.cost)
        counts, sigma = noisy_votes(own, ballots, choices)
        return [Tally(each, sigma, _sigmas(norm, choices)) for each in counts]

    def _norm(self, questions: int, voters: int, choices: int) -> int:
        """Laplace noise, if a summary of as many columns would still prefer it after the votes."""
        if not self._delta:
            return 1
        if not self._may_use_laplace or self._grant.norm == 2:
            return 2
        share = 2 * questions * self._unit(1) * (_sigmas(1, choices) + _SPARE) / voters
        columns = questions / (1 - min(share, 0.9)) ** 2
        return best_norm(columns, 0, voters, self._epsilon, self._delta)

    def _unit(self, norm: int) -> float:
        """The noise that the whole budget gives a count of sensitivity one."""
        return 1 / self._mu if norm == 2 else 2**0.5 / self._epsilon


def _sigmas(norm: int, choices: int) -> float:
    chance = min(_FALSE_ALARM, _ANY_FALSE_ALARM / choices)
    return -float(special.ndtri(chance)) if norm == 2 else -math.log(2 * chance) / 2**0.5
