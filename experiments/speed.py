"""The speed targets: warm float32 fits beside a baseline in the same run, and whole processes.

The exit status is 1 if a target is missed.
"""

import argparse
import functools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxtrunc as jt
from experiments import coinpress, processes
from experiments.benchmark import by_coinpress

BUDGET = {"epsilon": 1.0, "delta": 1e-6}
_RNG = np.random.default_rng(0)


def seconds(work: Callable[[], object]) -> float:
    """The time of one call."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def compare(name: str, ours: Callable, baseline: Callable, target: float, rounds: int = 5) -> bool:
    """Print median times, taken in turns so that both sides see the same load."""
    first = seconds(ours)
    if not np.all(ours().ok):
        raise RuntimeError(f"{name} failed, so its time means nothing")
    times = []
    for _ in range(rounds):
        time.sleep(0.2)  # BLAS threads spin for a while after their work.
        times.append((seconds(ours), seconds(baseline)))
    warm, reference = map(statistics.median, zip(*times, strict=True))
    met = warm <= target * reference
    print(
        f"{name:<44}first call {first:4.1f} s, warm {warm * 1e3:4.0f} ms against",
        f"{reference * 1e3:5.0f} ms: ratio {warm / reference:.2f}, target {target}",
        "" if met else "MISSED",
        flush=True,
    )
    return met


def fitting(family: object, x: Any) -> Callable[[], jt.Release]:
    """A call that fits `x`, already on the device, with a new key each time."""
    on_device = jax.device_put(x)
    return functools.partial(_fit, family, on_device)


def _fit(family: Any, x: Any, **options: Any) -> jt.Release:
    return jt.fit(jt.secret_key(), family, x, **BUDGET | options)


def normal(*shape: int) -> np.ndarray:
    """Standard Gaussian float32."""
    return _RNG.standard_normal(shape, np.float32)


def large_tables() -> Iterator[bool]:
    """A million rows."""
    white = normal(10**6, 50) + np.float32(10)
    x = white @ (np.eye(50, dtype=np.float32) + normal(50, 50) / 20)
    ours = fitting(jt.Gaussian(), x)
    yield compare("Gaussian, d = 50, np.cov", ours, lambda: np.cov(x.T, dtype=x.dtype), 1.5)
    on_host = x.astype(float)
    ours = functools.partial(_fit, jt.Gaussian(), on_host)
    yield compare("The same as NumPy float64", ours, functools.partial(np.cov, on_host.T), 2.5)
    del on_host, ours
    ours = fitting(jt.GaussianMean(), white)
    yield compare("GaussianMean, d = 50, np.mean", ours, lambda: white.mean(0), 2)
    sizes = _RNG.gamma(2.5, 3e4, 10**6).astype(np.float32)
    ours = fitting(jt.Gamma(), sizes)
    yield compare("Gamma, scipy.stats.gamma.fit", ours, lambda: stats.gamma.fit(sizes, floc=0), 6)
    short, long = (fitting(jt.Gaussian(), normal(n, 10)) for n in (10**6, 10**7))
    short()
    yield compare("Gaussian, d = 10, ten times the rows", long, short, 11)


def shapes() -> Iterator[bool]:
    """Against CoinPress from 10,000 rows, and the wide ones against NumPy too."""
    for n, d in [(10**4, 10), (10**5, 100), (10**6, 10), (200_000, 500)]:
        x, rounds = normal(n, d) + np.float32(3), 1 if d > 100 else 5
        ours, name = fitting(jt.Gaussian(), x), f"Gaussian, {n:,} x {d}"
        yield compare(f"{name}, CoinPress", ours, functools.partial(by_coinpress, x), 1, rounds)
        if d >= 100:
            baseline = functools.partial(np.cov, x.T, dtype=x.dtype)
            yield compare(f"{name}, np.cov", ours, baseline, 5, rounds)


def exact_noise() -> Iterator[bool]:
    """Against the fast kind."""
    x = jax.device_put(normal(10**5, 10))
    exact, fast = (functools.partial(_fit, jt.Gaussian(), x, noise=k) for k in ("exact", "fast"))
    fast()
    yield compare("Exact noise, 100,000 x 10, fast noise", exact, fast, 1.25, rounds=15)


def growth() -> Iterator[bool]:
    """A million rows of three columns, against a tenth of them."""
    x, ids = normal(10**6, 3), np.arange(10**6)
    for name, family, options in [
        ("Summary", jt.Summary(), lambda n: {}),
        ("Four groups", jt.Summary(), lambda n: {"by": ids[:n] % 4}),
        ("People", jt.Summary(), lambda n: {"person": ids[:n] // 4, "max_rows": 4}),
        ("LinearRegression", jt.LinearRegression(), lambda n: {}),
    ]:
        long, short = (functools.partial(_fit, family, x[:n], **options(n)) for n in (10**6, 10**5))
        short()
        yield compare(f"{name}, ten times the rows", long, short, 11, rounds=3)


def summaries() -> Iterator[bool]:
    """A million rows of three columns, with quartiles."""
    n, family = 10**6, jt.Summary(quantiles=(0.25, 0.5, 0.75))
    frame = pd.DataFrame({"age": _RNG.normal(40, 12, n), "pay": _RNG.lognormal(10, 0.8, n)})
    frame["visits"] = _RNG.poisson(3, n).astype(float)
    alone = functools.partial(_fit, family, frame)
    yield compare("Summary, pandas.describe", alone, lambda: frame.describe().size, 1.5, rounds=9)
    by = _RNG.integers(100, size=n)
    for name, groups in (("listed", range(100)), ("found", None)):
        grouped = functools.partial(alone, by=by, groups=groups)
        yield compare(f"Summary in 100 {name} groups, in none", grouped, alone, 3, rounds=9)


def similar_tables() -> Iterator[bool]:
    """The first fits of eight lengths, against the first of them."""
    times = [seconds(fitting(jt.Gaussian(), normal(n, 4))) for n in range(3_100, 3_900, 100)]
    print(f"{'Eight lengths, the first of them':<44}ratio {sum(times) / times[0]:.2f}, target 2.2")
    yield sum(times) <= 2.2 * times[0]


def regression() -> Iterator[bool]:
    """A million rows of 20 features."""
    x = normal(10**6, 20)
    y, design = x @ normal(20) + normal(10**6), np.c_[np.ones(10**6, np.float32), x]
    ours = fitting(jt.LinearRegression(), (x, y))
    yield compare(
        "LinearRegression, np.linalg.lstsq", ours, lambda: np.linalg.lstsq(design, y), 0.5
    )


def many_small_tables() -> Iterator[bool]:
    """A thousand fits of 1,000 x 10 at epsilon 4.887, which is mu = 1 for CoinPress."""
    tables, radius = normal(1_000, 1_000, 10) + 10, 10 * 10**0.5
    budget = BUDGET | {"epsilon": 4.887}
    on_device, keys = jax.device_put(tables), jax.random.split(jax.random.key(0), 1_000)
    prior, theirs = jt.Prior(0.0, radius), {"mu": 1, "rounds": 4}
    means = jax.jit(jax.vmap(lambda k, x: jt.fit(k, jt.GaussianMean(), x, prior=prior, **budget)))
    origin = np.zeros(10, np.float32)
    yield compare(
        "Means under vmap, CoinPress in a loop",
        lambda: means(keys, on_device),
        lambda: [coinpress.mean(_RNG, x, center=origin, radius=radius, **theirs) for x in tables],
        0.15,
    )
    # Both sides simulate their own tables, and are told the same range.
    grid = {"rows": 1_000, "repetitions": 1_000, "prior": jt.Prior(scale_range=(1, radius**0.5))}
    truth = {"covariance": np.eye(10)}
    yield compare(
        "Covariances in a sweep, CoinPress in a loop",
        lambda: jt.sweep(keys[0], jt.GaussianCovariance(), truth, **grid, **budget),
        lambda: [
            coinpress.covariance(_RNG, normal(1_000, 10), upper=radius, **theirs) for _ in tables
        ],
        0.4,
    )


def published_loop() -> Iterator[bool]:
    """A million steps of the paper's DP-SGD, on 1,000 x 5."""
    x, radius = normal(1_000, 5), 50**0.5 + 2

    def in_numpy() -> np.ndarray:
        theta, sigma = np.zeros(5), 2 * radius * np.sqrt(32 * np.log(1e9) * np.log(1e6)) / 0.5
        for t in range(1, 10**6 + 1):
            while np.linalg.norm(y := theta + _RNG.standard_normal(5)) > radius:
                pass
            theta -= (y - x[_RNG.integers(1_000)] + _RNG.normal(0, sigma, 5)) / t
            theta *= min(2 / np.linalg.norm(theta), 1)
        return theta

    def ours() -> Any:
        options = {"epsilon": 0.5, "delta": 1e-6, "theta": 0, "rows": 1_000}
        return jt.stages.dp_sgd(jt.secret_key(), jt.GaussianMean(), x, **options)

    yield compare("The published loop, the same in NumPy", ours, in_numpy, 0.1, rounds=1)


def main() -> int:
    groups = [
        large_tables,
        shapes,
        exact_noise,
        growth,
        summaries,
        similar_tables,
        regression,
        many_small_tables,
        published_loop,
        processes.whole_processes,
        processes.the_command,
    ]
    by_name = {group.__name__: group for group in groups}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=by_name, default=by_name)
    met = [each for name in parser.parse_args().only for each in by_name[name]()]
    return 0 if all(met) else 1


if __name__ == "__main__":
    raise SystemExit(main())
