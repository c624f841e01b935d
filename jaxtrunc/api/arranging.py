"""From the arguments of `fit` to the numeric table that is fitted."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtrunc._core.devices import unchecked
from jaxtrunc._core.tracing import is_traced, is_transforming
from jaxtrunc.api import holding
from jaxtrunc.api.encoding import encoding_for
from jaxtrunc.api.roles import Roles, rest_of, roles_in
from jaxtrunc.api.terms import Terms
from jaxtrunc.api.units import Found, Units, assign_groups, checked_units, find_labels
from jaxtrunc.estimation import censoring
from jaxtrunc.estimation.problem import Problem, problem_for
from jaxtrunc.estimation.release import Release
from jaxtrunc.families.follow_up import Ending
from jaxtrunc.families.vetting import rehearsed
from jaxtrunc.methods.describing.noise_choice import best_norm
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.input import design
from jaxtrunc.privacy.input.source import is_source
from jaxtrunc.privacy.input.table import Table
from jaxtrunc.privacy.input.two_words import RESPONSE, has_words
from jaxtrunc.privacy.queries.discovery import with_threshold_delta

# The largest share that finding labels spends: in most fits, and if the labels are what is fitted.
MOST_SHARE, MOST_FOR_LEVELS = 0.2, 0.5

Arguments = Mapping[str, Any]  # All those of `fit`, by name.


class Arranged(NamedTuple):
    """A table that is ready to fit. `x` is secret, and so are the rows and people in `found`."""

    grant: Grant  # The remaining budget.
    x: Any  # An array, a `Stream` or a `RaggedTable`.
    problem: Problem
    norm: int  # 1 for Laplace noise, and 2 for Gaussian.
    found: Found
    columns: tuple[str, ...] | None
    design: design.Design | None


@unchecked()
def arrange(family: Any, given: Arguments, terms: Terms) -> Arranged:
    """Read the rows, find their labels, assign people to groups, and encode all as numbers.

    Every argument is checked before labels are found (partition selection), so that no error can
    follow a noisy answer.
    """
    grant, binding = terms.opened(given, family.is_descriptive)
    origin, formula = _origin(family, given), given["formula"]
    encoding = encoding_for(family, origin.first, formula, origin.roles)

    used = [] if formula is not None else origin.roles.used_up(origin.first, family.has_levels)

    def read(x: Any, roles: Roles) -> Table:
        columns = roles.found_in(x)
        return columns.beside(encoding.read(rest_of(x, used), columns.offset))

    held, grant = origin.held(grant, read, binding)
    table, unlisted = held.table, encoding.unlisted(held.table)
    if given["method"] is not None or is_transforming():
        unlisted.pop(RESPONSE, None)  # A text response is then read as numbers.
    units = checked_units(held, grant, given["groups"], given["max_rows"], given["max_groups"])
    binary = encoding.binary(table, min(units.shape[0], len(table)))
    problem = _problem(encoding.family, binary, given)
    censoring.require_censorable(problem, binary.size)
    units.require_capacity(problem, binary.size - problem.has_offset)
    require_single_rows(family, units)
    programs = rehearsed(problem.family, problem.survival, binary.size, table.is_double)
    norm = 2
    # With several columns, most labels would fall below the higher threshold of Laplace noise.
    may_use_laplace = suits_laplace(grant, given["weights"], terms) and len(unlisted) < 2
    if family.is_descriptive and (may_use_laplace or _is_pure(grant)):
        kinds = (0, 1) if family.has_levels else (binary.size, 0)
        norm = best_norm(*kinds, units.guessed_group_size, grant.epsilon, grant.delta)
    grant = grant.for_noise(norm)
    if _always_reserves_delta(family, given):
        grant = with_threshold_delta(grant)
    names = getattr(origin, "names", None)
    grant = terms.admitted(grant, binding, given, units, norm, encoding, names, programs)

    most = MOST_FOR_LEVELS if family.has_levels and unlisted else MOST_SHARE
    found, grant = find_labels(grant, units, [*unlisted.values()], norm, most)
    encoded = encoding.encoded(table, dict(zip(unlisted, found.labels, strict=True)))
    family, numbers, binary, own_names, made = encoded
    found, grant = assign_groups(grant, found, binary.size, norm)
    x, problem = found.matrix(numbers, family.is_descriptive), _problem(family, binary, given, made)
    return Arranged(grant, x, problem, norm, found, names or own_names, made)


def may_find_labels(family: Any, given: Arguments) -> bool:
    """Whether the fit may set aside some of delta to find labels. Only public layout decides."""
    x = given["x"]
    return (
        (given["by"] is not None and given["groups"] is None)
        or _always_reserves_delta(family, given)
        or (family.has_levels and family.arguments()["levels"] is None)
        or (
            given["method"] is None
            and not (x is None or is_source(x))
            and has_words(family, rest_of(x, roles_in(given).used_up(x, fits_labels=False)))
        )
    )


def require_single_rows(family: Any, units: Units) -> None:
    """Refuse `totals` for people: it would sum each person's mean, and be mistaken for a total."""
    if getattr(family, "totals", False) and len(units.shape) > 1:
        raise ValueError(
            "totals must be False for people with several rows, who each count as their mean. "
            "For a total, add up each person's rows first, and pass one row for each"
        )


def suits_laplace(grant: Grant, weights: Any, terms: Terms) -> bool:
    """Whether Laplace noise may be used. With weights, it is used only if delta is zero.

    Weights need more queries, and the long tail of Laplace noise would mask the largest weights.
    """
    return _is_pure(grant) or (terms.may_use_laplace and grant.norm != 2 and weights is None)


def labelled(release: Release, found: Found, condition: str | None) -> Release:
    """The release with its groups, privacy unit, condition and limit on a person's groups.

    A condition without `by` is fitted as a batch of one, whose axis is dropped here.
    """
    if found.groups is None and found.batch is not None:
        release = jax.tree.map(lambda leaf: leaf[0], release)
    memberships = None
    if (limit := found.limit) is not None:
        shape, dtype = np.shape(release.status), release.usable.dtype
        memberships = {
            name: np.full(shape, getattr(limit, name), dtype) for name in ("most", "cut")
        }
    return dataclasses.replace(
        release,
        groups=found.groups,
        unit=found.units.unit,
        where=condition,
        memberships=memberships,
    )


def _is_pure(grant: Grant) -> bool:
    return not is_traced(grant.delta) and bool(grant.delta == 0)


def _streams_columns(family: Any, given: Arguments) -> bool:
    x, has_roles = given["x"], roles_in(given).are_given
    is_typed = isinstance(x, holding.Chunks) or given["formula"] is not None or family.has_levels
    return is_source(x) and (is_typed or has_roles)


def _always_reserves_delta(family: Any, given: Arguments) -> bool:
    """Whether delta is set aside even if no column holds labels, so the cost is known ahead."""
    may_have_words = getattr(family, "is_classifier", False) and _streams_columns(family, given)
    return given["formula"] is not None or may_have_words


def _origin(family: Any, given: Arguments) -> holding.Origin:
    x, roles = given["x"], roles_in(given)
    if _streams_columns(family, given):
        return holding.ColumnChunks(x, roles)
    return holding.NumberChunks(x, family) if is_source(x) else holding.Origin(x, roles)


def _problem(
    family: Any, binary: np.ndarray, given: Arguments, made: design.Design | None = None
) -> Problem:
    return dataclasses.replace(
        problem_for(family, binary, given["survival"], given["offset"] is not None, made),
        censoring=given["censoring"],
        is_weighted=given["weights"] is not None,
        ending=Ending(given["entry"] is not None, given["event"] is not None),
    )
