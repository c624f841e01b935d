"""A budget before it is opened, and every way in which one is divided."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core import checks
from jaxtrunc._core.tracing import is_traced
from jaxtrunc.privacy.accounting.account import Account, LaplaceAccount, open_account
from jaxtrunc.privacy.accounting.calibration import (
    EPSILON_RANGE,
    MARGIN,
    SMALLEST_DELTA,
    is_valid_budget,
)
from jaxtrunc.privacy.accounting.cost import Budget, largest_mu
from jaxtrunc.privacy.noise.exact_noise import MOST_VALUES, proof_covers
from jaxtrunc.privacy.noise.randomness import draw_words, fork, gives_exact_noise, with_noise

# The fraction of min(delta, epsilon) that pays for the threshold in finding labels (partition
# selection). It is small, so that a ledger's reserve pays for many fits.
THRESHOLD_FRACTION = 1e-3


class Grant(NamedTuple):
    """The caller's key and the budget to spend with it. It must be used only once.

    A whole grant may be opened for either kind of noise. A part is bound to one kind by its type,
    since shares of `mu^2` and of `epsilon` do not add up.
    """

    key: Array
    epsilon: Any
    delta: Any
    portion: Any = None  # The fraction of `mu^2` (Laplace: `epsilon`) held. By default, all.
    hidden: Any = 0.0  # The part of `delta` spent on the threshold in finding labels.
    fit_id: Any = None  # See `Budget`.
    repeats: Any = None  # How many times each query is charged: a person's groups. By default, 1.

    @property
    def norm(self) -> int | None:
        """2 if it is bound to Gaussian noise, 1 if to Laplace noise, and else `None`."""
        return None if self.portion is None else 2

    def _bound_to(self, norm: int) -> "Grant":
        if self.norm not in (None, norm):
            raise TypeError("the parts of a grant must all be opened for the same kind of noise")
        return (Grant if norm == 2 else LaplaceGrant)(*self)

    @property
    def _own(self) -> Any:
        return 1.0 if self.portion is None else self.portion

    @property
    def _usable(self) -> Any:
        return self._own if self.repeats is None else self._own / self.repeats

    def open(self, has_thresholds: bool = False) -> Account:
        """An account for Gaussian queries, which holds the whole grant."""
        self._bound_to(2)
        # See `account.set_aside`.
        epsilon, delta = self.epsilon + jnp.log1p(-self.hidden), self.delta - self.hidden
        account = open_account(self.key, epsilon, delta, has_thresholds)
        return account._replace(
            mu=account.mu * self._usable**0.5,
            threshold_delta=account.threshold_delta + self.hidden,
        )

    def open_for(self, norm: int) -> Account:
        """An account for Gaussian queries if `norm` is 2, and for Laplace ones if it is 1."""
        if norm == 2:
            return self.open()
        self._bound_to(1)
        valid = is_valid_budget(self.epsilon, 0.5) & (self.delta >= 0) & (self.delta < 1)
        epsilon = jnp.where(valid, self.epsilon, 0.5) * self._usable * (1 - MARGIN)
        key, zero = draw_words(self.key, 0)[1], jnp.zeros_like(epsilon)
        return LaplaceAccount(key, epsilon, zero + valid, zero + self.hidden)

    def sigma_for(self, norm: int, sensitivity: float) -> Array:
        """The noise's standard deviation for a query given the whole grant. The key is not used."""
        return _whole_sigma(self._replace(key=jax.random.key(0)), norm, sensitivity)

    def part(self, share: Any, norm: int = 2) -> tuple["Grant", "Grant"]:
        """Split into that `share` and the rest, both bound to the noise of that `norm`."""
        whole = self._bound_to(norm)
        own, other = fork(self.key)
        return (
            whole._replace(key=own, portion=self._own * share),
            whole._replace(key=other, portion=self._own * (1 - share)),
        )

    def for_noise(self, norm: int) -> "Grant":
        """What is left, for that kind of noise. Only Laplace noise may be followed by the other.

        Laplace queries cost a pure `e`. Their answers may have chosen the noise that follows, so
        that is `(epsilon - e, delta)`-DP of either kind, and the total holds by basic composition.
        """
        if (self.norm, norm) != (1, 2):
            return self
        epsilon, delta = float(self.epsilon), float(self.delta)
        left = epsilon * self._own

        def ratio(hidden: float) -> float:
            mus = [largest_mu(e + math.log1p(-hidden), delta - hidden) for e in (left, epsilon)]
            return mus[0] / mus[1]

        portion = min(ratio(0), ratio(THRESHOLD_FRACTION * min(delta, epsilon))) ** 2
        return Grant(*self)._replace(portion=np.float64(portion))

    def with_key(self, key: Array) -> "Grant":
        """The same grant, with the key that `binding` gave for its call."""
        return self._replace(key=key)

    def in_each_of(self, groups: int) -> "Grant":
        """The grant for a table where a person may be in that many groups. See `privacy.groups`."""
        return self if groups == 1 else self._replace(repeats=float(groups))

    def split(self, *shares: float) -> list["Grant"]:
        """Grants with those fractions of `epsilon` and `delta`, by basic composition."""
        if min(shares) < 0 or sum(shares) > 1:
            raise ValueError("the shares of a grant must be non-negative and sum to at most 1")
        if self.portion is not None:
            raise TypeError("only a whole grant can be split by basic composition")
        keys = jax.random.split(self.key, len(shares))
        # A delta of 1 or more is invalid, but its fractions would each look valid.
        epsilon = jnp.where(self.delta < 1, self.epsilon, 0)
        return [Grant(keys[i], s * epsilon, s * self.delta) for i, s in enumerate(shares)]

    def with_noise(self, noise: Any) -> "Grant":
        """The same grant, with a key that gives the kind of `noise` asked for."""
        return self._replace(key=with_noise(self.key, noise))

    def void_unless(self, condition: Array) -> "Grant":
        """The same grant if `condition` holds, and otherwise one with no budget."""
        return self._replace(epsilon=jnp.where(condition, self.epsilon, 0))

    def cost(
        self, shares: dict[str, Array], account: Account | None = None, values: int = 0
    ) -> Budget:
        """The `Budget` that a release records. With a Gaussian `account`, it composes by `mu`.

        A method whose limits allow more than `MOST_VALUES / 2` noisy numbers must pass its number
        as `values`, since the proof of exact noise covers only so many.
        """
        is_laplace, unknown = account is not None and account.norm == 1, self.epsilon * jnp.nan
        exact = is_laplace | proof_covers(self.epsilon, self.delta) & (values <= MOST_VALUES // 2)
        exact = jnp.asarray(exact & (self.epsilon > 0) & gives_exact_noise(self.key))
        if account is None:
            return Budget(self.epsilon, self.delta, unknown, unknown, shares, exact)
        delta, mu = self.delta, account.mu / self._usable**0.5
        if is_laplace:  # It spends delta only on finding labels.
            delta, mu = jnp.where(account.remaining > 0, account.threshold_delta, delta), unknown
        shares = {name: share * self._own for name, share in shares.items()}
        if self.portion is not None:
            shares["overhead"] = 1 - self.portion
        return Budget(self.epsilon, delta, mu, account.threshold_delta, shares, exact, self.fit_id)


class LaplaceGrant(Grant):
    """A grant that is bound to Laplace noise."""

    @property
    def norm(self) -> int:
        return 1


def checked_grant(key: Array, epsilon: Any, delta: Any, may_be_pure: bool = False) -> Grant:
    """A grant from the caller's arguments. Raises if one is invalid, and names it."""
    checks.one_key(key)
    return Grant(key, *checked_budget(epsilon, delta, may_be_pure))


@functools.partial(jax.jit, static_argnums=1)  # Otherwise every eager call would compile.
def _whole_sigma(grant: Grant, norm: int, sensitivity: float) -> Array:
    return grant.open_for(norm).sigma_for(sensitivity, 1.0)


def checked_budget(epsilon: Any, delta: Any, may_be_pure: bool) -> tuple[Any, Any]:
    """The validated `epsilon` and `delta`. `delta` may be zero only if `may_be_pure`."""
    epsilon = checks.positive_array("epsilon", epsilon)
    delta = checks.real_array("delta", delta, ranks=(0,))
    is_pure = not is_traced(delta) and delta == 0
    if is_pure and not may_be_pure:
        raise ValueError(
            "delta must be positive, not 0: only Summary, and Categorical or Counts with listed "
            "levels, allow pure DP"
        )
    delta = delta if is_pure else checks.positive_array("delta", delta)
    if not is_traced(epsilon) and not is_valid_budget(epsilon, 0.5):
        raise ValueError("epsilon must be between {:g} and {:g}".format(*EPSILON_RANGE))
    if not is_traced(delta) and not is_pure and not is_valid_budget(1, delta):
        raise ValueError(f"delta must be below 1, and at least {SMALLEST_DELTA:g}")
    return epsilon, delta
