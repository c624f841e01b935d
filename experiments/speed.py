"""Warm fits in turns with a baseline. A ratio is the median of the turns, with its quartiles.

`python -m experiments.speed COMMIT` times the same work against an earlier commit instead.
"""

import argparse
import functools
from pathlib import Path

import jax
import numpy as np

import jaxtrunc as jt
from experiments import timing
from experiments.figures import Figure, Row, study
from experiments.workloads import BUDGET, WORKLOADS

_BY_NAME = {workload.name: workload for workload in WORKLOADS}


def timers(name: str) -> list[timing.Timer]:
    """Of our fit and of its baseline, both compiled."""
    ours, baseline = _BY_NAME[name].build(np.random.default_rng(0))
    if not np.all(ours().ok):
        raise RuntimeError(f"{name} failed, so its time means nothing")
    baseline()
    return [functools.partial(timing.warm_seconds, work) for work in (ours, baseline)]


@study(_BY_NAME)
def ratios(name: str, repeats: int) -> Row:
    workload = _BY_NAME[name]
    own, other = timing.in_turns(timers(name), repeats * workload.turns)
    ratio, (work, baseline) = timing.ratio(own, other), name.split(" / ")
    return {
        "Work": work,
        "Baseline": f"{baseline}, {1e3 * np.median(other):,.1f} ms",
        "Ratio": Figure(ratio.median, 0).within(high=workload.target),
        "Quartiles": f"{ratio.low:.2f} to {ratio.high:.2f}",
    }


@study(["float32 on the device", "NumPy float64"], fits=41)
def binding(table: str, turns: int) -> Row:
    """The time to bind a key, over that of the whole fit."""
    from jaxtrunc.privacy.binding import bound  # The earlier commits that this times may lack it.

    x = np.random.default_rng(0).standard_normal((10**6, 50))
    x, key = x if "NumPy" in table else jax.device_put(x.astype(np.float32)), jt.secret_key()
    work = [lambda: bound(key, x, jt.Gaussian()), lambda: jt.fit(key, jt.Gaussian(), x, **BUDGET)]
    work[1]()
    ratio = timing.ratio(
        *timing.in_turns([functools.partial(timing.warm_seconds, w) for w in work], turns)
    )
    return {
        "`Gaussian`, 1,000,000 × 50": table,
        "Binding": Figure(ratio.median, 0, is_rate=True).within(high=0.1),
        "Quartiles": f"{ratio.low:.1%} to {ratio.high:.1%}",
    }


def over_earlier(name: str, package: Path) -> timing.Ratio:
    """Our time over that of the `package` in another folder."""
    ours = timers(name)[0]
    with timing.served(package, "experiments.speed", "--serve", name) as earlier:
        return timing.ratio(*timing.in_turns([ours, earlier], _BY_NAME[name].turns))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("--only", default="", help="Time the work whose name holds this text.")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.serve:
        timing.serve(timers(asked.serve)[0])
        return
    with timing.package_at(asked.commit) as package:
        for name in _BY_NAME:
            if asked.only in name:
                print(f"{name.split(' / ')[0]:<50}{over_earlier(name, package)}", flush=True)


if __name__ == "__main__":
    main()
