"""Sharded rows and sweeps, on eight virtual devices and in two processes on loopback."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxtrunc as jt
from tests.api import programs
from tests.support import assert_near, fit, standard_scores


def run_together(*commands):
    module, root = [sys.executable, "-m", programs.__name__], Path(__file__).parents[2]
    started = [subprocess.Popen([*module, *c], stdout=subprocess.PIPE, cwd=root) for c in commands]
    try:
        outputs = [process.communicate(timeout=240)[0] for process in started]
    finally:
        for process in started:
            process.kill()
    return [json.loads(output.splitlines()[-1]) for output in outputs]


@pytest.fixture(scope="module")
def eight():
    return run_together(["on_eight_devices"])[0]


@pytest.fixture(scope="module")
def alone():
    release = fit(jt.Gaussian(), programs.table(), **programs.BUDGET)
    assert_near(release, mean=0, covariance=np.eye(2))
    return release


def assert_same_to_rounding(params, release):
    # Other noise, or other subsets, would differ by a hundred times more.
    np.testing.assert_allclose(params["mean"], release.params["mean"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(params["covariance"], release.params["covariance"], atol=5e-6)


@pytest.mark.slow
def test_sharded_columns_take_a_condition_groups_weights_and_a_formula():
    sharded, alone = run_together(["with_roles_on_four_devices"])[0], programs.with_roles()
    np.testing.assert_allclose(np.ravel(sharded["coef"]), [1, 2], atol=0.02)
    for name, value in alone.items():
        np.testing.assert_allclose(sharded[name], value, atol=0.005)


@pytest.mark.slow
def test_a_sweep_ends_when_there_are_as_many_devices_as_cores():
    assert np.all(run_together(["covariances_on_two_devices"])[0])


@pytest.mark.slow
def test_a_sharded_fit_matches_one_device_and_gathers_only_a_subset(eight, alone):
    assert_same_to_rounding(eight["params"], alone)
    assert eight["largest_message"] < programs.ROWS * 2 / 7
    assert eight["steps"] == [0, 1, 2, 3]  # Of exact noise's grid.


@pytest.mark.slow
def test_a_secret_key_is_bound_to_the_rows_of_the_last_shard(eight):
    assert len(np.unique(eight["keys"], axis=0)) == 4


@pytest.mark.slow
def test_a_loss_is_minimised_on_shards(eight):
    mean, found = np.nanmean(programs.table(), axis=0), eight["loss"]
    assert np.all(np.abs(found["estimate"] - mean) < found["stderr"])
    assert max(found["stderr"]) < 0.01


@pytest.mark.slow
def test_two_processes_agree_on_the_key_and_the_release(alone):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    first, second = run_together(*(["as_one_of_two_processes", address, i] for i in "01"))
    assert first == second
    assert_same_to_rounding(first, alone)


@pytest.mark.slow
def test_a_sweep_is_right_and_independent_of_chunks_and_devices(eight):
    releases = programs.small_sweep(chunk_size=None)
    means = releases.params["mean"]
    assert means.shape == (2, 3, 31, 2) and np.all(releases.ok)
    np.testing.assert_allclose(eight["sweep"], means, atol=1e-4)
    np.testing.assert_array_equal(releases.budget.epsilon[0, :, 0], [0.5, 2, 8])
    scores = (means - np.array([[0, 1], [20, -3]])[:, None, None]) / releases.stderr["mean"]
    assert np.all(np.abs(standard_scores(np.moveaxis(scores, 2, 0), 0)) < 4)
    assert scores.std() == pytest.approx(1, abs=4 / np.sqrt(2 * 124))


@pytest.mark.newest
def test_a_sweep_shows_progress_on_request(capsys):
    programs.small_sweep(chunk_size=None, progress=True)
    assert "sweep:   0%|" in capsys.readouterr().err
    programs.small_sweep(chunk_size=None)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"params": {"rate": 1.0}}, "params"),
        ({"epsilon": [1, 0]}, "epsilon"),
        ({"delta": [1e-6] * 3}, "delta"),
        ({"repetitions": 0}, "repetitions"),
    ],
)
def test_a_wrong_argument_to_a_sweep_is_named(change, name):
    good = {"params": {"shape": 2, "rate": 1}, "epsilon": [1, 2], "delta": 1e-6, "repetitions": 2}
    with pytest.raises(ValueError, match=f"^{name} must"):
        jt.sweep(jax.random.key(0), jt.Gamma(), rows=100, **good | change)
