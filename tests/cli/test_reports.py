"""From a file to the tables of a paper."""

import html.parser
import re
from pathlib import Path

import markdown
import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxtrunc as jt
from jaxtrunc.cli.commands import run
from jaxtrunc.cli.reading import reader
from jaxtrunc.privacy.input import source
from tests.support import assert_near

N = 20_000
BUDGET = ["--epsilon", "1", "--delta", "1e-6"]
HOSTILE = ["=1+1", "<img src=x onerror=f()>", "![a](b) | *c* `d` $e$ _f_", "1. www.x.org &amp;"]


@pytest.fixture(autouse=True)
def frame(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("secrets.token_bytes", rng.bytes)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    frame = pd.DataFrame({"sex": rng.choice(["f", "m"], N), "zone": rng.choice(["NA", "EU"], N)})
    frame["age"], frame["note"] = rng.integers(10, 80, N), rng.choice(HOSTILE, N)
    frame["pay"] = rng.normal(
        frame["age"] + 20 * (frame["sex"] == "m") + 9 * (frame["zone"] == "NA"), 5
    )
    frame.assign(w=1 + (frame["sex"] == "m")).to_csv("t.csv", index=False)
    return frame


def released(command, *arguments):
    assert run([command, "t.csv", *BUDGET, "-o", "r.json", "--force", *arguments]) == 0
    return jt.load("r.json")


@pytest.mark.slow
def test_two_keys_are_both_used_with_the_labels_of_each(frame):
    keys = ["--by", "sex", "--by", "zone", "--groups", "f,m", "--groups", "NA,EU"]
    (batch,) = released("describe", "--columns", "pay", *keys, "--totals")
    assert batch.groups == (("f", "NA"), ("f", "EU"), ("m", "NA"), ("m", "EU"))
    for label, own in frame.groupby(["sex", "zone"])["pay"]:
        assert_near(batch.group(label), mean=own.mean(), total=own.sum())


@pytest.mark.slow
def test_a_condition_leaves_its_columns_free_and_its_labels_mean_themselves(frame, capsys):
    text = "age >= 65 and zone == 'NA'"
    report = released("describe", "--where", text)
    assert {"age", "pay", "sex"} <= set(report.columns) and text in capsys.readouterr().out
    assert_near(report["pay"], mean=frame.query(text)["pay"].mean())


def test_counts_are_printed_drawn_and_exported(frame, capsys):
    release = released("count", "--columns", "note,sex", "--table", "c.csv", "--plot", "c.png")
    assert_near(release, count=[*frame.value_counts(["note", "sex"])[[*release.levels[:-1]]], 0])
    assert "test of independence" in capsys.readouterr().out and Path("c.png").stat().st_size
    table = pd.read_csv("c.csv")
    np.testing.assert_allclose(table["estimate"][:9], release.params["count"])
    assert table["p_value"].iloc[-1] == pytest.approx(release.independence["p_value"])


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, text):
        self.texts.append(text.strip())


@pytest.mark.slow
def test_labels_stay_text_in_every_export_and_in_a_notebook():
    report = released("describe", "--columns", "pay", "--by", "note")
    for suffix in ("csv", "md", "html", "xlsx"):
        assert run(["show", "r.json", "--table", f"x.{suffix}"]) == 0
    written = Path("x.html").read_text("utf-8").partition("<body>")[2]
    rendered = markdown.markdown(Path("x.md").read_text("utf-8"), extensions=["tables"])
    for page in map(Page, [written, rendered, report._repr_html_(), report[0]._repr_html_()]):
        assert page.tags <= {
            "div",
            "table",
            "thead",
            "tbody",
            "tr",
            "th",
            "td",
            "p",
            "br",
            "strong",
        }
        assert set(HOSTILE) <= set(page.texts)
    assert set(pd.read_csv("x.csv")["group"]) == {"'=1+1", *HOSTILE[1:]}
    book = openpyxl.load_workbook("x.xlsx")
    for sheet in book:
        cells = [cell for row in sheet for cell in row]
        assert set(HOSTILE) <= {cell.value for cell in cells if cell.data_type == "s"}
    numbers = pd.read_excel("x.xlsx", "estimates")["estimate"]
    np.testing.assert_allclose(numbers[:24], report.to_dict()["estimate"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("describe --where agee>1", "no column 'agee'"),
        ("describe --where age=1", "--where must be a condition"),
        ("describe --table x.doc", "--table must name a file that ends in"),
        ("describe --table nowhere/x.csv", "cannot be written"),
        ("describe --table t.csv/x.csv", "cannot be written"),
        ("describe --table t.csv", "named twice"),
        ("describe --by sex --by zone --groups f,m", "once for each"),
        ("describe --by sex --max-groups 2", "goes with --by and --person"),
        ("fit --exponentiate", "goes with a regression"),
        ("count --columns 1,2,3,4,5", "1 to 4 columns"),
    ],
)
def test_a_mistake_is_refused_before_spending(arguments, message, capsys):
    ledger = jt.Ledger("b.json", epsilon=2, delta=1e-5)
    assert run([*arguments.split(), "t.csv", *BUDGET, "--ledger", "b.json"]) == 2
    assert message in capsys.readouterr().err and "0 fit(s)" in repr(ledger)


@pytest.mark.slow
def test_a_condition_that_no_row_meets_is_a_failed_fit(capsys):
    for command in ("describe", "count"):
        assert run([command, "t.csv", *BUDGET, "--columns", "sex", "--where", "age > 200"]) == 1
        assert "condition" in capsys.readouterr().err


@pytest.mark.parametrize("saving", [[], ["-o", "r.json"]])
def test_a_release_outlives_a_table_and_a_plot_that_fail(saving, monkeypatch, capsys):
    def broken(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("jaxtrunc.cli.exporting.replacing", broken)
    monkeypatch.setattr(jt, "plot", lambda *_: 1 / 0)
    outputs = [*saving, "--table", "x.md", "--plot", "x.png"]
    assert run(["count", "t.csv", *BUDGET, "--columns", "sex", *outputs]) == 2
    out, err = capsys.readouterr()
    assert "--table failed: No space left" in err and "--plot failed" in err
    assert out == f"{jt.load(re.search('kept in (.*), which', err)[1])}\n"


@pytest.fixture
def streamed(monkeypatch):
    monkeypatch.setattr(reader, "_MOST_IN_MEMORY", 3)
    monkeypatch.setattr(source, "_SAMPLE_ROWS", 2**14)


@pytest.mark.slow
def test_a_file_that_is_streamed_takes_conditions_groups_weights_and_formulas(frame, streamed):
    adults, shared = frame.query("age >= 18"), ["--where", "age >= 18", "--weights", "w"]
    counts = released("count", "--columns", "sex", *shared)
    assert_near(counts, count=[*adults["sex"].value_counts().sort_index() * [1, 2], 0])
    report = released("describe", "--columns", "pay,note", "--by", "sex", *shared)
    assert_near(report["pay"]["m"], mean=adults.query("sex == 'm'")["pay"].mean())
    formula = ["--formula", "pay ~ age + sex", "--by", "zone", "--groups", "NA,EU", *shared]
    first = released("fit", *formula, "--save-key", "key")
    assert first.columns == ("sex[T.m]", "age", "pay")
    assert_near(first["NA"], intercept=9, coef=[20, 1])
    assert repr(released("fit", *formula, "--key-file", "key")) == repr(first)


@pytest.mark.slow
def test_a_key_replays_with_its_own_condition_alone():
    means = ["--family", "summary", "--columns", "pay", "--where"]
    first = released("fit", *means, "age > 20", "--save-key", "key")
    assert repr(released("fit", *means, "age > 20", "--key-file", "key")) == repr(first)
    # The ages are whole numbers, so the same rows meet it.
    other = released("fit", *means, "age > 20.5", "--key-file", "key")
    assert other.params["mean"] != first.params["mean"]
