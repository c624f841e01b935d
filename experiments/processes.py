"""Targets for a whole process: its first fit, its peak memory, and the command. For Linux.

The exit status is 1 if a target is missed.
"""

import argparse
import compileall
import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from experiments import timing

_PREAMBLE = """
import time, jax, numpy as np, jaxtrunc as jt
rng = np.random.default_rng(0)
def fit(family, x):
    assert jt.fit(jt.secret_key(), family, x, epsilon=1.0, delta=1e-6).ok
def peak():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
jax.numpy.zeros(1)
start = time.perf_counter()
"""
_ELAPSED = "print(time.perf_counter() - start)"
_FIRST_FIT = f"fit(jt.Gaussian(), rng.standard_normal((3_000, 4))); {_ELAPSED}"
_EIGHT_LENGTHS = """
times = []
for n in range(3_100, 3_900, 100):
    fit(jt.Gaussian(), rng.standard_normal((n, 4))); times.append(time.perf_counter() - start)
print(times[-1] / times[0])
"""
_STREAM = """
chunk = lambda seed: np.random.default_rng(seed).standard_normal((10**6, 3), 'f')
fit(jt.Gaussian(), lambda: map(chunk, range(100))); print(peak())
"""


def _printed(code: str, folder: Path = timing.CHECKOUT, **environment: str) -> float:
    """By a new process that starts in `folder`."""
    command = [sys.executable, "-c", _PREAMBLE + code]
    return float(
        subprocess.check_output(command, cwd=folder, env=os.environ | environment).split()[-1]
    )


def first_fit(against: str) -> Iterator[bool]:
    """Of 3,000 x 4, with the import, in turns with that commit's and with one from the cache."""
    with timing.package_at(against) as earlier, tempfile.TemporaryDirectory() as cache:
        _compile_to_bytecode(earlier)
        cached = functools.partial(_printed, f"jt.use_cache(); {_FIRST_FIT}", XDG_CACHE_HOME=cache)
        cached()
        plain = [functools.partial(_printed, _FIRST_FIT, at) for at in (timing.CHECKOUT, earlier)]
        *own, theirs = timing.in_turns([cached, *plain], 5)
    for name, times in zip(("from the cache", "compiled"), own, strict=True):
        ratio = timing.ratio(times, theirs)
        label = f"of {against}'s for a first fit, {name}: {np.median(times):.1f} s, {ratio}"
        yield _report(label, ratio.median, 0.5)
    yield _report("times the first for eight similar lengths", _printed(_EIGHT_LENGTHS), 2.2)


def memory(_: str) -> Iterator[bool]:
    """The peak of a process, its table included."""

    def gigabytes(family: str, n: int, d: int) -> float:
        return _printed(f"fit(jt.{family}(), rng.standard_normal(({n}, {d}), 'f')); print(peak())")

    wide = gigabytes("GaussianCovariance", 200_000, 500)
    yield _report("GB for a covariance of 200,000 x 500, which has 0.4", wide, 2)
    yield _report("GB for a stream of 100,000,000 x 3, which has 1.2", _printed(_STREAM), 1)
    for family in ("Gaussian", "Summary", "LinearRegression"):
        short, long = (gigabytes(family, n, 10) for n in (2 * 10**6, 2 * 10**7))
        label = f"times the memory for {family} of 20,000,000 x 10 ({long:.2f} GB) and of a tenth"
        yield _report(label, long / short, 11)


def large_file(_: str) -> Iterator[bool]:
    """The command's peak with a condition, groups, weights and a formula, as a CSV grows."""
    rng, shared = np.random.default_rng(0), "--where age>=30 --weights w --epsilon 1 --delta 1e-6"
    commands = ["describe --by sex", "count --columns town,sex", "fit --formula pay~age+town"]
    peaks: dict[str, list[float]] = {command: [] for command in commands}
    with tempfile.TemporaryDirectory() as folder, open(Path(folder) / "t.csv", "wb") as file:
        for millions in range(1, 21):
            age, town = rng.integers(18, 80, 10**6), rng.integers(8, size=10**6)
            columns = {"age": age, "town": pl.Series([f"town {i}" for i in range(8)])[town]}
            columns |= {"sex": pl.Series(["f", "m"])[age % 2], "w": rng.integers(1, 4, 10**6)}
            columns["pay"] = rng.normal(age + town, 9).round(2)
            pl.DataFrame(columns).write_csv(file, include_header=millions == 1)
            file.flush()
            for command in commands if millions in (5, 20) else ():
                arguments = [*f"{command} {shared}".split(), file.name]
                code = f"from jaxtrunc.cli.commands import run; assert run({arguments}) == 0"
                start = time.perf_counter()
                peaks[command].append(_printed(f"{code}; print(peak())"))
                cost = f"{peaks[command][-1]:.2f} GB, {time.perf_counter() - start:.0f} s"
                print(f"{millions} million rows, {command}: {cost}", flush=True)
    for command, (least, most) in peaks.items():
        yield _report(f"times the memory for 4 times the rows, {command}", most / least, 1.25)


def the_command(_: str) -> Iterator[bool]:
    """On 20,000 x 3 with an empty cache, then on 20,100, against a process that starts JAX."""
    rng, start_jax = np.random.default_rng(0), ["-c", "import jax.numpy as jnp; jnp.zeros(3)"]
    with tempfile.TemporaryDirectory() as folder:

        def seconds(arguments: list[str]) -> float:
            start, own = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": folder}
            subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=own)
            return time.perf_counter() - start

        def fit(rows: int, columns: int) -> float:
            path, values = Path(folder) / "table.csv", rng.normal(50, 9, (rows, columns)).round(4)
            pl.DataFrame(values, schema=list("abcdefghij")[:columns]).write_csv(path)
            program = "from jaxtrunc.cli import main; main()"
            return seconds(["-c", program, "fit", str(path), "--epsilon=1", "--delta=1e-6"])

        baseline = statistics.median(seconds(start_jax) for _ in range(3))
        print(f"{baseline:6.2f} seconds to start JAX")
        yield _report(
            "times that for the command, with an empty cache", fit(20_000, 3) / baseline, 3.5
        )
        yield _report("times that for it again, on other rows", fit(20_100, 3) / baseline, 2)
        yield _report("seconds for the command on a CSV of 1,000,000 x 10", fit(10**6, 10), 10)


def _compile_to_bytecode(folder: Path) -> None:
    """As installing the package does."""
    compileall.compile_dir(folder / "jaxtrunc", quiet=1)


def _report(name: str, value: float, target: float) -> bool:
    print(f"{value:6.2f} {name}; target {target}", "" if value <= target else "MISSED", flush=True)
    return value <= target


def main() -> int:
    parts = {part.__name__: part for part in (first_fit, memory, large_file, the_command)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--against", metavar="COMMIT", default="5ec4f8c")
    options = parser.parse_args()
    _compile_to_bytecode(timing.CHECKOUT)
    return int(not all([met for name in options.only for met in parts[name](options.against)]))


if __name__ == "__main__":
    raise SystemExit(main())
