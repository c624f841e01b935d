import json
import multiprocessing
import os
import shutil
import signal
from pathlib import Path

import dp_accounting
import jax
import numpy as np
import pytest

import jaxtrunc as jt
from jaxtrunc.privacy.accounting.filter import charge_for, stays_within
from tests.api import spenders

X = np.arange(2_000) % 3
SHARES = jt.Categorical([0, 1, 2])


def spend(ledger, epsilon, delta=1e-6, x=X):
    return ledger.fit(jax.random.key(0), SHARES, x, epsilon=epsilon, delta=delta)


def test_gaussian_fits_add_up_exactly_and_the_next_is_refused_unread(tmp_path):
    ledger = jt.Ledger(tmp_path / "budget.json", epsilon=2, delta=1e-5)
    releases = [spend(ledger, 1.0)]
    each = jt.Ledger(tmp_path / "budget.json").epsilon_for(3, delta=1e-6)
    releases += [spend(ledger, each) for _ in range(3)]
    accountant = dp_accounting.pld.PLDAccountant()
    for release in releases:
        accountant.compose(dp_accounting.GaussianDpEvent(1 / float(release.budget.mu)))
    assert 1.995 < accountant.get_epsilon(1e-5) <= 2
    with pytest.raises(jt.OverBudget, match="epsilon 0"):
        spend(ledger, 0.01, x=object())
    assert "4 fit(s)" in repr(ledger)


def test_one_fit_may_have_it_all_and_a_wrong_argument_costs_nothing(tmp_path):
    ledger = jt.Ledger(tmp_path / "budget.json", epsilon=1, delta=1e-6)
    with pytest.raises(ValueError, match="^x must"):
        spend(ledger, 1, x=np.ones((9, 2)))
    assert ledger.fit(jax.random.key(0), jt.Categorical(), X, epsilon=1, delta=1e-6).ok
    assert ledger.epsilon_for() < 0.01


def test_sums_and_squares_are_never_chosen_between_afterwards():
    pure, gaussian = (charge_for(0.5, delta, True, False, "row") for delta in (0, 1e-6))
    assert stays_within(1, 0, [charge_for(0.1, 0, True, False, "row")] * 10)
    assert not stays_within(1, 0, [pure] * 3) and not stays_within(1, 0, [gaussian])
    assert stays_within(1, 1e-6, [pure, gaussian])
    assert not stays_within(1, 1e-6, [gaussian, pure])


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: "",
        lambda text: text[:-9],
        lambda text: json.dumps(json.loads(text) | {"fits": []}),
    ],
)
def test_a_damaged_file_is_refused_and_left_alone(tmp_path, damage):
    path = tmp_path / "budget.json"
    path.write_text(
        text := damage((Path(__file__).parents[1] / "fixtures" / "ledger-v1.json").read_text())
    )
    with pytest.raises(ValueError, match="damaged"):
        jt.Ledger(path, epsilon=2, delta=1e-5)
    assert path.read_text() == text


def test_the_first_format_opens_and_keeps_its_total(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "fixtures" / "ledger-v1.json", tmp_path)
    assert jt.Ledger(path).epsilon_for(3, delta=1e-6) == pytest.approx(1.08, abs=0.02)
    with pytest.raises(ValueError, match="protects each row"):
        jt.Ledger(path).fit(jax.random.key(0), SHARES, X, epsilon=0.1, delta=1e-6, person=X)
    with pytest.raises(ValueError, match="must be those of"):
        jt.Ledger(path, epsilon=9, delta=1e-5)


@pytest.mark.slow
def test_processes_that_race_or_are_killed_never_pass_the_total(tmp_path):
    context, path = multiprocessing.get_context("spawn"), tmp_path / "budget.json"
    ledger = jt.Ledger(path, epsilon=1, delta=0)
    killed = context.Process(target=spenders.die_between_charge_and_release, args=(path,))
    killed.start()
    killed.join(120)
    assert killed.exitcode == -signal.SIGKILL and ledger.epsilon_for() == pytest.approx(0.98)

    barrier, counts = context.Barrier(2), context.Queue()
    racers = [context.Process(target=spenders.race, args=(path, barrier, counts)) for _ in range(2)]
    for racer in racers:
        racer.start()
    won = [counts.get(timeout=120) for _ in racers]
    assert sum(won) == 49 and min(won) > 0 and ledger.epsilon_for() == 0
    assert not [name for name in os.listdir(tmp_path) if name.endswith(".partial")]
