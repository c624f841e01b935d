import gc
from pathlib import Path

import jax
import numpy as np
import pytest

from experiments.examples import any_source
from tests import compiling

jax.config.update("jax_debug_key_reuse", True)


def pytest_configure(config):
    cache = getattr(config, "cache", None)
    config.add_cleanup((pinned := any_source()).stop)
    pinned.start()
    compiling.with_little_effort(cache and cache.mkdir("programs"))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def fresh_programs():
    """For a test that patches traced code: it meets no compiled program, and leaves none."""
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled program maps memory, and XLA crashes once Linux allows no more: at 65,530.

    One file of tests can add 50,000, so this looks before every test.
    """
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
