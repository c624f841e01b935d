"""Programs that need devices or processes of their own. Each prints its findings as JSON."""

import json
import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxtrunc as jt
from jaxtrunc.privacy import binding
from tests.privacy.test_exact_noise import steps_moved
from tests.support import exact_key

ROWS = 8_000_000
BUDGET = {"epsilon": 0.05, "delta": 1e-6}


def table():
    x = np.random.default_rng(0).standard_normal((ROWS, 2), np.float32)
    x[:, 0].sort()
    x[::7] = np.nan
    return x


def small_sweep(**choices):
    truths = [{"mean": [0.0, 1.0]}, {"mean": [20.0, -3.0]}]
    options = {"rows": 1_000, "epsilon": [0.5, 2, 8], "delta": 1e-6, "prior": jt.Prior(0, 30)}
    key = jax.random.key(0)
    return jt.sweep(key, jt.GaussianMean(), truths, repetitions=31, **options, **choices)


def on_eight_devices():
    jax.config.update("jax_num_cpu_devices", 8)
    mesh = jax.make_mesh((4, 2), ("a", "b"), (AxisType.Explicit,) * 2)
    x = jax.device_put(table(), NamedSharding(mesh, PartitionSpec(("a", "b"))))
    fit = jax.jit(lambda key, x: jt.fit(key, jt.Gaussian(), x, **BUDGET))
    program = fit.lower(jax.random.key(0), x).compile()
    collectives = re.findall(
        r"= (.*) (?:all-\S+|collective-\S+|reduce-scatter)\(", program.as_text()
    )
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(collectives))

    def on_shards(answer):
        four, spec = jax.make_mesh((4,), ("s",), (AxisType.Auto,)), PartitionSpec("s")
        return jax.shard_map(
            jax.vmap(answer), mesh=four, in_specs=spec, out_specs=spec, check_vma=False
        )

    squares = jt.Loss(lambda center, row: ((row - center) ** 2).sum(), np.ones(2))
    return {
        "keys": [
            jax.random.key_data(way(binding.bound)(exact_key(), each))
            for way in (lambda f: f, jax.jit)
            for each in (x, jax.device_put(np.r_[table()[:-1], np.float32([[1, 1]])], x.sharding))
        ],
        "loss": jt.fit(jax.random.key(0), squares, x, epsilon=1, delta=1e-6).to_dict(),
        "params": program(jax.random.key(0), x).params,
        "largest_message": max(np.prod(np.int64(shape.split(","))) for shape in shapes),
        "steps": [int(each) for each in steps_moved(on_shards, np.float32)],
        "sweep": small_sweep(chunk_size=5).params["mean"],
    }


def with_roles(place=lambda x: x):
    """Fits with a condition, groups, weights and a formula, of columns that are put in `place`."""
    rng = np.random.default_rng(0)
    u, v, g = rng.standard_normal(400_000), rng.standard_normal(400_000), np.arange(400_000) % 2
    columns = {"u": u, "y": v + u * (1 + g), "g": g, "w": 1 + (u > 1)}
    frame = {name: place(np.float32(each)) for name, each in columns.items()}
    options = {"where": "u > 0", "by": "g", "groups": [0, 1], "weights": "w"}
    options |= {"epsilon": 1, "delta": 1e-6}
    slopes = jt.fit(jax.random.key(0), jt.LinearRegression(), frame, formula="y ~ u", **options)
    means = jt.fit(jax.random.key(0), jt.Summary(), frame, **options)
    return {"coef": slopes.params["coef"], "mean": means.params["mean"]}


def with_roles_on_four_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.make_mesh((4,), ("rows",), (AxisType.Auto,))
    return with_roles(lambda x: jax.device_put(x, NamedSharding(mesh, PartitionSpec("rows"))))


def covariances_on_two_devices():
    jax.config.update("jax_num_cpu_devices", 2)
    options = {"rows": 1_000, "epsilon": 5, "delta": 1e-6, "repetitions": 200}
    truth = {"covariance": np.eye(10)}
    return jt.sweep(jax.random.key(0), jt.GaussianCovariance(), truth, **options).ok


def as_one_of_two_processes(address, number):
    jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)
    sharding = NamedSharding(
        jax.make_mesh((2,), ("rows",), (AxisType.Auto,)), PartitionSpec("rows")
    )
    x = jax.make_array_from_process_local_data(sharding, np.split(table(), 2)[int(number)])
    # The second process brings another key, which must go unused.
    params = jt.fit(jax.random.key(int(number)), jt.Gaussian(), x, **BUDGET).params
    secret = jt.fit(exact_key(int(number)), jt.GaussianMean(), x, **BUDGET)
    return params | {"with a secret key": secret.params["mean"]}


if __name__ == "__main__":
    findings = globals()[sys.argv[1]](*sys.argv[2:])
    print("\n" + json.dumps(jax.tree.map(lambda value: np.asarray(value).tolist(), findings)))
