"""What the processes of test_ledger do."""

import contextlib
import os
import signal

import jax
import numpy as np

import jaxtrunc as jt
from jaxtrunc.api import ledger_file

FIT = (jt.Categorical([0, 1]), np.arange(500) % 2)
BUDGET = {"epsilon": 0.02, "delta": 0}


def die_between_charge_and_release(path):
    write = ledger_file.write

    def write_and_die(*arguments):
        write(*arguments)  # It still holds the lock.
        os.kill(os.getpid(), signal.SIGKILL)

    ledger_file.write = write_and_die
    jt.Ledger(path).fit(jax.random.key(0), *FIT, **BUDGET)


def race(path, barrier, counts):
    jt.fit(jax.random.key(0), *FIT, **BUDGET)
    ledger, count = jt.Ledger(path), 0
    for _ in range(30):
        barrier.wait(120)  # Or one could take the lock again and again while the other sleeps.
        with contextlib.suppress(jt.OverBudget):
            ledger.fit(jax.random.key(0), *FIT, **BUDGET)
            count += 1
    counts.put(count)
