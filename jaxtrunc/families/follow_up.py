"""How long each row was watched, and how that ended."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Ending(NamedTuple):
    """Whether a table ends with a column of each, in this order."""

    has_entry: bool = False
    has_event: bool = False

    def follow_up(self, table: Array) -> "FollowUp":
        """Of some rows."""
        width = table.shape[1] - self.has_entry - self.has_event
        entry = table[:, width] if self.has_entry else jnp.zeros_like(table[:, 0])
        event = table[:, -1] if self.has_event else jnp.ones_like(table[:, 0])
        return FollowUp(table[:, :width], entry, event)


class FollowUp(NamedTuple):
    """Some rows of a table, taken apart."""

    cells: Array  # They end with the value at which the watch ended.
    entry: Array
    event: Array  # One if the value was seen, and zero if it is known only to be larger.

    @property
    def values(self) -> Array:
        """NaN where the event is neither 0 nor 1."""
        return jnp.where((self.event == 0) | (self.event == 1), self.cells[:, -1], jnp.nan)

    @property
    def times(self) -> Array:
        """The `values`, and NaN also unless they come at or after an entry that is not negative."""
        ends = self.values
        return jnp.where((self.entry >= 0) & (self.entry <= ends) & (ends < jnp.inf), ends, jnp.nan)
