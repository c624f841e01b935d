"""`where`: only some rows are used, and how many stays secret."""

import chex
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import jaxtrunc as jt
from tests.support import BUDGET, assert_near, exact_key, fit

N = 20_000
MEANS = jt.Summary(sd=False)


@pytest.fixture
def frame(rng):
    frame = pd.DataFrame({"age": rng.uniform(0, 90, N), "sex": rng.choice(["f", "m"], N)})
    frame["pay"] = rng.normal(frame["age"] * np.where(frame["sex"] == "f", 0.5, -1), 5)
    return frame.assign(age=frame["age"].mask(rng.random(N) < 0.1))


def assert_size(release, size):
    assert 0 < abs(release.size["estimate"] - size) < 4 * release.size["stderr"] < 0.2 * size


def test_a_condition_as_text_or_as_a_mask_keeps_the_rows_that_pandas_keeps(frame):
    text = "18 <= age < 65 and sex == 'f'"
    kept, release = frame.query(text), fit(MEANS, frame, where=text)
    assert (release.columns, release.where, release.groups) == (("age", "pay"), text, None)
    assert_near(release, mean=kept[["age", "pay"]].mean())
    assert_size(release, len(kept))
    assert text in repr(release) and "by a noisy count" in repr(release)
    masked = fit(MEANS, frame[["age", "pay"]], where=frame.eval(text))
    of_polars = fit(MEANS, pl.DataFrame({name: [*own] for name, own in frame.items()}), where=text)
    chex.assert_trees_all_equal(release.params, masked.params, of_polars.params)


def test_a_missing_cell_meets_neither_a_condition_nor_its_opposite(frame):
    assert_size(
        fit(MEANS, frame, where="not (age < 45) and sex != 'x'"), np.sum(frame["age"] >= 45)
    )
    either = "age < 45 or sex == 'f'"
    assert_size(fit(MEANS, frame, where=either), len(frame.query(either)))


@pytest.mark.slow
def test_a_regression_on_some_rows_agrees_with_statsmodels(frame):
    release = fit(jt.LinearRegression(), frame, formula="pay ~ age", where="sex == 'm'")
    best = smf.ols("pay ~ age", frame.query("sex == 'm'")).fit()
    assert_near(release, intercept=best.params.iloc[0], coef=best.params.iloc[1])
    assert (
        abs(release.r_squared["estimate"] - best.rsquared) < 3 * release.r_squared["stderr"] < 0.03
    )


@pytest.mark.slow
def test_labels_and_groups_are_looked_for_in_those_rows_alone(frame):
    frame = frame.assign(stage=np.where(frame["age"] < 18, "child", "adult"))
    report = jt.describe(
        jax.random.key(0), frame, by="stage", where="sex == 'f' and age >= 18", **BUDGET
    )
    assert report[0].groups == ("adult",) and report["sex"].levels == ("f", None)


@pytest.mark.slow
@pytest.mark.parametrize("family", [MEANS, jt.Gaussian()], ids=["Summary", "Gaussian"])
def test_a_condition_that_few_rows_meet_is_a_failed_fit(frame, family):
    for limit in (89.97, 200):
        release = fit(family, frame[["age", "pay"]], where=f"age > {limit}")
        assert release.status == jt.Status.TOO_FEW_ROWS and "condition" in release.message


def test_counts_leave_out_the_numbers_that_their_condition_reads(frame):
    release = fit(jt.Counts(["f", "m"]), frame[["sex", "age"]], where="age >= 18")
    assert_near(release, count=frame.query("age >= 18")["sex"].value_counts().sort_index())


@pytest.mark.slow
def test_people_count_by_their_rows_that_meet_it(rng):
    x = np.stack([rng.normal(0, 1, 6_000), rng.normal(5, 1, 6_000)], axis=1)
    kept = np.c_[np.zeros(6_000, bool), np.arange(6_000) % 2 == 0]
    by_id = fit(MEANS, x.ravel(), person=np.repeat(np.arange(6_000), 2), where=kept.ravel())
    for release in (by_id, fit(MEANS, x[..., None], where=kept)):
        assert_near(release, mean=5)
        assert_size(release, 3_000)


@pytest.mark.slow
def test_masks_can_be_mapped_over(rng):
    x = np.float32(rng.uniform(size=N))

    def below(key, limit):
        return jt.fit(key, MEANS, x, where=x < limit, **BUDGET)

    batch = jax.vmap(below)(jax.random.split(jax.random.key(0)), np.float32([0.5, 1]))
    assert_near(batch[0], mean=0.25)
    assert_near(batch[1], mean=0.5)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("agee > 1", "no column 'agee'"),
        ("sex == f", "no column 'f'"),
        ("age = 1", "Equality is =="),
        ("age + 1", "must be a condition"),
        ("1 > 0", "must be a condition"),
        ("age > age.mean()", "one row"),
        ("__import__('os').system('true')", "one row"),
        ([True, False], "each row"),
    ],
)
def test_a_wrong_condition_is_refused_before_spending(frame, tmp_path, where, message):
    ledger = jt.Ledger(tmp_path / "ledger.json", epsilon=2, delta=1e-5)
    with pytest.raises(ValueError, match=f"^where must.*{message}|^where {message}"):
        ledger.fit(jt.secret_key(), MEANS, frame, where=where, **BUDGET)
    assert "0 fit(s)" in repr(ledger)


@pytest.mark.slow
def test_a_ledger_takes_no_other_condition_for_a_replay(frame, tmp_path):
    ledger = jt.Ledger(tmp_path / "ledger.json", epsilon=1, delta=1e-6)
    for _ in range(2):
        ledger.fit(exact_key(), MEANS, frame[["pay"]], where="pay < 1e9", **BUDGET)
    with pytest.raises(jt.OverBudget):  # Though the same rows meet it.
        ledger.fit(exact_key(), MEANS, frame[["pay"]], where="pay < 1e8", **BUDGET)


def test_a_missing_key_raises_nothing_while_jax_looks_for_nans():
    keys = jax.numpy.array([[0, 1], [np.nan, 1]])
    with jax.debug_nans(True):
        assert not fit(jt.Counts([(0, 1)]), keys, where=np.ones(2, bool)).ok
