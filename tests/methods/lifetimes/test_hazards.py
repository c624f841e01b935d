"""Beside Cox's model in statsmodels, and the truth."""

import chex
import numpy as np
import pytest
import statsmodels.api as sm

import jaxtrunc as jt
from experiments import lifetimes
from tests.support import assert_near, fit, fit_each

pytestmark = pytest.mark.slow
N, TRUTH, HAZARD = 8_000, np.array([0.08, -0.7]), jt.HazardRegression()


def trial(rng, n=N):
    """Strong effects, a baseline of `(t / 900)^2`, and entries that follow a feature."""
    x = np.c_[rng.normal(60, 12, 2 * n), rng.random(2 * n) < 0.4]
    times = 900 * (rng.exponential(size=2 * n) / np.exp((x - [60, 0]) @ TRUTH)) ** 0.5
    entry = x[:, 1] * rng.uniform(0, 500, 2 * n)
    ends, kept = entry + rng.uniform(0, 2_000, 2 * n), np.flatnonzero(times > entry)[:n]
    given = {"event": 1.0 * (times <= ends)[kept], "entry": entry[kept]}
    return (x[kept], np.minimum(times, ends)[kept]), given


def test_a_large_budget_gives_coxs_coefficients_and_errors(rng):
    (x, times), given = trial(rng)
    cox = sm.PHReg(times, x, given["event"], entry=given["entry"]).fit()
    release = fit(HAZARD, (x, times), epsilon=1e4, **given)
    assert_near(release, 1, coef=cox.params)
    np.testing.assert_allclose(release.params["coef"], cox.params, 0.05)
    np.testing.assert_array_less(release.stderr["coef"], 1.6 * cox.bse)


def test_on_a_long_table_the_intervals_allow_for_a_baseline_that_is_not_coxs(rng):
    for seed in range(5):
        table, given = trial(rng, 200_000)
        release = fit(HAZARD, table, seed, **given)
        assert_near(release, 2, coef=TRUTH)
        np.testing.assert_allclose(release.params["coef"], TRUTH, 0.08)


def test_it_gives_hazard_ratios_and_curves_and_is_saved(rng, tmp_path):
    table, given = trial(rng)
    release, people, times = fit(HAZARD, table, **given), np.array([[50, 0], [70, 1]]), [300, 900]
    assert_near(release, coef=TRUTH)
    true = np.exp(-np.outer(np.exp((people - [60, 0]) @ TRUTH), np.square(times) / 900**2))
    np.testing.assert_allclose(jt.predict(release, people, times=times), true, atol=0.07)
    assert np.isnan(jt.predict(release, people, times=1e6)).all()
    ratios = release.to_dict(exponentiate=True)
    assert ratios["estimate"] == pytest.approx(np.exp(release.params["coef"]))
    assert "hazard ratio" in str(release) and "intercept" not in str(release)
    assert jt.plot(release).axes[-1].get_xlabel() == "hazard ratio"
    jt.save(release, tmp_path / "hazards.json")
    chex.assert_trees_all_equal(jt.load(tmp_path / "hazards.json"), release)


def test_bad_rows_get_no_weight_and_bad_codes_are_named(rng):
    (x, times), given = trial(rng)
    for event, status in [(given["event"] + 1, "INVALID_EVENT"), (0 * times, "NO_EVENTS")]:
        assert fit(HAZARD, (x, times), **given | {"event": event}).status == jt.Status[status]
    times[:500], given["entry"][500:1000], given["event"][1000:1500] = -3, 1e9, 0.5
    release = fit(HAZARD, (x, times), **given)
    assert_near(release, coef=TRUTH)
    assert release.usable == pytest.approx(1 - 1500 / N, abs=0.06)


def test_myeloma_with_delayed_entry_agrees_with_cox():
    rows = lifetimes.table("myeloma")
    x, given = rows.x.to_numpy(float), {"event": rows.event, "entry": rows.entry}
    cox = sm.PHReg(rows.time, x, rows.event, entry=rows.entry).fit()
    found = fit_each(HAZARD, [(x, rows.time)] * 40, **given)
    held = np.abs(found.params["coef"] - cox.params) < 1.96 * found.stderr["coef"]
    assert held.mean() > 0.85 - 2 * (0.85 * 0.15 / 40) ** 0.5
    assert np.median(found.stderr["coef"]) < 3 * cox.bse


def test_a_formula_keeps_its_intercept():
    with pytest.raises(ValueError, match="^formula must keep"):
        fit(HAZARD, {"t": np.ones(9), "a": np.ones(9)}, formula="t ~ 0 + a")
