import json
import re
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtrunc as jt
from jaxtrunc import cli
from jaxtrunc.cli.commands import run
from jaxtrunc.cli.naming import named_family
from jaxtrunc.families.catalogue import BUILT_IN

BUDGET = "--epsilon 1 --delta 1e-6"
NAMES = ["age", "=pay()", "dose\x1b[2J $a_$"]


@pytest.fixture
def people(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("secrets.token_bytes", rng.bytes)
    values = rng.normal([40, 5e4, 2], [9, 1e4, 0.1], (20_000, 3)).round(2)
    frame = pd.DataFrame(values, columns=NAMES)
    frame.to_csv("people.csv", index=False)
    return frame


@pytest.fixture
def command(capsys):
    def command(line):
        status = run(line.split())
        return status, *capsys.readouterr()

    return command


def test_the_demo_shows_the_truth_beside_estimates_that_are_near_it(command):
    status, out, _ = command("demo")
    rows = [line.split() for line in out.splitlines() if re.match("(mean|sd) ", line)]
    assert status == 0 and len(rows) == 6
    assert all(abs(float(row[2]) - float(row[-1])) < 7 * float(row[3]) for row in rows)


def test_from_a_table_to_a_release_a_plot_and_synthetic_rows(people, command):
    status, out, err = command(f"fit people.csv {BUDGET} -o release.json --plot release.png")
    assert status == 0 and "95% interval" in out and "Spent epsilon 1, delta 1e-06" in out
    assert "--delimiter , --decimal . --skip 0 --header" in err and "\x1b" not in out + err
    release = jt.load("release.json")
    assert release.columns == tuple(NAMES)
    assert np.all(np.abs(release.params["mean"] - people.mean()) < 7 * release.stderr["mean"])
    assert Path("release.png").read_bytes().startswith(b"\x89PNG")

    shown = command("show release.json release.json")[1]
    assert shown.count(out) == 2
    assert 1.4 < float(re.findall(r"Together.*epsilon ([\d.]+), delta 2e-06", shown)[0]) < 1.45
    assert command("sample release.json -n 70000 --seed 1 -o synthetic.csv")[0] == 0
    synthetic = pd.read_csv("synthetic.csv")
    assert synthetic.columns[1] == "'=pay()" and len(synthetic.drop_duplicates()) == 70_000
    np.testing.assert_allclose(synthetic.std(), people.std(), rtol=0.05)


def test_a_saved_key_replays_its_release_and_any_other_run_is_a_new_one(people, command):
    status, first, err = command(f"fit people.csv {BUDGET} --json --save-key key")
    assert status == 0 and set(json.loads(first)["params"]) == {"mean", "covariance"}
    assert stat.S_IMODE(Path("key").stat().st_mode) == 0o600
    saved = json.loads(Path("key").read_text())
    assert saved["key"] not in first + err
    shutil.copy("people.csv", "copy.csv")
    assert command(f"fit copy.csv {BUDGET} --json --key-file key --level 0.9")[1] == first
    assert command(f"fit people.csv {BUDGET} --json")[1] != first

    people.iloc[7, 0] += 0.01
    people.to_csv("changed.csv", index=False)
    # No cell is -7, and the equal bits of a replay would say so.
    for line in ("fit changed.csv", "fit people.csv --missing -7"):
        other = json.loads(command(f"{line} {BUDGET} --json --key-file key")[1])["params"]
        assert abs(other["mean"][1] - json.loads(first)["params"]["mean"][1]) > 0.01
    status, out, err = command(f"fit people.csv {BUDGET} --save-key key")
    assert (status, out) == (2, "") and "never overwritten" in err
    assert json.loads(Path("key").read_text()) == saved


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_key_of_each_format_is_read(people, command, version):
    key = Path(__file__).parents[1] / "fixtures" / f"key-v{version}.json"
    first, again = (command(f"fit people.csv {BUDGET} --key-file {key}") for _ in range(2))
    assert first == again and first[0] == 0


def test_unusable_rows_are_reported_from_a_noisy_count(people, command):
    people["age"] = people["age"].astype(object)
    people.iloc[1_000:8_777, 0] = "SECRET"
    people.to_csv("people.csv", index=False)
    status, out, err = command(f"fit people.csv {BUDGET}")
    assert status == 0 and re.search(r"About (3[7-9]|4[01])% of the rows were left out", out)
    assert "--decimal" in err.splitlines()[-1]
    assert "SECRET" not in out + err and "7777" not in err.replace(",", "")

    Path("earlier.json").write_text("kept")
    line = "fit people.csv --epsilon 0.001 --delta 1e-6 --json -o earlier.json"
    status, out, err = command(f"{line} --header --columns 1,2,3")
    assert Path("earlier.json").read_text() == "kept" and "spent its budget" in err
    assert status == 1 and "too few rows" in err and json.loads(out)["params"]["mean"] == [None] * 3


@pytest.mark.parametrize("name", ["rownames", "ID", "Unnamed: 0"])
def test_a_column_named_like_a_row_number_gets_a_warning(people, command, name):
    people.rename(columns={"age": name}).to_csv("people.csv", index=False)
    assert f"Warning: {name} may only number the rows" in command(f"fit people.csv {BUDGET}")[2]
    assert "Warning" not in command(f"fit people.csv {BUDGET} --columns 1,2,3")[2]


@pytest.mark.slow
def test_a_regression_whose_response_was_cut(people, command):
    people["=pay()"] += 500 * people["age"]
    people[people["=pay()"] > 6.5e4].to_csv("people.csv", index=False)
    line = f"fit people.csv {BUDGET} --family Linear --response =PAY() --low 6.5e4 -o fit.json"
    status, out, _ = command(line + " --plot fit.svg")
    release = jt.load("fit.json")
    assert status == 0 and out.startswith("LinearRegression of =pay()")
    assert abs(release.params["coef"][0] - 500) < 7 * release.stderr["coef"][0] < 250


def test_a_plan_goes_both_ways(command):
    rows = json.loads(command(f"plan {BUDGET} --columns 3 --alpha 0.1 --json")[1])["rows"]
    assert "below 0.1 " in command(f"plan {BUDGET} --columns 3 --rows {rows}")[1]
    assert "too few" in command(f"plan {BUDGET} --columns 3 --rows 50")[1]


def test_every_family_has_a_name_of_its_own():
    for name, (_, spelled) in BUILT_IN.items():
        assert type(named_family(spelled, 2 if name == "Weibull" else None)[1]).__name__ == name


def test_the_version_is_the_packages(command):
    assert command("--version")[1].split()[-1] == jt.__version__


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"fit absent.csv {BUDGET}", "does not exist"),
        ("fit people.csv", "--epsilon"),
        ("fit people.csv --epsilon 0 --delta 1e-6", "epsilon must be positive"),
        (f"fit people.csv {BUDGET} --columns agee --header", "the columns are age, "),
        (f"fit people.csv {BUDGET} --columns agee", "pass --header to see the names"),
        (f"fit people.csv {BUDGET} --family gama", "--family must be one of"),
        (f"fit people.csv {BUDGET} --family gamma", "--columns"),
        (f"fit people.csv {BUDGET} --family weibull", "--shape"),
        (f"fit people.csv {BUDGET} --family linear", "--response"),
        (f"fit people.csv {BUDGET} --low 1,2", "--low must be"),
        (f"fit people.csv {BUDGET} -o people.csv", "named twice"),
        (f"fit people.csv {BUDGET} -o absent/release.json", "folder is missing"),
        (f"fit people.csv {BUDGET} --plot picture.bmp", "--plot must"),
        (f"fit people.csv {BUDGET} --key-file people.csv", "is not a key"),
        (f"fit people.csv {BUDGET} --encoding klingon", "--encoding"),
        ("show people.csv", "is not a saved release"),
        (f"plan {BUDGET}", "--rows or --accuracy"),
    ],
)
def test_a_mistake_gets_one_line(people, command, line, cause):
    status, out, err = command(line)
    (message,) = [each for each in err.splitlines() if not each.startswith("Reading ")]
    assert (status, out) == (2, "") and message.startswith("Error: ") and cause in message


def test_a_missing_extra_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setattr(cli.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(SystemExit, match="2"):
        cli.main()
    assert "jaxtrunc[cli]" in capsys.readouterr().err


def test_help_has_examples_and_does_not_wait_for_jax():
    code = "import sys; from jaxtrunc.cli.commands import run; run(['fit', '--help']); "
    out = subprocess.check_output([sys.executable, "-c", code + "print('jax' in sys.modules)"])
    assert b"Examples:" in out and out.endswith(b"False\n")
