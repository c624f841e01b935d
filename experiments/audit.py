"""An empirical audit: lower confidence bounds on what fits reveal about one row.

Each method is run on two tables that differ in one row, placed where it has the most effect. A
threshold on the estimate guesses the table. It is chosen on a fifth of the fits and scored on the
rest, with Clopper-Pearson limits that together hold with probability 99.9%. A bound that
passes its claim raises an error.
"""

import contextlib
import io
import json
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxtrunc as jt
from experiments.figures import Row, study
from jaxtrunc.cli import commands
from jaxtrunc.privacy.noise.randomness import KEY_BYTES, key_from_bytes

_RISK = 1e-3
_BATCH = 250


class Case(NamedTuple):
    """A fit, and the two values of the differing row. The others are quantiles of `population`.

    A regression's rows have such a response, and a shuffled Gaussian feature.
    """

    family: Any
    population: Any
    values: tuple[Any, Any]
    options: dict[str, Any]
    rows_each: int = 0  # For people. The one who differs has one row in the first table.
    moves_group: bool = False  # Whether the row is in the second of two groups in the first table.
    # An argument of `fit`, its value in the other rows, and the two in the differing one.
    side: tuple[str, tuple[float, ...], tuple[float, float]] | None = None


def _hostile(center: jax.Array, row: jax.Array) -> jax.Array:
    """Squared error, but a far row has a huge gradient, and a huge curvature of its own sign."""
    far = jnp.where(jnp.abs(row) > 10, row, 0)
    return (row - center) ** 2 / 2 + 1e6 * far * (1e-3 * center**2 - center)


_NORMAL, _BUDGET = stats.norm(), {"epsilon": 4.0, "delta": 1e-5}
_HISTOGRAM, _COIN, _PURE = jt.Summary(), stats.bernoulli(0.5), {"epsilon": 2.0, "delta": 0}
_LARGE_DELTA = {"epsilon": 1.0, "delta": 0.1}  # Here one column gets Gaussian noise.
CASES = {
    "mean": Case(jt.GaussianMean(), _NORMAL, (-50, 50), _BUDGET),
    "mean, hard": Case(jt.GaussianMean(), _NORMAL, (-2, 2), _BUDGET | {"truncation": "hard"}),
    "covariance": Case(jt.GaussianCovariance(), _NORMAL, (0, 50), _BUDGET),
    "exponential": Case(jt.Exponential(), stats.expon(), (50, 0), _BUDGET),
    "linear": Case(jt.LinearRegression(), _NORMAL, ([50, -500], [50, 500]), _BUDGET),
    "logistic": Case(jt.LogisticRegression(), stats.bernoulli(0.5), ([3, 0], [3, 1]), _BUDGET),
    "poisson": Case(jt.PoissonRegression(), stats.poisson(9), ([-9, 300], [9, 300]), _BUDGET),
    "quantile": Case(jt.QuantileRegression(), _NORMAL, ([50, -500], [50, 500]), _BUDGET),
    "hostile loss": Case(jt.Loss(_hostile, 0.0), _NORMAL, (-50, 50), _BUDGET),
    "SGD": Case(
        jt.GaussianMean(), _NORMAL, (-50, 50), _BUDGET | {"method": jt.SGD(steps=12, batch_size=80)}
    ),
    "summary, pure": Case(jt.Summary(sd=False), _NORMAL, (-50, 50), {"epsilon": 2.0, "delta": 0}),
    "histogram": Case(_HISTOGRAM, _COIN, (0, 1), _LARGE_DELTA),
    "histogram, person": Case(_HISTOGRAM, _COIN, (0, 1), _PURE, rows_each=3),
    "histogram, group": Case(_HISTOGRAM, _COIN, (0, 1), _PURE, moves_group=True),
    "categorical, pure": Case(
        jt.Categorical([0, 1]), stats.bernoulli(0.5), (1, 0), {"epsilon": 2.0, "delta": 0}
    ),
    "person": Case(jt.GaussianMean(), _NORMAL, (-50, 50), _BUDGET, rows_each=3),
    "group": Case(jt.GaussianMean(), _NORMAL, (-50, 50), _BUDGET, moves_group=True),
    "weight": Case(
        jt.GaussianMean(), _NORMAL, (-50, 50), _BUDGET, side=("weights", (1, 2), (1e9, 1e3))
    ),
    "condition": Case(jt.GaussianMean(), _NORMAL, (50, 50), _BUDGET, side=("where", (1,), (0, 1))),
    "count, condition": Case(
        jt.Counts([0, 1]), _COIN, (0, 0), _PURE, side=("where", (1, 0), (0, 1))
    ),
    "event": Case(
        jt.KaplanMeier([0.2]), stats.uniform(), (0.19, 0.19), _BUDGET, side=("event", (1,), (0, 1))
    ),
    "Published, tight": Case(
        jt.GaussianMean(),
        _NORMAL,
        (-3.4, 3.4),
        _BUDGET
        | {
            "method": jt.Published(rows=400, distance=0.2, accounting="tight", steps=1_000),
            "prior": jt.Prior(0, 0.1),
        },
    ),
    "Published": Case(
        jt.GaussianMean(),
        _NORMAL,
        (-3, 3),
        {"epsilon": 1.9, "delta": 0.01, "method": jt.Published(rows=10, distance=0.01)},
    ),
}

IN_GROUPS = {
    "several groups": Case(jt.GaussianMean(), _NORMAL, (-50, 50), _BUDGET | {"max_groups": 3}),
    "several, counts": Case(jt.Counts([0, 1]), _COIN, (1, 0), _PURE),
}
FILE = Case(_HISTOGRAM, _COIN, ("0;", "1,0;7"), _LARGE_DELTA)


def many(run: Callable[[jax.Array, jax.Array], Any], tables: np.ndarray, count: int) -> list[Any]:
    """For each table, the stacked results of `count` runs under `vmap`, with exact noise."""
    batched = jax.jit(jax.vmap(run, (0, None)))
    keys = jax.random.split(
        key_from_bytes(bytes(KEY_BYTES)), (len(tables), count // _BATCH, _BATCH)
    )
    results = [[batched(batch, x) for batch in keys[i]] for i, x in enumerate(tables)]
    return [jax.tree.map(lambda *leaves: np.concatenate(leaves), *each) for each in results]


def rate_limits(hits: Any, count: int) -> tuple[Any, Any]:
    """The Clopper-Pearson limits of a probability, each wrong with half of the risk."""
    low = stats.beta.ppf(_RISK / 2, hits, count - hits + 1)
    high = stats.beta.isf(_RISK / 2, hits + 1, count - hits)
    return np.nan_to_num(low, nan=0), np.nan_to_num(high, nan=1)


def lower_bound(low: np.ndarray, high: np.ndarray, measure: Callable) -> float:
    """The most that `measure(true positive rate, false positive rate)` is sure to reach."""

    def bound(low: np.ndarray, high: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        false, true = (np.sum(scores[:, None] > cuts, axis=0) for scores in (low, high))
        with np.errstate(all="ignore"):
            found = measure(rate_limits(true, len(high))[0], rate_limits(false, len(low))[1])
        return np.fmax(found, 0)

    part = len(low) // 5
    cuts = np.nanquantile(high[:part], np.linspace(0.3, 0.99, 50))
    best = np.argmax(bound(low[:part], high[:part], cuts))
    return bound(low[part:], high[part:], cuts[best, None])[0]


def audit(case: Case, fits: int, rows: int = 400) -> tuple[float, float, float]:
    """Lower bounds on epsilon and on mu, and the mu that the release claims, if it does."""
    others = case.population.ppf((np.arange(rows - 1) + 0.5) / (rows - 1))
    if np.ndim(case.values) == 2:
        others = np.c_[np.random.default_rng(0).standard_normal(rows - 1), others]
    tables = np.float32([[*others, value] for value in case.values])

    if case.rows_each:
        tables = np.repeat(tables[..., None, None], case.rows_each, axis=2)
        tables[0, -1, 1:] = np.nan
    if case.moves_group:
        tables = np.concatenate([tables[:, :-1], tables], axis=1)
        tables[0, -1] = tables[1, -1]
        labels = np.float32([[0] * (rows - 1) + [1] * (rows - 1) + [last] for last in (1, 0)])
        tables = np.stack([tables, labels], axis=-1)

    if case.side:
        name, usual, differing = case.side
        sides = [[*np.resize(usual, rows - 1), last] for last in differing]
        tables = np.stack([tables, np.float32(sides)], axis=-1)

    def run(key: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        if case.side:
            release = jt.fit(key, case.family, x[:, 0], **{name: x[:, 1]}, **case.options)
            first = jax.tree.leaves(release.params)[-1][0]
            return -first if case.family.has_curve else first, release.budget.mu
        if case.moves_group:
            batch = jt.fit(key, case.family, x[:, 0], by=x[:, 1], groups=[0, 1], **case.options)
            return jnp.subtract(*batch.params["mean"][:, 0]), batch.budget.mu[0]
        release = jt.fit(key, case.family, x, **case.options)
        return jax.tree.leaves(release.params)[0].ravel()[0], release.budget.mu

    (low, claimed), (high, _) = many(run, tables, fits // 2)
    return *_revealed(low, high, case.options["delta"]), claimed[0]


def _revealed(low: np.ndarray, high: np.ndarray, delta: float) -> tuple[float, float]:
    epsilon = lower_bound(low, high, lambda true, false: np.log((true - delta) / false))
    mu = lower_bound(low, high, lambda true, false: stats.norm.ppf(true) - stats.norm.ppf(false))
    return epsilon, mu


def audit_groups(case: Case, fits: int, people: int = 300) -> tuple[float, float, float]:
    """As `audit`, where everyone has a row in each of three groups. Ids need eager calls."""
    others = np.repeat(case.population.ppf((np.arange(people - 1) + 0.5) / (people - 1)), 3)
    roles = {"by": np.tile([0, 1, 2], people), "person": np.repeat(np.arange(people), 3)}
    keys, scores = jax.random.split(key_from_bytes(bytes(KEY_BYTES)), (2, fits // 2)), [[], []]
    for own, value, found in zip(keys, case.values, scores, strict=True):
        for key in own:
            x = np.r_[others, [value] * 3]
            batch = jt.fit(
                key, case.family, x, groups=[0, 1, 2], max_rows=3, **roles, **case.options
            )
            found.append(np.sum(jax.tree.leaves(batch.params)[0][:, 0]))
    return *_revealed(*np.array(scores), case.options["delta"]), batch.budget.mu[0]


def audit_file(case: Case, fits: int, rows: int = 600) -> tuple[float, float, float]:
    """As `audit`, by the command with no flags, where the differing row is a file's first.

    In one file it has the only decimal comma, and the only cell of a second column. Any difference
    in the layout line or the exit status would give the file away.
    """
    others = "".join(f"{i % 2};\n" for i in range(rows - 1))
    line = ["describe", "-", "--json", *(f"--{n}={v}" for n, v in case.options.items())]
    rng, scores, usual = np.random.default_rng(0), [[], []], None
    for first, found in zip(case.values, scores, strict=True):
        for _ in range(fits // 2):
            table = io.TextIOWrapper(io.BytesIO(f"flag;note\n{first}\n{others}".encode()))
            with (
                mock.patch("secrets.token_bytes", rng.bytes),
                mock.patch("sys.stdin", table),
                contextlib.redirect_stdout(out := io.StringIO()),
                contextlib.redirect_stderr(err := io.StringIO()),
            ):
                outcome = commands.run(line), err.getvalue().partition("Finding")[0]
            if outcome != (usual := usual or outcome):
                found.append(np.inf)
                continue
            (release,) = json.loads(out.getvalue())["releases"]
            found.append(release["params"]["mean"][0])
    return *_revealed(*np.minimum(scores, 9), case.options["delta"]), release["budget"]["mu"]


def audit_threshold(fits: int, epsilon: float, delta: float) -> tuple[float, float, float]:
    """How often the box shows the bin of a table's only row: limits on that, and on epsilon."""
    tables = np.full((2, 10), np.nan, np.float32)
    tables[:, 0] = -1e3, 1e3

    def run(key: jax.Array, x: jax.Array) -> jax.Array:
        box = jt.stages.bounding_box(key, jt.GaussianMean(), x, epsilon=epsilon, delta=delta)
        return box.center[0] > 0

    false, true = (rate_limits(np.sum(shown), len(shown)) for shown in many(run, tables, fits // 2))
    return *true, float(jnp.log(jnp.maximum((true[0] - delta) / false[1], 1)))


# What differs, for the manual. The other cases run in the tests alone.
_SHOWN = {
    "mean": "`GaussianMean`",
    "person": "The same, for a person with another number of rows",
    "group": "The same, for a row that changes its group",
    "condition": "The same, for a row that comes to meet a condition",
    "weight": "The same, for a row with a huge weight",
    "several groups": "The same, for one of 300 people in three groups each",
    "summary, pure": "`Summary(sd=False)`",
    "histogram": "`Summary()` of a binary column",
    "histogram, person": "The same, for a person",
    "histogram, group": "The same, for a row that changes its group",
    "file": "`jaxtrunc describe` with no flags, for a row with a file's only decimal comma",
    "categorical, pure": "`Categorical`",
    "count, condition": "`Counts`, for a row that comes to meet a condition",
    "several, counts": "`Counts`, for a person in three groups, with the limit found privately",
    "linear": "`LinearRegression`",
    "logistic": "`LogisticRegression`",
    "poisson": "`PoissonRegression`",
    "quantile": "`QuantileRegression`",
    "hostile loss": "A hostile `Loss`",
    "event": "`KaplanMeier`, for a row whose event changes",
    "SGD": "`SGD`",
    "Published, tight": "`Published`, tight, whose DP-SGD has half of ε",
}


@study(_SHOWN, fits=6_000)
def bounds(name: str, fits: int) -> Row:
    run = audit if name in CASES else audit_groups if name in IN_GROUPS else audit_file
    case = CASES.get(name) or IN_GROUPS.get(name, FILE)
    (epsilon, mu, claimed), allowed = run(case, fits), case.options["epsilon"]
    if epsilon > allowed or mu > claimed:
        raise RuntimeError(f"{name} reveals more than it claims: epsilon {epsilon}, mu {mu}")
    return {
        "Case": _SHOWN[name],
        "Claimed ε, δ": f"{allowed:g}, {case.options['delta']:g}",
        "ε at least": f"{epsilon:.2f}",
        "Claimed μ": f"{claimed:.2f}" if np.isfinite(claimed) else "",
        "μ at least": f"{mu:.2f}",
    }


@study([(1.0, 0.1)], fits=6_000)
def threshold(budget: tuple[float, float], fits: int) -> Row:
    low, high, epsilon = audit_threshold(fits, *budget)
    if low > 0.01 or epsilon > budget[0]:
        raise RuntimeError("the box shows a lone row's bin too often")
    return {"Allowed": "1%", "Shown": f"{low:.1%} to {high:.1%}"}
