"""On a machine with a GPU: whether its fits are those of a CPU, and how long they take."""

import argparse
import functools
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxtrunc as jt
from experiments import timing

BUDGET = {"epsilon": 1.0, "delta": 1e-6}
Work = Callable[[], Any]


def _fits() -> dict[str, tuple[Any, Any, dict[str, Any]]]:
    rng, n = np.random.default_rng(0), 300_000
    x = rng.standard_normal((n, 30), np.float32)
    few, y, skewed = x[:, :4], x[:, :4].sum(1) + x[:, 4], np.exp(x[:, :3])
    return {
        "Gaussian": (jt.Gaussian(), x + 5, {}),
        "Gaussian, small and float64": (jt.Gaussian(), few[:3_000].astype(float), {}),
        "Gaussian, streamed": (jt.Gaussian(), lambda: np.split(few, 10), {}),
        "Gamma": (jt.Gamma(), rng.gamma(2.5, 3e4, n).astype(np.float32), {}),
        "Summary in groups": (jt.Summary(), skewed, {"by": np.arange(n) % 8, "groups": range(8)}),
        "Summary of people": (jt.Summary(), skewed, {"person": np.arange(n) // 4, "max_rows": 4}),
        "LinearRegression": (jt.LinearRegression(), (few, y), {}),
        "LogisticRegression": (jt.LogisticRegression(), (few, np.float32(y > 0)), {}),
        "GaussianMean by SGD": (jt.GaussianMean(), few, {"method": jt.SGD(steps=40)}),
    }


def _seeded(name: str) -> tuple[np.ndarray, np.ndarray, bool]:
    """A fit's estimates and standard errors, and whether five more calls repeat them."""
    family, x, options = _fits()[name]

    def once() -> np.ndarray:
        release = jt.fit(jax.random.key(0), family, x, **BUDGET | options)
        parts = [(np.ravel(release.params[k]), np.ravel(s)) for k, s in release.stderr.items()]
        return np.hstack(parts)

    first = once()
    return *first, all(once().tobytes() == first.tobytes() for _ in range(5))


def _set_up(on_one_core: bool) -> None:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if on_one_core:
        jax.config.update("jax_platforms", "cpu")
        os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[os.getpid() % os.cpu_count()]})


def _in_a_process(function: Callable, name: str, on_one_core: bool = False) -> Any:
    with multiprocessing.get_context("spawn").Pool(1, _set_up, [on_one_core]) as pool:
        return pool.apply(function, [name])


def agreement(name: str) -> str:
    """One seeded fit on a CPU, and on the GPU in two processes."""
    with ThreadPoolExecutor(3) as pool:
        cpu, first, second = pool.map(
            functools.partial(_in_a_process, _seeded, name), [True, False, False]
        )
    gap = np.nanmax(abs(first[0] - cpu[0]) / cpu[1])
    repeats = first[2] and second[2], first[0].tobytes() == second[0].tobytes()
    return "{}: {:.2g} s.e. from the CPU's; repeats {}, in another process {}".format(
        name, gap, *repeats
    )


def covariance() -> tuple[Work, Work]:
    x = jax.random.normal(jax.random.key(0), (10**7, 100)) + 3
    plain = jax.jit(functools.partial(jnp.cov, rowvar=False))
    return lambda: jt.fit(jt.secret_key(), jt.Gaussian(), x, **BUDGET), lambda: plain(x)


def logistic() -> tuple[Work, Work]:
    x = jax.random.normal(jax.random.key(0), (10**7, 20))
    y = jax.random.bernoulli(jax.random.key(1), jax.nn.sigmoid(x.sum(1) / 4)).astype(x.dtype)

    @jax.jit
    def newton(x: jax.Array, y: jax.Array) -> jax.Array:
        design = jnp.column_stack([jnp.ones(len(x)), x])

        def step(_: int, beta: jax.Array) -> jax.Array:
            p = jax.nn.sigmoid(design @ beta)
            hessian = (design.T * p * (1 - p)) @ design
            return beta + jnp.linalg.solve(hessian, (y - p) @ design)

        return jax.lax.fori_loop(0, 6, step, jnp.zeros(21))

    family = jt.LogisticRegression()
    return lambda: jt.fit(jt.secret_key(), family, (x, y), **BUDGET), lambda: newton(x, y)


def _against_plain(name: str) -> str:
    with jax.default_matmul_precision("highest"):
        ours, plain = globals()[name]()
        first, _ = timing.seconds(ours), plain()
        if not ours().ok:
            raise RuntimeError(f"{name} failed, so its time means nothing")
        timers = [functools.partial(timing.warm_seconds, work) for work in (ours, plain)]
        own, other = timing.in_turns(timers, 9)
    ratio, baseline = timing.ratio(own, other), 1e3 * np.median(other)
    return f"{name}: {ratio} times {baseline:.1f} ms; first call {first:.0f} s"


def sweep(fits: int, **options: Any) -> Work:
    truth = {"mean": np.full(10, 5.0), "covariance": np.eye(10)}
    grid = {"rows": 2_000, "repetitions": fits} | BUDGET | options
    return lambda: jt.sweep(jax.random.key(0), jt.Gaussian(), truth, **grid)


def _seconds_a_fit(fits: str) -> float:
    work = sweep(int(fits))
    if np.mean(work().ok) < 0.9:
        raise RuntimeError("the sweep failed, so its time means nothing")
    return timing.seconds(work) / int(fits)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["agreement", "speed"])
    if parser.parse_args().study == "agreement":
        with ThreadPoolExecutor(max(os.cpu_count() // 3, 1)) as pool:
            for line in pool.map(agreement, _fits()):
                print(line, flush=True)
        return
    for name in ("covariance", "logistic"):
        print(_in_a_process(_against_plain, name), flush=True)
    own, core = _in_a_process(_seconds_a_fit, "100000"), _in_a_process(_seconds_a_fit, "1000", True)
    print(f"sweep: {1 / own:,.0f} fits a second, {core / own:.0f} times a core's {1 / core:,.0f}")


if __name__ == "__main__":
    main()
