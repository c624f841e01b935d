"""What is to be estimated, and the checks that every private function makes first."""

from typing import Any

import numpy as np
from jax import Array

from jaxtrunc._core import checks
from jaxtrunc._core.tracing import pytree, static
from jaxtrunc.families.base import Family
from jaxtrunc.families.follow_up import Ending
from jaxtrunc.families.survival import Survival, features_of
from jaxtrunc.families.vetting import rehearsed
from jaxtrunc.privacy.accounting.grant import Grant, checked_grant
from jaxtrunc.privacy.binding import bound
from jaxtrunc.privacy.input.design import Design
from jaxtrunc.privacy.input.products import Layout
from jaxtrunc.privacy.input.table import read_table
from jaxtrunc.privacy.rows.base import Features


@pytree
class Problem:
    """A family, the survival set that the rows were truncated to, and the columns' roles."""

    family: Any  # Any subclass of `Family`. Its class attributes say which kind it is.
    survival: Survival
    known_binary: Any = None  # A mask of the columns whose dtype declares them binary.
    has_offset: bool = static(default=False)  # If so, the offset precedes the response.
    layout: Layout = static(default=Layout())  # The structure of a formula's features.
    censoring: Any = None  # A `Box` whose ends are the censoring limits.
    is_weighted: bool = static(default=False)  # If so, the weights are the first column.
    ending: Ending = static(default=Ending())

    @property
    def is_censored(self) -> bool:
        """Whether some values may be censored, at a limit or by an event indicator."""
        return self.censoring is not None or self.ending.has_event

    def features(self) -> Features:
        """The map from rows to the vectors that queries see, or `None` for the identity."""
        if self.family.rows_are_features and self.survival is None:
            return None
        return features_of(self.family.features, self.family, self.survival)


def checked_density(name: str, family: Family, **given: Any) -> tuple[Grant, Any, Problem]:
    """As `checked_problem`, for a function that fits only densities."""
    if checked_family(family).has_response or family.is_descriptive or family.is_loss:
        raise TypeError(
            "family must not be a regression, Loss, Summary or Categorical here: use fit"
        )
    return checked_problem(name, family=family, **given)


def checked_problem(
    name: str,
    key: Array,
    family: Family,
    x: Any,
    epsilon: Any,
    delta: Any,
    survival: Survival,
    **others: Any,
) -> tuple[Grant, Any, Problem]:
    """The grant, the numeric table and the problem, from all the arguments of the function `name`.

    An error names the wrong argument. The key is bound to every one of them.
    """
    table = read_table(x, checked_family(family).has_response)
    problem = problem_for(family, table.binary(), survival)
    programs = rehearsed(problem.family, problem.survival, table.binary().size, table.is_double)
    grant, x = checked_grant(key, epsilon, delta, family.is_descriptive), table.numbers()
    return (
        grant.with_key(bound(grant.key, x, grant[1:], problem, programs, name, others)),
        x,
        problem,
    )


def problem_for(
    family: Family,
    binary: np.ndarray,
    survival: Survival,
    has_offset: bool = False,
    design: Design | None = None,
) -> Problem:
    """Build the problem for a table with this mask of `binary` columns, or raise if it is unfit."""
    family = family.for_columns(binary.size - has_offset)
    survival = None if survival is None else checks.function("survival", survival)
    # These families always get a mask, so that tables of one shape share a compiled program.
    known_binary = binary if family.describes_any_table or family.has_response else None
    return Problem(
        family, survival, known_binary, has_offset, design.layout() if design else Layout()
    )


def checked_family(family: Any) -> Family:
    """Return `family`, or raise if it is not a `Family`."""
    if not isinstance(family, Family):
        raise TypeError("family must be an instance of a family, such as jaxtrunc.Gaussian()")
    return family
