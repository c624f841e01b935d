import errno
import hashlib
import json
import multiprocessing
import os
import shutil
import signal
from pathlib import Path

import dp_accounting
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxtrunc as jt
from jaxtrunc.cli.commands import run
from jaxtrunc.privacy.accounting.filter import balance_of, charge_for, sampler_failure_probability
from jaxtrunc.privacy.noise.exact_noise import ERROR_OF_A_FIT
from tests.api import spenders
from tests.support import exact_key

X = np.arange(2_000) % 3
SHARES = jt.Categorical([0, 1, 2])


def stays_within(epsilon, delta, charges):
    return not balance_of(epsilon, delta).after(charges).overdrawn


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


@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_format_opens_and_keeps_its_total(tmp_path, version):
    path = shutil.copy(Path(__file__).parents[1] / "fixtures" / f"ledger-v{version}.json", tmp_path)
    assert jt.Ledger(path).epsilon_for(3, delta=1e-6) == pytest.approx(1.08, abs=0.02)
    with pytest.raises(ValueError, match="protects each row"):
        jt.Ledger(path).fit(jax.random.key(0), SHARES, X, epsilon=0.1, delta=1e-6, person=X)
    with pytest.raises(ValueError, match="must be those of"):
        jt.Ledger(path, epsilon=9, delta=1e-5)


def test_what_version_1_charged_by_plain_sums_stays_so(tmp_path):
    fits = [charge_for(5.0, 1e-6, is_gaussian, False, "row") for is_gaussian in (True, False)]
    content = {"epsilon": 40.0, "delta": 1e-5, "fits": [each._asdict() for each in fits]}
    check = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
    path = tmp_path / "old.json"
    path.write_text(
        json.dumps({"format": "jaxtrunc ledger", "version": 1, **content, "check": check})
    )
    assert jt.Ledger(path).epsilon_for(delta=0) == pytest.approx(30)
    spend(jt.Ledger(path), 1.0, delta=0)
    assert json.loads(path.read_text())["version"] == 3
    assert jt.Ledger(path).epsilon_for(delta=0) == pytest.approx(29)


def test_a_replay_is_free_and_any_other_call_is_a_new_fit(tmp_path):
    path = tmp_path / "budget.json"
    ledger = jt.Ledger(path, epsilon=0.1, delta=0)
    first = ledger.fit(exact_key(7), SHARES, {"a": X}, epsilon=0.1, delta=0)
    charged = path.read_text()
    again = jt.Ledger(path).fit(exact_key(7), SHARES, {"a": X}, epsilon=0.1, delta=0)
    np.testing.assert_array_equal(again.params["p"], first.params["p"])
    # Every row meets that condition, and equal bits or a free fit would say so.
    others = [{"x": object(), "epsilon": 0.2}, {"x": np.minimum(X, 1)}, {"where": "a < 9"}]
    for other in others:
        with pytest.raises(jt.OverBudget):
            ledger.fit(exact_key(7), SHARES, **{"x": {"a": X}, "epsilon": 0.1, "delta": 0} | other)
    assert path.read_text() == charged and (7).to_bytes(32, "little").hex() not in charged


def test_two_conditions_that_select_the_same_rows_are_two_fits(tmp_path):
    ledger, budget = (
        jt.Ledger(tmp_path / "b.json", epsilon=1, delta=0),
        {"epsilon": 0.5, "delta": 0},
    )
    first, again, other = (
        ledger.fit(exact_key(), SHARES, {"a": X}, where=f"a < {limit}", **budget).params["p"]
        for limit in (8, 8, 9)
    )
    assert np.all(first == again) and np.all(first != other) and "2 fit(s)" in repr(ledger)
    with pytest.raises(jt.OverBudget):
        ledger.fit(exact_key(), SHARES, {"a": X}, where="a < 7", **budget)


def test_a_key_that_the_second_format_has_seen_gives_a_new_fit(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "fixtures" / "ledger-v2.json", tmp_path)
    jt.Ledger(path).fit(exact_key(), SHARES, X, epsilon=0.1, delta=0)
    assert "2 fit(s)" in repr(jt.Ledger(path))


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_labels_that_were_found_are_charged_whatever_follows(tmp_path, monkeypatch, error):
    def fail(*_):
        raise error

    ledger = jt.Ledger(tmp_path / "budget.json", epsilon=1, delta=1e-6)
    monkeypatch.setattr("jaxtrunc.api.arranging.assign_groups", fail)
    with pytest.raises(error):
        spend(ledger, 1)
    assert "0 fit(s)" in repr(ledger)  # Its levels are listed, so no row was asked.
    with pytest.raises(error):
        ledger.fit(jax.random.key(0), jt.Categorical(), X, epsilon=1, delta=1e-6)
    assert ledger.epsilon_for() < 0.01


def test_a_faulty_loss_is_refused_before_groups_are_found(tmp_path):
    ledger, loss = (
        jt.Ledger(tmp_path / "b.json", epsilon=1, delta=1e-6),
        jt.Loss(jnp.add, np.ones(2)),
    )
    with pytest.raises(ValueError, match="^loss must"):
        ledger.fit(exact_key(), loss, X, by=X, epsilon=1, delta=1e-6)
    assert "0 fit(s)" in repr(ledger)


def test_a_folder_whose_locks_fail_gets_a_message_and_no_release(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EAGAIN, "Resource temporarily unavailable")

    ledger = jt.Ledger(tmp_path / "budget.json", epsilon=1, delta=0)
    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr("jaxtrunc._core.files._LOCK_SECONDS", 0.2)
    with pytest.raises(TimeoutError, match="budget.json.lock could not be locked"):
        spend(ledger, 0.1, delta=0)


def test_saving_replaces_no_ledger(tmp_path):
    ledger = jt.Ledger(path := tmp_path / "budget.json", epsilon=1, delta=0)
    with pytest.raises(ValueError, match="holds a ledger"):
        jt.save(spend(ledger, 0.1, delta=0), path)
    assert "1 fit(s)" in repr(ledger)


def test_a_second_hard_link_is_refused_and_a_symbolic_one_shares_the_total(tmp_path):
    ledger = jt.Ledger(tmp_path / "budget.json", epsilon=1, delta=0)
    (tmp_path / "soft.json").symlink_to("budget.json")
    spend(jt.Ledger(tmp_path / "soft.json"), 0.4, delta=0)
    assert ledger.epsilon_for() == pytest.approx(0.6)
    os.link(tmp_path / "budget.json", tmp_path / "hard.json")
    for use in (lambda: spend(ledger, 0.1, delta=0), lambda: jt.Ledger(tmp_path / "hard.json")):
        with pytest.raises(ValueError, match="hard link"):
            use()


def test_a_shared_file_stays_shared(tmp_path):
    path = tmp_path / "budget.json"
    ledger = jt.Ledger(path, epsilon=1, delta=0)
    path.chmod(0o660)
    spend(ledger, 0.1, delta=0)
    assert {each.stat().st_mode & 0o777 for each in tmp_path.iterdir()} == {0o660}


def test_a_larger_total_offers_more_and_takes_many_small_fits(tmp_path):
    ledgers = [jt.Ledger(tmp_path / f"{e}.json", epsilon=e, delta=1e-10) for e in (6, 8, 30, 300)]
    offers = [each.epsilon_for(fits=20) for each in ledgers]
    assert offers[0] > 1.29 and np.all(np.diff(offers) > 0.3)
    assert stays_within(20, 1e-5, [charge_for(0.1, 1e-6, True, False, "row")] * 5_000)
    for epsilon in (10, 24, 25, 26):  # Either side of the end of the sampler's proof.
        assert stays_within(
            10 * epsilon, 1e-5, [charge_for(epsilon, 1e-6, True, False, "row")] * 10
        )


def test_a_larger_total_never_allows_less(rng):
    def allowed(total, charges):
        return (
            balance_of(*total).fits
            - (left := balance_of(*total).after(charges)).fits
            - bool(left.overdrawn)
        )

    counts = []
    for _ in range(300):
        total = 10 ** rng.uniform([-1, -12], [2, -1])
        parts = 10 ** rng.uniform([-1.5, -4], [0.01, 0], (12, 2))
        kinds = rng.random((12, 3)) < [0.85, 0.3, 0.1]
        charges = [
            charge_for(epsilon, delta * (not is_pure), is_gaussian, finds_labels, "row")
            for (epsilon, delta), (is_gaussian, finds_labels, is_pure) in zip(
                total * parts, kinds, strict=True
            )
        ]
        larger = total * (1 + 10 ** rng.uniform(-5, 0.5, 2) * (rng.random(2) < 0.7))
        counts.append(allowed(total, charges))
        assert allowed(larger, charges) >= counts[-1]
    assert len(set(counts)) > 10


@pytest.mark.parametrize("mu", [0.01, 0.3, 2, 4, 7])
@mpmath.workdps(80)
def test_the_samplers_error_is_covered_at_every_epsilon(mu):
    """Its delta is at most the ideal plus `(1 + e^epsilon)` times its error, and never rises."""
    chance, real, slack = mpmath.mpf(sampler_failure_probability(mu)), 1, []
    for epsilon in map(mpmath.mpf, np.linspace(0, mu * (12 + mu), 2_000)):
        a = mu / 2 - epsilon / mu
        ideal = mpmath.ncdf(a) - mpmath.exp(epsilon) * mpmath.ncdf(a - mu)
        real = min(real, ideal + (1 + mpmath.exp(epsilon)) * ERROR_OF_A_FIT)
        slack.append((real - ideal) / (chance * (1 - ideal)))
    assert 0.1 < max(slack) <= 1


def test_small_pure_fits_are_cheaper_after_a_gaussian_one_and_large_ones_before():
    gaussian = charge_for(0.5, 1e-6, True, False, "row")
    small, large = (charge_for(epsilon, 0, True, False, "row") for epsilon in (0.01, 0.5))
    assert stays_within(1, 1e-6, [gaussian, *[small] * 200])
    assert not stays_within(1, 1e-6, [*[small] * 51, gaussian])
    assert stays_within(1, 1e-6, [large, gaussian]) and not stays_within(1, 1e-6, [gaussian, large])


def test_a_refusal_names_what_has_run_out(tmp_path):
    ledger = jt.Ledger(tmp_path / "budget.json", epsilon=2, delta=1e-5)
    sampled = {"x": object(), "method": jt.SGD(), "epsilon": 0.1}
    with pytest.raises(jt.OverBudget, match="of delta, 1e-05 is left"):
        ledger.fit(exact_key(), jt.Gaussian(), **sampled, delta=1e-4)
    spend(ledger, 1.0)
    with pytest.raises(jt.OverBudget, match="reserve, which holds 1e-07") as error:
        ledger.fit(exact_key(), jt.Gaussian(), **sampled, delta=1e-6)
    assert "epsilon" not in str(error.value)
    with pytest.raises(jt.OverBudget, match="such a fit can have epsilon 0.35") as error:
        spend(ledger, 1.0, delta=0)
    assert spend(ledger, float(str(error.value).split()[-6]), delta=0).ok


def test_what_is_left_says_its_delta_and_is_within_the_total(tmp_path, capsys):
    assert (
        run(["ledger", str(tmp_path / "new.json"), "--epsilon=1", "--delta=1e-6", "--fits=1"]) == 0
    )
    left, offer = capsys.readouterr().out.splitlines()[1:]
    assert left == "What is left is one fit at epsilon 1 and delta 1e-06."
    assert "and delta 1e-07" in offer and "within the total" in offer


@pytest.mark.slow
def test_a_list_of_people_is_charged_as_people(tmp_path):
    ledger = jt.Ledger(tmp_path / "budget.json", epsilon=2, delta=0)
    for seed in range(2):
        ledger.fit(jax.random.key(seed), jt.Summary(sd=False), [[[1], [2]]] * 9, epsilon=1, delta=0)
    assert "protecting each person" in repr(ledger)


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
