"""The largest problems that are taken on. Beyond them, memory would run out after a long wait."""

from typing import Any

from jaxtrunc.estimation.problem import Problem
from jaxtrunc.privacy.input.table import width_of

# Matrices of this side are factorised, a few dozen times.
MOST_COLUMNS = 4_000
# Where the model is integrated, each of its thousands of points has this many statistics.
MOST_PARAMETERS = 2_000
# The published stages keep the sufficient statistic of every row.
MOST_STATISTICS_IN_ALL = 2**28


def require_within_limits(x: Any, problem: Problem, *, integrates: bool) -> None:
    """Raise if the table is too wide. A method that `integrates` always needs the model's side."""
    family, columns = problem.family, width_of(x)
    if columns > MOST_COLUMNS:
        raise ValueError(
            f"x may have at most {MOST_COLUMNS:,} columns, not {columns:,}: is it transposed?"
        )
    if (
        family.is_descriptive
        or family.has_gaussian_features
        and problem.survival is None
        and not integrates
    ):
        return
    count = family.parameter_count(columns)
    if count > MOST_PARAMETERS:
        raise ValueError(
            f"x gives this family {count:,} parameters, and the limit is {MOST_PARAMETERS:,}, "
            "except for a Gaussian with no survival set and the default method"
        )


def require_room_for_statistics(x: Any, problem: Problem, rows: int = 0) -> None:
    """Raise unless the statistics of all of `x`, or of that many `rows`, fit in memory."""
    require_within_limits(x, problem, integrates=True)
    entries = max(len(x), rows) * problem.family.statistic_size(width_of(x))
    if entries > MOST_STATISTICS_IN_ALL:
        raise ValueError(
            f"x has {entries:,} sufficient statistics in all, and the published algorithms take "
            f"at most {MOST_STATISTICS_IN_ALL:,}: use the default method"
        )
