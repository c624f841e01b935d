"""What a ledger or the command adds to a call of `fit` or `describe`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jax import Array

from jaxtrunc.api.roles import Roles, roles_in
from jaxtrunc.api.units import Units
from jaxtrunc.privacy.accounting.grant import Grant, checked_grant
from jaxtrunc.privacy.binding import Binding

# They are bound as columns of the table, or as they were checked: a generator is used up by then.
_BOUND_APART = {"key", "x", "epsilon", "delta", "groups", "columns", "categories", "quantiles"}


class Terms(NamedTuple):
    """By default, a call has its whole budget and either kind of noise, and nobody is told."""

    may_use_laplace: bool = True
    grant: Grant | None = None  # What is left of the budget, after the votes on a file's layout.
    # It gets the call's key and privacy unit before any query, and may refuse it.
    admit: Callable[[Array, str], None] = lambda key, unit: None

    def opened(self, given: Mapping[str, Any], may_be_pure: bool) -> tuple[Grant, Binding]:
        """The grant for these arguments, and the binding that must take in the rows."""
        whole = checked_grant(given["key"], given["epsilon"], given["delta"], may_be_pure)
        grant = whole if self.grant is None else self.grant
        # For fast noise, a secret key is given up only once it is bound.
        grant = grant.with_noise(None if given["noise"] == "fast" else given["noise"])
        return grant, Binding(grant.key)

    def admitted(
        self, grant: Grant, binding: Binding, given: Mapping[str, Any], units: Units, *checked: Any
    ) -> Grant:
        """The grant for the first query. `checked` is whatever else shapes the queries."""
        public = {n: v for n, v in given.items() if n not in {*_BOUND_APART, *Roles._fields}}
        condition = roles_in(given).condition
        key = binding.key_for(grant.key, grant[1:], public, condition, units.groups, checked)
        self.admit(key, units.unit)
        return grant.with_key(key).with_noise(given["noise"])


NO_TERMS = Terms()
