"""What decides a program's bits besides its arguments: the code, the libraries and the machine."""

import contextlib
import functools
import importlib
import os
import platform
import re
import secrets
import sys
from pathlib import Path
from typing import Any

import jax

from jaxtrunc._core import sources
from jaxtrunc._core.devices import cores, has_accelerator

_LIBRARIES = ("jax", "jaxlib", "numpy", "optax", "scipy")
_DETERMINISTIC = re.compile(r"--xla_gpu_deterministic_ops(?!=(false|0)\b)", re.I)
_THIS_PROCESS = secrets.token_hex()


def description() -> Any:
    """The flags, the devices and the installation. A `LookupError` if the source has changed."""
    flags = sorted((name, str(value)) for name, value in jax.config.values.items())
    flags = [flag for flag in flags if "cache" not in flag[0]]
    devices = jax.devices()[0].device_kind, jax.device_count(), cores()
    return flags, os.environ.get("XLA_FLAGS"), devices, _installation()


def of_callers_jit() -> str | None:
    """A name for this process, if a caller's own `jit` may round otherwise in the next one.

    By default a GPU chooses its kernels by timing them, once in each process.
    """
    is_settled = not has_accelerator() or _DETERMINISTIC.search(os.environ.get("XLA_FLAGS", ""))
    return None if is_settled else _THIS_PROCESS


@functools.cache
def _installation() -> tuple:
    if (code := sources.digest()) is None:
        raise LookupError
    # The versions of the loaded modules, which may differ from those now on disk.
    versions = [importlib.import_module(name).__version__ for name in _LIBRARIES]
    return code, versions, sys.version, platform.machine(), _processor()


def _processor() -> Any:
    """The CPU's features. Code compiled for one CPU can crash another, and may round otherwise."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        if features := {line for line in lines if line.startswith(("flags", "Features"))}:
            return sorted(features)
    return platform.node()
