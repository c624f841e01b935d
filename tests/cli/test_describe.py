import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtrunc as jt
from jaxtrunc.cli import reading
from jaxtrunc.cli.commands import run
from tests.cli.opening import opened

N = 20_000


@pytest.fixture(autouse=True)
def survey(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("secrets.token_bytes", rng.bytes)
    frame = pd.DataFrame(
        {
            "âge": np.where(rng.random(N) < 0.2, np.nan, rng.normal(40, 12, N).round(1)),
            "région": rng.choice(
                ["Île-de-France", "=$a_$\x1b[2J", "Zoé; rare"], N, p=[0.7, 0.2999, 1e-4]
            ),
            "sex": rng.choice(["f", "m"], N),
            "client": np.arange(N) // 2,
        }
    )
    frame.to_csv("survey.csv", index=False, sep=";", decimal=",", encoding="cp1252")
    return frame


@pytest.mark.newest
def test_numbers_and_labels_make_one_table_a_file_and_a_picture(capsys):
    line = "describe survey.csv --epsilon 1 --delta 1e-6 --columns âge,région -o all.json"
    assert run([*line.split(), "--plot", "all.svg"]) == 0
    out = capsys.readouterr().out
    assert "Île-de-France: " in out and "\\x1b[2J" in out and "\x1b" not in out
    assert "Zoé" not in out + Path("all.json").read_text() + Path("all.svg").read_text()
    numbers, shares = releases = jt.load("all.json")
    assert numbers.params["mean"] == pytest.approx([40], abs=0.5)
    assert numbers.params["missing"] == pytest.approx([0.2], abs=0.015)
    assert shares.params["p"] == pytest.approx([0.7, 0.3, 0], abs=0.015)
    assert jt.compose(releases, delta=1e-6) <= 1 and numbers.noise == "exact"
    assert run(["show", "all.json"]) == 0 and out.strip() in capsys.readouterr().out
    assert run(["show", "all.json", "--intervals"]) == 0
    assert "p[Île-de-France]" in capsys.readouterr().out

    jt.save(shares, "shares.json")
    assert run(["sample", "shares.json", "-o", "rows.csv"]) == 0
    assert {"Île-de-France", "'=$a_$\\x1b[2J"} <= set(pd.read_csv("rows.csv")["région"])


@pytest.mark.slow
def test_people_and_groups_within_a_ledger(capsys):
    assert run(["ledger", "budget.json", "--epsilon=1.5", "--delta=0"]) == 0
    line = "describe survey.csv --epsilon 1 --columns âge --quantiles none --by sex"
    line += " --groups f,m --person client --ledger budget.json --json"
    capsys.readouterr()
    assert run(line.split()) == 0
    (batch,) = json.loads(capsys.readouterr().out)["releases"]
    assert batch["groups"] == ["f", "m"] and batch["members"][1]["unit"] == "person"
    assert batch["members"][1]["params"]["mean"] == pytest.approx([40], abs=1)
    assert run(line.split()) == 2
    assert capsys.readouterr().out == "" and jt.Ledger(
        "budget.json"
    ).epsilon_for() == pytest.approx(0.5)


def chosen(table, **described):
    """What `describe` would read of a file."""
    pd.DataFrame(table).to_csv("table.csv", index=False)
    given = {"categories": (), "dates": (), "date_order": None, "finds_labels": True} | described
    wanted = reading.Wanted(None, None, [], True, described=reading.Described(**given))
    return opened("table.csv", wanted, header=True)


def test_answers_such_as_less_than_one_are_labels_and_a_stray_word_is_not(rng):
    hours = rng.choice(["<1", "1", "2", "3", "4", "5+", "do not watch"], 2_000)
    height = ["tall", *rng.integers(60, 80, 1_999)]
    reader = chosen({"rownames": range(2_000), "hours": hours, "height": height})
    assert (reader.names, reader.label_names) == (["height"], ["hours"])
    assert reader.left_out == {"rownames": "as row numbers or ids"}
    assert (
        "--delta"
        in chosen({"hours": hours, "height": height}, finds_labels=False).left_out["hours"]
    )


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y %I:%M %p", "%d-%b-%Y", "%B %d, %Y"]
)
def test_dates_are_read_however_they_are_spelled(form):
    days = pd.date_range("2019-12-20", periods=60)
    reader = chosen({"day": [*days.strftime(form), "2020-02-30"], "x": range(61)})
    expected = [*(days - pd.Timestamp("1970-01-01")).days, np.nan]
    np.testing.assert_array_equal(reader.whole().labels[0].as_days().numbers(), expected)


def test_dates_that_read_either_way_are_left_out_until_their_order_is_given():
    table = {"day": ["03/04/2020"] * 50, "x": range(50)}
    assert "--date-order" in chosen(table).left_out["day"]
    reader = chosen(table, date_order="dmy")
    assert reader.whole().labels[0].cells[0].month == 4


@pytest.mark.slow
def test_a_file_too_wide_for_its_rows_names_the_flag_and_spends_nothing(rng, capsys):
    pd.DataFrame(rng.random((1_000, 420))).add_prefix("x").to_csv("wide.csv", index=False)
    assert run(["ledger", "budget.json", "--epsilon=1", "--delta=1e-6"]) == 0
    line = "describe wide.csv --epsilon 1 --delta 1e-6 --ledger budget.json"
    assert run(line.split()) == 2
    assert "with --columns" in capsys.readouterr().err and "for 0 fit(s)" in repr(
        jt.Ledger("budget.json")
    )


@pytest.mark.slow
def test_under_strict_a_category_is_no_number_too_and_dates_are_named(survey, capsys):
    survey["code"], survey["day"] = np.arange(N) % 3, "2021-03-04"
    survey[["code", "day"]].to_parquet("table.parquet")
    line = "describe table.parquet --epsilon 1 --delta 1e-6 --strict --format parquet --decimal ."
    line += " --columns code,day --categories code --dates day -o a.json"
    assert run(line.split()) == 0
    assert [each.columns for each in jt.load("a.json")] == [("day",), ("code",)]
    assert "2021-03-04" in capsys.readouterr().out
