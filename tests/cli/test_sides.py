"""Weights, events and censoring, from a file."""

import numpy as np
import pandas as pd
import pytest

import jaxtrunc as jt
from jaxtrunc.cli.commands import run
from tests.support import assert_near

BUDGET = ["--epsilon", "1", "--delta", "1e-6", "-o", "release.json", "--force"]
N = 12_000


@pytest.fixture(autouse=True)
def trial(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("secrets.token_bytes", rng.bytes)
    dose = rng.integers(2, size=N)
    days, ends = rng.exponential(np.exp(-0.5 * dose) * 100), rng.uniform(0, 300, N)
    frame = pd.DataFrame(
        {"days": np.minimum(days, ends), "dose": dose, "status": 1 + (days <= ends)}
    )
    frame = frame.assign(fate=np.where(days <= ends, "dead", "alive"), share=1.5 - dose * 1.0)
    frame.to_csv("trial.csv", index=False, sep=";", decimal=",")
    frame[["days", "share"]].assign(days=np.minimum(days, 150)).to_csv("pay.csv", index=False)


def released(*arguments):
    assert run([*arguments, *BUDGET]) == 0
    return jt.load("release.json")


@pytest.mark.parametrize("event", ["status == 2", 'fate == "dead"'])
def test_a_curve_takes_its_event_from_a_condition(event):
    curve = ["--family", "kaplan-meier", "--columns", "days", "--times", "50,100"]
    release = released("fit", "trial.csv", *curve, "--event", event)
    times = np.array([0.5, 1])
    assert_near(release, survival=(np.exp(-times) + np.exp(-times * np.exp(0.5))) / 2)
    assert release.columns == ("days",)


def test_events_coded_one_and_two_are_named(capsys):
    curve = ["--family", "kaplan-meier", "--columns", "days", "--times", "50,100"]
    assert run(["fit", "trial.csv", *curve, "--event", "status", *BUDGET]) == 1
    assert "codes are 1 and 2" in capsys.readouterr().err


@pytest.mark.slow
def test_weights_are_left_out_of_what_is_described():
    report = released("describe", "trial.csv", "--weights", "share")
    assert report.columns == ("days", "dose", "status", "fate")
    assert_near(report["dose"], mean=[0.25])


@pytest.mark.slow
def test_a_dot_takes_neither_the_event_nor_the_weights():
    pd.read_csv("trial.csv", sep=";").drop(columns="fate").to_csv("few.csv", sep=";", index=False)
    model = ["--family", "hazard", "--formula", "days ~ .", "--event", "status > 1"]
    release = released("fit", "few.csv", *model, "--weights", "share")
    assert release.columns == ("dose", "days")
    assert_near(release, coef=[0.5])


@pytest.mark.slow
def test_a_replay_needs_the_same_limit_and_the_same_weights():
    model = ["fit", "pay.csv", "--family", "exponential", "--weights", "share", "--censored-high"]
    first = released(*model, "150", "--save-key", "key.json")
    assert first.columns == ("days",) and 0.01 < first.params["rate"] < 0.0125
    assert released(*model, "150", "--key-file", "key.json").params == first.params
    assert released(*model, "140", "--key-file", "key.json").params != first.params
    frame = pd.read_csv("pay.csv")
    frame.loc[0, "share"] += 1e-6
    frame.to_csv("pay.csv", index=False)
    other = released(*model, "150", "--key-file", "key.json")
    assert abs(other.params["rate"] / first.params["rate"] - 1) > 1e-5


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--event", "status"], "needs a --family"),
        (["--times", "3"], "goes with --family kaplan-meier"),
        (["--family", "kaplan-meier", "--times", "soon"], "must be numbers"),
        (["--weights", "mass"], "no column 'mass'"),
    ],
)
def test_a_mistake_is_named_before_anything_is_spent(capsys, flags, cause):
    assert run(["fit", "trial.csv", *flags, *BUDGET]) == 2
    assert cause in capsys.readouterr().err
