"""Awkward simulated regressions at epsilon 1: how often the intervals hold statsmodels' values.

Each fit has new rows. The exit status is 1 if a coefficient's coverage is under 90%, counting a
refusal as a miss.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import statsmodels.api as sm
from scipy import special

import jaxtrunc as jt
from experiments import survey
from experiments.named_regressions import KINDS, coefficients

ROWS = 20_000
Rows = tuple[np.ndarray, np.ndarray]


def three_features(rng: np.random.Generator, n: int) -> np.ndarray:
    """An age, a fair flag and a standard score."""
    return np.c_[rng.normal(45, 12, n), rng.random(n) < 0.5, rng.standard_normal(n)]


def _logistic(intercept: float, slope: float) -> Callable[[np.random.Generator, int], Rows]:
    def draw(rng: np.random.Generator, n: int) -> Rows:
        x = three_features(rng, n)
        return x, rng.random(n) < special.expit(intercept + x @ [0.01, 0.3, slope])

    return draw


def _balances(rng: np.random.Generator, n: int) -> Rows:
    x = np.c_[rng.random(n) < 0.3, np.maximum(rng.normal(830, 480, n), 0), rng.gamma(6, 5_500, n)]
    return x, rng.random(n) < special.expit(-10.9 + 0.0057 * x[:, 1])


def _levels(rng: np.random.Generator, n: int) -> Rows:
    shares = 1 / np.arange(1, 21)
    x = np.eye(20)[rng.choice(20, n, p=shares / shares.sum()), 1:]
    return x, x @ np.sin(np.arange(19)) + rng.standard_normal(n)


def _mostly_zero(rng: np.random.Generator, n: int) -> Rows:
    x = three_features(rng, n)
    return x, rng.lognormal(5 + x @ [0.01, 0.2, 0.3], 1) * (rng.random(n) < 0.3)


def _rare_dummy(rng: np.random.Generator, n: int) -> Rows:
    x = three_features(rng, n)
    x[:, 1] = rng.random(n) < 0.005
    return x, x @ [0.05, 1, 0.5] + rng.standard_normal(n)


def _rare_reference(rng: np.random.Generator, n: int) -> Rows:
    x = np.eye(4)[rng.choice(4, n, p=[0.01, 0.2, 0.3, 0.49]), 1:]
    return x, rng.random(n) < special.expit(x @ [1, 0.5, -0.5])


def _overdispersed(rng: np.random.Generator, n: int) -> Rows:
    x = three_features(rng, n)
    return x, rng.poisson(np.exp(0.5 + x @ [0.01, 0.3, 0.3]) * rng.gamma(1, 1, n))


CASES = {
    "rare events": ("logistic", _logistic(-5.55, 0.7)),
    "balances": ("logistic", _balances),
    "steep": ("logistic", _logistic(-0.6, 10)),
    "20 levels": ("linear", _levels),
    "mostly zero": ("linear", _mostly_zero),
    "a flag as response": ("linear", _logistic(-3, 0.7)),
    "a rare dummy": ("linear", _rare_dummy),
    "a rare reference": ("logistic", _rare_reference),
    "overdispersed": ("poisson", _overdispersed),
}


def study(name: str, fits: int, rows: int = ROWS, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each fit and coefficient: whether its interval holds, and its error in standard ones."""
    (kind, draw), rng, held, errors = CASES[name], np.random.default_rng(0), [], []
    family, plain = KINDS[kind]
    for seed in range(fits):
        x, y = (part.astype(float) for part in draw(rng, rows))
        best, release = (
            sm.GLM(y, sm.add_constant(x), plain).fit(),
            survey.fit(family, (x, y), seed, **options),
        )
        low, high = map(coefficients, jt.confidence_interval(release))
        held.append((low <= best.params) & (best.params <= high))
        errors.append((coefficients(release.params) - best.params) / best.bse)
    return np.array(held), np.array(errors)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--rows", type=int, default=ROWS)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--sgd", action="store_true", help="Use the minibatch method.")
    arguments, missed = parser.parse_args(), False
    for name in arguments.only:
        method = jt.SGD() if arguments.sgd else None
        held, errors = study(name, arguments.fits, arguments.rows, method=method)
        least, worst = held.mean(axis=0).min(), np.nanmedian(np.abs(errors), axis=0).max()
        print(
            f"{name:<20} least coverage {least:.1%}; refused {np.isnan(errors[:, 0]).mean():.1%};",
            f"worst median error {worst:.1f} ordinary standard errors",
            flush=True,
        )
        missed |= least < 0.9
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())
