import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrunc as jt
from jaxtrunc._core import compilation, environment, program_cache
from jaxtrunc.privacy.binding import Binding
from tests.support import exact_key

TRACES = []


def double(x, factor):
    TRACES.append(factor)
    return factor * x


double.__module__ = "jaxtrunc.tests"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAXTRUNC_CACHE", "1")
    return tmp_path / "jaxtrunc"


def traces_in_a_new_process(factor=2):
    def fresh(x, factor):
        return double(x, factor)

    fresh.__module__, before = double.__module__, len(TRACES)
    assert compilation.quick_jit(fresh, (1,))(np.float32(3), factor) == 3 * factor
    return len(TRACES) - before


@pytest.mark.newest
def test_a_program_is_traced_once_and_damage_costs_only_time(folder):
    assert [traces_in_a_new_process(factor) for factor in (2, 2, 5)] == [1, 0, 1]
    assert folder.stat().st_mode & 0o777 == 0o700
    for path in folder.iterdir():
        path.write_bytes(path.read_bytes()[:-1] + b"?")
    assert [traces_in_a_new_process() for _ in range(2)] == [1, 0]


def test_one_call_turns_it_on_unless_the_environment_decides(folder, monkeypatch):
    monkeypatch.delenv("JAXTRUNC_CACHE")
    monkeypatch.setattr(program_cache, "_is_wanted", False)
    assert [traces_in_a_new_process() for _ in range(2)] == [1, 1] and not folder.exists()
    jt.use_cache()
    assert [traces_in_a_new_process() for _ in range(2)] == [1, 0]
    monkeypatch.setenv("JAXTRUNC_CACHE", "0")
    assert traces_in_a_new_process() == 1


def test_it_is_not_used_if_it_is_off_or_stale_or_others_can_write_to_it(folder, monkeypatch):
    traces_in_a_new_process()
    with monkeypatch.context() as patch:
        patch.setenv("JAXTRUNC_CACHE", "0")
        assert traces_in_a_new_process() == 1
    with monkeypatch.context() as patch:
        patch.setattr(environment, "_installation", lambda: "another version")
        assert traces_in_a_new_process() == 1
    folder.chmod(0o777)
    assert traces_in_a_new_process() == 1


def test_the_oldest_programs_go_first(folder, monkeypatch):
    traces_in_a_new_process(2)
    (old,) = folder.iterdir()
    os.utime(old, (0, 0))
    monkeypatch.setattr(program_cache, "MOST_BYTES", 1.5 * old.stat().st_size)
    traces_in_a_new_process(5)
    assert not old.exists() and len(list(folder.iterdir())) == 1


def test_neither_rows_nor_keys_nor_found_labels_nor_a_users_code_reach_it(folder, rng):
    Binding(exact_key())  # Its one program is then in memory, whichever test came first.
    shutil.rmtree(folder, ignore_errors=True)
    for seed, rows in enumerate([3_100, 3_800]):
        x = rng.random(rows) < 0.3
        release = jt.fit(exact_key(seed), jt.Categorical([False, True]), x, epsilon=1, delta=0)
        assert release.params["p"][1] == pytest.approx(x.mean(), abs=0.01)
    (only,) = folder.iterdir()
    assert program_cache.fetched(only.name, pytest.fail)
    jt.fit(exact_key(), jt.Categorical(), ["Zoé"] * 500, epsilon=1, delta=1e-6)
    assert not [path for path in folder.iterdir() if "Zoé".encode() in path.read_bytes()]
    assert len(list(folder.iterdir())) == 2  # The search for labels, whose shape is public.
    assert (
        program_cache.name_for(double, (), jax.tree_util.Partial(lambda row: jnp.sum(row))) is None
    )


@pytest.mark.slow
def test_a_second_run_of_the_command_uses_the_first_ones_program(folder, rng, tmp_path):
    command = [sys.executable, "-c", "from jaxtrunc.cli import main; main()", "fit", "--json"]
    for rows in (20_000, 20_100):
        np.save(tmp_path / "table.npy", rng.normal([40, 170], 9, (rows, 2)))
        out = subprocess.check_output(
            [*command, tmp_path / "table.npy", "--epsilon=1", "--delta=1e-6"]
        )
        assert json.loads(out)["params"]["mean"] == pytest.approx([40, 170], abs=1)
        assert len(list(folder.iterdir())) == 2  # The fit, and the binding of its key.


_UPGRADED = """
import pathlib, sys, numpy as np, jaxtrunc
from jaxtrunc._core import compilation, probe
if len(sys.argv) > 1:
    path = pathlib.Path(probe.__file__)
    path.write_text(path.read_text().replace("x + 1", "x + 22"))
print(compilation.quick_jit(probe.answer, ())(np.float32(0)))
"""


def test_a_fix_that_is_installed_under_a_running_process_takes_effect(folder, tmp_path):
    copy = shutil.copytree(Path(jt.__file__).parent, tmp_path / "site" / "jaxtrunc")
    (copy / "_core" / "probe.py").write_text("def answer(x):\n    return x + 1\n")
    runs = [[sys.executable, "-c", _UPGRADED, *more] for more in (["upgrade"], [])]
    assert [float(subprocess.check_output(run, cwd=copy.parent)) for run in runs] == [1, 22]
    assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize(
    ("owner", "name"),
    [(np._core._multiarray_umath, "__cpu_features__"), (type(jax.config), "values")],
    ids=["NumPy", "JAX"],
)
def test_no_attribute_of_another_library_can_make_it_raise(folder, monkeypatch, owner, name):
    def gone(_):
        raise AttributeError(name)

    environment._installation.cache_clear()
    if isinstance(owner, type):
        monkeypatch.setattr(owner, name, property(gone), raising=False)
    else:
        monkeypatch.delattr(owner, name)
    assert traces_in_a_new_process() == 1
