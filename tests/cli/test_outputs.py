"""A release that was paid for is never lost, and no output replaces a file of value."""

import os
import re
import shutil
import signal
from pathlib import Path

import pytest

import jaxtrunc as jt
from jaxtrunc.api import fitting, ledger_file
from jaxtrunc.cli.commands import run
from jaxtrunc.cli.reading import open_table

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIT = "fit t.csv --epsilon 0.5 --delta 0 --family categorical --columns g --levels a,b"
FIT += " --ledger budget.json"


@pytest.fixture(autouse=True)
def ledger(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    Path("t.csv").write_text("g\n" + "a\nb\n" * 1_000)
    os.link("t.csv", "linked.csv")
    for name in ("key-v2", "ledger-v2", "release-v2"):
        for suffix in ("json", "png", "csv"):
            shutil.copy(FIXTURES / f"{name}.json", f"{name}.{suffix}")
    return jt.Ledger("budget.json", epsilon=1, delta=0)


def files():
    return {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{FIT} -o budget.json --force", "named twice"),
        (f"{FIT} -o linked.csv --force", "named twice"),
        (f"{FIT} -o ledger-v2.json --force", "holds a ledger"),
        (f"{FIT} -o key-v2.json --force", "holds a key"),
        (f"{FIT} -o release-v2.json", "with --force"),
        (f"{FIT} --plot release-v2.png --force", "earlier release"),
        (f"{FIT} --table ledger-v2.csv", "holds a ledger"),
        ("describe t.csv --epsilon 1 -o budget.json", "holds a ledger"),
        ("sample release-v2.json -o key-v2.json", "holds a key"),
        ("sample release-v2.json -o release-v2.csv", "earlier release"),
        ("show release-v2.json --table key-v2.csv", "holds a key"),
    ],
)
def test_an_output_over_a_file_of_value_is_refused_before_spending(line, cause, capsys):
    before = files()
    assert run(line.split()) == 2
    assert cause in capsys.readouterr().err and files() == before


def test_force_replaces_a_release():
    assert run(f"{FIT} -o release-v2.json --force".split()) == 0
    assert jt.load("release-v2.json").levels == ("a", "b")


def test_a_file_that_changes_during_a_replay_gives_no_free_release(monkeypatch, capsys):
    def change_and_open(*given):
        Path("t.csv").write_text("g\n" + "a\n" * 2_000)
        return open_table(*given)

    assert run(f"{FIT} --save-key key".split()) == 0
    capsys.readouterr()
    monkeypatch.setattr("jaxtrunc.cli.reading.open_table", change_and_open)
    assert run(f"{FIT} --key-file key".split()) == 2
    out, err = capsys.readouterr()
    assert out == "" and "file changed" in err


def after_the_charge(monkeypatch, happen):
    write = ledger_file.write
    monkeypatch.setattr(ledger_file, "write", lambda *given: (write(*given), happen()))


@pytest.mark.parametrize("mishap", ["the key's folder vanishes", "another run saves there"])
def test_a_release_outlives_a_mishap_after_the_charge(mishap, ledger, monkeypatch, capsys):
    Path("keys").mkdir()
    if "key" in mishap:
        after_the_charge(monkeypatch, Path("keys").rmdir)
    else:
        after_the_charge(monkeypatch, lambda: shutil.copy("release-v2.json", "r.json"))
    assert run(f"{FIT} --save-key keys/key -o r.json".split()) == 2
    place = re.search("kept in (.*), which", capsys.readouterr().err)[1]
    assert jt.load(place).levels == ("a", "b") and "1 fit(s)" in repr(ledger)
    assert (place == "r.json") == ("key" in mishap) != isinstance(jt.load("r.json"), list)


@pytest.fixture
def usual():
    """Python's handler of Ctrl-C, which a process that starts in the background lacks."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield signal.default_int_handler
    signal.signal(signal.SIGINT, inherited)


def test_an_interrupt_after_the_charge_waits_for_the_release(usual, monkeypatch, capsys):
    after_the_charge(monkeypatch, lambda: signal.raise_signal(signal.SIGINT))
    assert run(f"{FIT} -o r.json".split()) == 130
    assert jt.load("r.json").ok and "Spent epsilon 0.5" in capsys.readouterr().out
    assert signal.getsignal(signal.SIGINT) is usual


def test_an_interrupt_before_any_query_costs_nothing(usual, ledger, monkeypatch):
    monkeypatch.setattr(fitting, "arrange", lambda *_: signal.raise_signal(signal.SIGINT))
    assert run(FIT.split()) == 130 and "0 fit(s)" in repr(ledger)


def test_an_error_after_the_query_is_charged_and_says_so(ledger, monkeypatch, capsys):
    monkeypatch.setattr(fitting, "labelled", lambda *_: int("x"))
    assert run(FIT.split()) == 2
    assert "whole budget was spent" in capsys.readouterr().err and "1 fit(s)" in repr(ledger)
