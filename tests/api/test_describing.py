"""`describe`, beside pandas."""

import dataclasses
import datetime
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxtrunc as jt
from jaxtrunc.api import choosing
from tests.support import BUDGET, assert_near, exact_key

N, EPOCH = 9_000, pd.Timestamp("1970-01-01")


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "rownames": np.arange(N),
            "pay": np.where(rng.random(N) < 0.2, np.nan, rng.lognormal(10, 0.5, N)),
            "smokes": rng.random(N) < 0.3,
            "rating": rng.choice([1, 2, 3, 4, 5], N, p=[0.1, 0.1, 0.2, 0.3, 0.3]),
            "joined": pd.Timestamp("2019-01-01") + pd.to_timedelta(rng.integers(0, 700, N), "D"),
            "waited": pd.to_timedelta(rng.integers(0, 9, N), "h"),
            "region": rng.choice(["north", "=süd\x1b[2J", "Ada"], N, p=[0.7, 0.2999, 1e-4]),
            "plan": pd.Categorical(rng.choice(["free", "paid", None], N)),
        }
    )


@pytest.fixture(scope="module")
def report(frame):
    return jt.describe(exact_key(), frame, **BUDGET)


def line_of(report, name):
    return next(line for line in repr(report).splitlines() if line.startswith(name))


def test_each_column_agrees_with_pandas(frame, report):
    assert report.columns == ("pay", "smokes", "rating", "joined", "region", "plan")
    days = (frame["joined"] - EPOCH).dt.days
    for name, column in [
        *frame[["pay", "smokes", "rating"]].astype(float).items(),
        ("joined", days),
    ]:
        assert_near(report[name], mean=column.mean(), sd=column.std(), missing=column.isna().mean())
    assert report["rating"].params["quantiles"][:, 0].tolist() == [3, 4, 5]
    assert report["region"].levels == ("north", "=süd\x1b[2J", None)
    assert_near(report["region"], p=[0.7, 0.3, 0])
    assert report["plan"].usable == pytest.approx(frame["plan"].notna().mean(), abs=0.01)


def test_the_printout_has_a_line_for_each_column_and_names_those_left_out(report):
    assert report["smokes"].stderr["mean"] < 0.01 and report["smokes"].params["missing"] == 0
    assert line_of(report, "smokes").split()[2:] == [
        "1:",
        f"{report['smokes'].params['mean'][0]:.1%}",
    ]
    assert all(f"{value}: " in line_of(report, "rating") for value in range(1, 6))
    assert line_of(report, "joined").split()[1][:7] == "2019-12"
    assert "\x1b" not in repr(report) and "Ada" not in repr(report)
    assert report.left_out == {
        "rownames": "as row numbers or ids",
        "waited": "as times or durations",
    }
    assert "rownames" in repr(report) and "waited" in repr(report)
    with pytest.raises(KeyError, match="left out as row numbers"):
        report["rownames"]


def test_one_column_prints_every_interval(report):
    assert "95% interval" in repr(report["pay"]) and "75%" in repr(report["pay"])
    assert "sd" not in repr(report["smokes"]) and "p[4]" in repr(report["rating"])
    assert len(set(map(len, report.to_dict().values()))) == 1


def test_the_parts_of_a_report_are_paid_for_once_and_a_column_that_comes_again_twice(report):
    once, twice = 1, jt.compose([report["pay"]] * 2, delta=1e-6)
    for parts in (
        report,
        [report],
        list(report),
        [report["pay"], report["smokes"], report["plan"]],
    ):
        assert jt.compose(parts, delta=1e-6) == pytest.approx(once, abs=1e-3)
    assert twice == pytest.approx(jt.compose([report, report], delta=1e-6)) and twice > 1.4
    assert "Spent epsilon 1, delta 1e-06" in repr(report)


def test_a_report_is_saved_whole_and_drawn(report, tmp_path):
    jt.save(report, tmp_path / "report.json")
    again = jt.load(tmp_path / "report.json")
    assert repr(again) == repr(report) and again.left_out == report.left_out
    jax.tree.map(np.testing.assert_array_equal, again[0].histogram, report[0].histogram)
    assert jt.compose(again, delta=1e-6) == jt.compose(report, delta=1e-6)
    assert [axes.get_title() for axes in jt.plot(again).axes] == list(report.columns)


def test_the_picture_of_56_columns_shows_them_all(report):
    one = report["pay"]
    wide = [dataclasses.replace(one, columns=(f"pay {i}",)) for i in range(56)]
    assert [axes.get_title() for axes in jt.plot(wide).axes] == [f"pay {i}" for i in range(56)]


def test_a_saved_report_still_opens():
    report = jt.load(Path(__file__).parents[1] / "fixtures" / "report-v2.json")
    assert report["joined"].dates == ("joined",) and report["region"].levels[0] == "north"
    assert np.nansum(report["rating"].histogram.shares) == pytest.approx(1)
    assert jt.compose(report, delta=1e-6) == pytest.approx(1, abs=1e-3)


def test_a_ledger_charges_one_fit_and_a_replay_nothing(frame, report, tmp_path):
    ledger = jt.Ledger(tmp_path / "budget.json", epsilon=1.2, delta=1e-6)
    for _ in range(2):
        assert repr(ledger.describe(exact_key(), frame, **BUDGET)) == repr(report)
    assert "for 1 fit(s)" in repr(ledger)
    with pytest.raises(jt.OverBudget):
        ledger.describe(exact_key(1), frame, **BUDGET)


def test_a_table_too_wide_for_its_rows_is_told_so_before_anything_is_spent(rng, tmp_path):
    ledger = jt.Ledger(tmp_path / "budget.json", **BUDGET)
    with pytest.raises(ValueError, match=r"420 column.*choose at most \d+ with columns") as caught:
        ledger.describe(exact_key(), rng.random((1_000, 420)), **BUDGET)
    assert "for 0 fit(s)" in repr(ledger)
    assert 20 < int(str(caught.value).split("at most ")[1].split()[0]) < 100


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame, pa.table])
def test_dates_are_days_in_every_container(container):
    noon = datetime.datetime(1970, 1, 3, 12)
    table = container({"at": [noon, None], "for": [datetime.timedelta(1)] * 2})
    choice = choosing.choose(choosing.named_columns(table), None, None, {}, True)
    np.testing.assert_array_equal(
        choice.among(choosing.named_columns(table))[0].numbers(), [2.5, np.nan]
    )
    assert choice.dates == ("at",) and list(choice.left_out) == ["for"]


def test_a_list_of_dates_is_days_too():
    table = {"at": [datetime.date(1970, 1, 3), None, datetime.date(1970, 1, 1), "soon"]}
    choice = choosing.choose(choosing.named_columns(table), None, None, {}, True)
    np.testing.assert_array_equal(
        choice.among(choosing.named_columns(table))[0].numbers(), [2, np.nan, 0, np.nan]
    )
    assert choice.dates == ("at",)


def test_columns_and_categories_are_chosen_by_name(frame):
    columns = choosing.named_columns(frame)
    choice = choosing.choose(columns, ["rownames", "pay"], "rating", {}, True)
    assert (choice.numbers, choice.labels) == (("rownames", "pay"), ("rating",))
    assert "delta" in choosing.choose(columns, None, None, {}, False).left_out["region"]
    for wrong, message in [(["nothing"], "no column"), (["waited"], "cannot be described")]:
        with pytest.raises(ValueError, match=message):
            jt.describe(exact_key(), frame, columns=wrong, **BUDGET)


@pytest.mark.slow
def test_groups_and_people_by_name(rng):
    client = np.arange(16_000) // 2
    table = pd.DataFrame({"client": client, "shop": np.where(client % 2, "east", "west")})
    table["spent"] = (50 + 30 * (client % 2) + rng.normal(0, 10, 8_000)[client]).round(2)
    table["card"] = np.where(rng.random(16_000) < 0.2 + 0.5 * (client % 2), "yes", "no")
    report = jt.describe(exact_key(), table, by="shop", person="client", max_rows=2, **BUDGET)
    assert set(report.left_out) == {"client", "shop"} and report[0].unit == "person"
    for shop, own in table.groupby("shop"):
        assert_near(report["spent"].group(shop), mean=own["spent"].mean())
        shares = own["card"].value_counts(normalize=True)
        assert_near(
            report["card"].group(shop), p=[shares.get(level, 0) for level in report["card"].levels]
        )
    # Both rows of a client are alike, so they count as one.
    assert np.all(report[0].stderr["mean"] > 0.9 * 10 / np.sqrt(4_000))
    assert jt.compose(report, delta=1e-6) == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_on_a_wide_table_every_label_of_a_twentieth_is_shown(rng):
    p = [0.55, 0.25, 0.09, 0.05, 0.03, 0.03]
    labels = np.repeat(list("abcdef"), np.int32(np.multiply(p, 10_000)))
    table = {f"text {i}": rng.permutation(labels) for i in range(13)}
    table |= {f"number {i}": rng.gamma(2, 10.0**i, 10_000) for i in range(-21, 21)}
    report = jt.describe(exact_key(), table, **BUDGET)
    for name in [name for name in table if name.startswith("text")]:
        assert set("abcd") <= set(report[name].levels) and " d: " in line_of(report, name + " ")
    assert len(jt.plot(report).axes) == 55


def test_close_values_far_from_zero_and_repeated_names_print_apart(frame, rng):
    table = frame.assign(
        rating=20200101 + rng.integers(3, size=N), pay=1.7e9 + rng.integers(100, size=N)
    )
    table = table.rename(columns={"joined": "pay", "plan": "pay"})
    report = jt.describe(exact_key(), table, **BUDGET)
    assert all(f"2020010{day}: 3" in line_of(report, "rating") for day in (1, 2, 3))
    median = report["pay"].params["quantiles"][1, 0]
    assert abs(median - 1_700_000_049.5) < 3 and f" {median:.0f} " in line_of(report, "pay ")
    assert report[0].dates == ("pay (2)",) and "Spent epsilon 1," in repr(report)


def test_reports_from_one_seeded_key_at_two_budgets_are_both_paid_for(frame):
    first, second = (jt.describe(exact_key(), frame, epsilon=e, delta=1e-6) for e in (1, 2))
    assert jt.compose([first["pay"], second["plan"]], delta=1e-6) > 2


@pytest.mark.slow
def test_a_report_of_single_precision_numbers_is_paid_for_once(frame):
    table = {"pay": frame["pay"].to_numpy(np.float32), "plan": frame["plan"]}
    report = jt.describe(exact_key(), table, epsilon=0.7, delta=1e-6)
    assert jt.compose(report, delta=1e-6) == pytest.approx(0.7, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_picture_of_a_positive_column_starts_at_zero(rng, seed):
    report = jt.describe(exact_key(seed), {"wait": rng.exponential(3, N)}, **BUDGET)
    heights, edges, _ = jt.plot(report).axes[0].patches[0].get_data()
    assert edges[0] == 0 and heights[0] == pytest.approx(1 / 3, rel=0.15)
