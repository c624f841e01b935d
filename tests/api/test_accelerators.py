"""What can be shown without one: the program lowers for them, and asks for nothing they lack."""

import re

import jax
import numpy as np
import pytest

import jaxtrunc as jt
from jaxtrunc.privacy.noise.chacha import CHACHA20


@pytest.mark.parametrize(("family", "columns"), [(jt.Gaussian(), 20), (jt.Gamma(), 1)])
@jax.debug_key_reuse(False)
def test_a_fit_is_exported_for_cuda_and_tpu(family, columns):
    def run(words, x):
        key = jax.random.wrap_key_data(words, impl=CHACHA20)
        return jt.fit(key, family, x, epsilon=1.0, delta=1e-6).params

    arguments = np.zeros(8, np.uint32), jax.ShapeDtypeStruct((10**6, columns), np.float32)
    text = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert not re.findall(r"custom_call @\S*callback|stablehlo\.(?:send|recv)|[<x]f64>", text)
