"""`fit`: check the public arguments, prepare the table, and run the method's compiled program."""

import dataclasses
import inspect
import warnings
from collections.abc import Mapping
from typing import Any

from jax import Array

from jaxtrunc._core import program_cache
from jaxtrunc._core.devices import row_sharding
from jaxtrunc._core.sets import Box
from jaxtrunc.api.arranging import arrange, labelled
from jaxtrunc.api.roles import roles_in
from jaxtrunc.api.terms import NO_TERMS, Terms
from jaxtrunc.estimation.limits import require_within_limits
from jaxtrunc.estimation.prior import Prior, checked_prior
from jaxtrunc.estimation.problem import Problem, checked_family
from jaxtrunc.estimation.release import Release
from jaxtrunc.families.base import Family
from jaxtrunc.families.survival import Survival
from jaxtrunc.methods.default import fit_by_default, is_closed_form
from jaxtrunc.methods.describing import entry as describing
from jaxtrunc.methods.paper.published import Published, fit_as_published
from jaxtrunc.methods.regression.regress import require_regression
from jaxtrunc.methods.sgd.loop import fit_by_sgd
from jaxtrunc.methods.sgd.settings import SGD
from jaxtrunc.privacy.input.source import is_source
from jaxtrunc.privacy.noise.randomness import Noise
from jaxtrunc.privacy.program import run_anywhere
from jaxtrunc.privacy.queries.clipping import Truncation, checked_truncation

MAX_ROWS = 16


def fit(
    key: Array,
    family: Family,
    x: Any,
    *,
    epsilon: Any,
    delta: Any,
    survival: Survival = None,
    prior: Prior | None = None,
    truncation: Truncation = "tapered",
    method: Published | SGD | None = None,
    offset: Any = None,
    noise: Noise | None = None,
    by: Any = None,
    groups: Any = None,
    person: Any = None,
    max_rows: int = MAX_ROWS,
    formula: str | None = None,
    weights: Any = None,
    censoring: Box | None = None,
    event: Any = None,
    entry: Any = None,
    where: Any = None,
    max_groups: int | None = None,
) -> Release:
    """Estimate the parameters of `family` from the rows of `x`, with differential privacy.

    The release is `(epsilon, delta)`-DP for tables that differ in one replaced row, whatever their
    values, or with `person` in all the rows of one person (user-level privacy). The guarantee needs
    exact noise, which `secret_key()` gives, and does not cover timing.

    It protects the values in `x` and in the per-row arguments: `by`, `person`, `weights`, `offset`,
    `event`, `entry` and a mask for `where`. Their shapes, dtypes and column names are public, so
    the number of rows is too, unless `person` replaces it with the number of people. So are the
    layout of a list, and whether pandas indexes are in the same order. Every other argument but the
    key is public, including the text of a condition, and must not be computed from the rows. See
    docs/privacy.md.

    If `x` has named columns, a per-row argument may be the name of one, which is then not fitted.
    The function is pure, and works under `jit`, `vmap` and `lax.scan`. Streams, `person` and
    finding labels need an eager call.

    Args:
        key: A secret JAX key. See `secret_key`.
        family: The model, such as `Gaussian()`.
        x: The rows, of shape `(n, d)` or `(n,)`: an array, a list, a dict of columns, or a frame or
            series of pandas, polars or Arrow. A row gets no weight if it is outside the family's
            support or the survival set, or has a NaN or an infinity (`Summary` drops only that
            cell). A regression takes `(features, response)`, or one table that ends with the
            response, and a `Loss` any tuple or dict of arrays. An array of shape
            `(people, rows, d)`, padded with NaN, is treated as if `person` were given. An array
            whose rows are sharded over a mesh stays where it is. A memory-mapped array, or a
            function that returns a fresh iterable of chunks, is streamed: usually in two or three
            passes, and in more with weights or groups.
        epsilon: The privacy budget. Smaller is more private.
        delta: The additive term of the guarantee. Choose it well below `1 / n`. It may be zero for
            `Summary`, `Categorical` and `Counts`, if any levels and groups are listed.
        survival: For data that arrived truncated, the set to which it was truncated: a jittable
            predicate on one row, or a set such as `Box(low=0)`. The estimate is then of the
            untruncated population. A predicate must capture nothing computed from `x`.
        prior: A `Prior`: public knowledge of the data's location and scale.
        truncation: `"tapered"` scales rows beyond the clipping radius down to it, and `"hard"`
            drops them. Either way the bias is corrected. Regressions, a `Loss`, times to event and
            censored values take only `"tapered"`.
        method: `Published(...)` for the algorithms of the paper, or `SGD(...)` for minibatches and
            an optax optimizer. The default, a few full-batch steps, is more accurate than both.
        offset: For a regression of counts, a known term of each row's linear predictor: the log of
            its exposure.
        noise: `"exact"` adds discrete noise in integer arithmetic, and is the default for a key
            from `secret_key`. `"fast"` adds floating-point noise, which is for simulations only,
            and is the default for any other key.
        by: A group label for each row, or up to four columns of labels, whose groups are then
            tuples. The result is a batch, in the order of `release.groups`, for the budget of one
            release. `release.group(label)` selects one group.
        groups: The labels of `by` to fit. By default up to 100 common labels are found privately
            (partition selection).
        person: An id for each row. Each person then has equal weight, and standard errors are
            clustered by person.
        max_rows: The most rows of one person that are used, up to 256. The key chooses them.
        formula: For a regression on a data frame, a formula such as
            `"log(wage) ~ education + region"`. It needs the `formula` extra.
        weights: A survey weight for each row. The estimate is then the weighted one. A weight is
            protected as part of its own row, so weights that were calibrated on the table are taken
            as fixed. A row whose weight is not a positive number is left out. With `person`, each
            person has the mean of their rows' weights, and those rows count equally.
        censoring: A `Box(low, high)` of censoring limits. A value at or beyond a limit is known
            only to lie at or beyond it. This is for the response of `LinearRegression`, and for a
            continuous family of one variable.
        event: Each row's event indicator: 1 if its value was observed, and 0 if it is
            right-censored. A row with any other value gets no weight. This is for `KaplanMeier`,
            `HazardRegression` and the families that take `censoring`.
        entry: For `KaplanMeier` and `HazardRegression`, the time at which each row came under
            observation (delayed entry). The default is zero.
        where: The rows to use: a mask, or a condition on the columns of `x`, such as
            `"age >= 18 and sex == 'f'"`. Their number stays secret, which it would not if you
            filtered `x` beforehand. `release.size` is a noisy count of them.
        max_groups: With `by` and `person`, the most groups that one person contributes to. A higher
            limit needs more noise. By default it is chosen privately.

    Returns:
        A `Release`. If the rows do not support an estimate, its `ok` is false and its parameters
        are NaN, and the budget is still spent. Row values never cause an exception or a warning.

    Raises:
        TypeError, ValueError: If a public argument is wrong. A traced value cannot be checked, and
            gives `Status.INVALID_ARGUMENT` instead.

    Examples:
        >>> release = jt.fit(jt.secret_key(), jt.Gaussian(), x, epsilon=1.0, delta=1e-6)
        >>> bool(release.ok), release.params["mean"].round().tolist()
        (True, [40.0, 170.0])
    """
    return run_fit(dict(locals()))


def run_fit(arguments: dict[str, Any], terms: Terms = NO_TERMS) -> Release:
    """Run `fit` on a dict of all its arguments."""
    family, x, method = checked_family(arguments["family"]), arguments["x"], arguments["method"]
    prior, truncation = (
        checked_prior(arguments["prior"]),
        checked_truncation(arguments["truncation"]),
    )
    _require_compatible(family, x, arguments)
    if family.is_descriptive and truncation != "tapered":
        ignored = f"truncation is ignored: {type(family).__name__} never drops a far row"
        warnings.warn(ignored, stacklevel=3)
    if family.has_response:
        require_regression(Problem(family, arguments["survival"]), truncation)
    grant, rows, problem, norm, found, names, design = arrange(family, arguments, terms)
    if method is not None or problem.is_weighted or any(problem.ending):
        # The layout of a pair or a list is known only now that it has been read.
        _require_compatible(family, rows, arguments)
    if method is not None:
        require_within_limits(rows, problem, integrates=True)
    family, setting = problem.family, describing.Setting(found.batch, norm, problem.is_weighted)
    with program_cache.suspended(found.sets_shapes):
        if family.has_levels:
            (release,) = describing.of_labels(grant, rows, [family], setting)
        elif family.is_descriptive:
            release = describing.of_numbers(grant, rows, family, setting)
        elif method is None:
            is_light = is_closed_form(problem) and found.batch is None
            options: Any = {"truncation": truncation, "is_light": is_light, "for_each": found.batch}
            release = run_anywhere(fit_by_default, grant, rows, problem, prior, **options)
        elif isinstance(method, SGD):
            schedule = method.schedule(len(rows), grant.delta)
            release = fit_by_sgd(
                grant, rows, problem, prior, schedule=schedule, truncation=truncation
            )
        else:
            release = fit_as_published(grant, rows, problem, prior, method)
    release = labelled(release, found, roles_in(arguments).condition)
    return dataclasses.replace(release, columns=names, design=design)


def bound(key: Any, family: Any, x: Any, options: dict[str, Any]) -> dict[str, Any]:
    """All the arguments of this call of `fit` by name, with their defaults filled in."""
    call = inspect.signature(fit).bind(key, family, x, **options)
    call.apply_defaults()
    return call.arguments


def has_three_axes(x: Any) -> bool:
    """Whether `x`, or an array in it, has the shape (people, rows, columns)."""
    parts = x.values() if isinstance(x, Mapping) else x if isinstance(x, tuple) else [x]
    return any(getattr(part, "ndim", 0) == 3 for part in parts)


def _require_compatible(family: Family, x: Any, given: dict[str, Any]) -> None:
    """Raise for arguments that do not go together."""
    if not isinstance(given["method"], Published | SGD | None):
        raise TypeError("method must be jaxtrunc.Published(...), jaxtrunc.SGD(...) or None")
    of_people = has_three_axes(x)
    is_censored = given["censoring"] is not None or given["event"] is not None
    for applies, names, case in [
        (family.is_descriptive, ["survival", "prior", "method"], f"for {type(family).__name__}"),
        (family.is_loss, ["survival", "prior", "method"], "for a Loss"),
        (family.has_curve, ["survival", "prior", "method", "censoring"], "for a time to event"),
        (is_censored, ["prior", "method"], "for values that are censored"),
        (given["weights"] is not None, ["method"], "with weights"),
        (is_source(x) or row_sharding(x), ["method"], "for rows that are streamed or sharded"),
        (given["by"] is not None, ["method"], "with by"),
        (given["where"] is not None, ["method"], "with where"),
        (given["person"] is not None or of_people, ["method"], "for people with several rows"),
        (given["formula"] is not None, ["method", "prior"], "with a formula"),
    ]:
        if applies and (wrong := [name for name in names if given[name] is not None]):
            raise ValueError(f"{wrong[0]} must be None {case}")
    if (family.is_loss or family.has_curve or is_censored) and given["truncation"] != "tapered":
        raise ValueError("truncation must be 'tapered' for a Loss, and for censored values")
    if of_people and row_sharding(x):
        raise ValueError("x must not be sharded if it has several rows for each person")
