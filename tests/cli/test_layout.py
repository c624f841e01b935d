"""A file's layout comes from its head and from noisy votes, at the budget that users have."""

import json
from pathlib import Path

import dp_accounting
import jax
import numpy as np
import pandas as pd
import pytest

import jaxtrunc as jt
from experiments import layouts
from jaxtrunc.cli import reading
from jaxtrunc.cli.commands import run
from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.reading import poll, voters
from jaxtrunc.privacy.accounting.grant import Grant
from tests.cli.opening import opened

N = 20_000
BUDGET = ["--epsilon", "1", "--delta", "1e-6"]
EVERY = reading.Wanted(None, None, [], True, described=reading.Described((), (), None, True))


@pytest.fixture(autouse=True)
def folder(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("secrets.token_bytes", rng.bytes)


def text(head, *columns, delimiter=","):
    rows = (delimiter.join(map(str, row)) for row in zip(*columns, strict=True))
    return "\n".join([head, *rows, ""]).encode()


def read(content, wanted=EVERY, **layout):
    return opened(content, wanted, epsilon=1.0, **layout)


@pytest.fixture
def asked(monkeypatch):
    """The number of questions and of voters, and the noise, of each round."""
    rounds, noisy_votes = [], poll.noisy_votes

    def spy(grant, ballots, choices):
        counts, sigma = noisy_votes(grant, ballots, choices)
        exact = [np.bincount(own[own >= 0], minlength=choices) for own in ballots]
        rounds.append((*ballots.shape, sigma, grant.norm, (counts - exact).ravel() / sigma))
        return counts, sigma

    monkeypatch.setattr(poll, "noisy_votes", spy)
    return rounds


def test_a_first_line_that_is_a_person_is_refused_unquoted_at_the_cost_of_the_votes(rng, capsys):
    people, tests = (
        (f"P {i}" for i in range(N)),
        rng.choice(["negative", "positive"], N, p=[0.9, 0.1]),
    )
    Path("t.csv").write_bytes(
        text("Jo Doe,positive,refused", people, tests, rng.integers(9e4, size=N))
    )
    ledger = jt.Ledger("b.json", epsilon=1, delta=1e-6)
    for more in (["--columns", "pay"], []):
        assert run(["describe", "t.csv", *BUDGET, "--ledger", "b.json", *more]) == 2
        out, err = capsys.readouterr()
        assert not any(cell in out + err for cell in ("Jo", "positive", "refused"))
        assert ("votes on the layout spent" in err) == ("1 fit(s)" in repr(ledger)) != bool(more)
    assert "--header or --no-header" in err and 0.98 < ledger.epsilon_for(delta=1e-6) < 0.999


@pytest.mark.parametrize(
    ("head", "first", "others"),
    [
        (",income", "Alice,withheld", "P,98765.43"),  # A series of pandas.
        (",,income", "Alice,withheld,bankrupt", "P,1,98765.43"),
        ('"age","income"', '"Alice","withheld","bankrupt"', '"P",58,98765.43'),  # From R.
        ('"net income"', '"Alice","withheld"', '"P",98765.43'),
        ("net income", "Alice,withheld", "#,98765"),
        ("weight, income", "Alice, withheld, ill", "P, 70, 98765"),
        ("income", "98765,43", "#,43"),
        ("id:job:income", "Alice:nurse, id:withheld", "P:cook:98765.43"),
        # Another delimiter is within the cells.
        ("codes,income", "Alice;ill;poor;none,withheld", "1;2;3;#,98765"),
        ("codes, income", "Alice;ill;poor;none,withheld", "1;2;3;#,98765"),
        ("codes,2019,2020", "Alice|ill|poor|no|none,1,withheld", "1|2|3|4|#,1,98765"),
        ("codes (a;b),income", "Alice;ill;poor;none,withheld", "1;2;3;#,98765"),
        ("Staff\ncodes,income", "Alice;ill;poor;none,withheld", "1;2;3;#,98765"),
        ("height income", "Alice,ill x,withheld", "1,75 98765,#"),
        ("codes,2019,2020,notes", "Alice;ill;withheld,1,2", "0;1;#,5,98765"),
        ("codes, income", "1,Alice;ill;withheld,1", "#,0;1;2,98765"),
        ("name annual income", "Alice withheld,ill", "P 98,765.50"),
        ("name age income", "Alice\twithheld\tnone", "P\t58\t98765"),
        # The line is taken for a title, but no row like the others is taken for a header.
        ("id~codes~income", "0~Alice,1,2~5", "#~0,1,2~98765"),
    ],
)
@pytest.mark.parametrize("header", [None, True])
@pytest.mark.parametrize("person", [None, "1", "id"])
def test_an_odd_header_is_no_title_so_the_first_row_decides_nothing(
    head, first, others, header, person
):
    def outcome(row):
        wanted = EVERY._replace(labels=[person], ids=person) if person else EVERY
        rows = [others.replace("P", "P#").replace("#", str(i)) for i in range(900)]
        try:
            return read(text(head, [row, *rows]), wanted, header=header).description
        except UsageError as error:
            return str(error)

    said = outcome(first)
    assert said == outcome(others.replace("#", "9999")) and not any(
        cell in said for cell in ("Alice", "withheld", "98765")
    )


@pytest.mark.parametrize("title", ["Staff", "Staff,,", "Staff, by age", '"Source","Payroll"'])
@pytest.mark.parametrize("header", [None, True])
def test_a_title_is_skipped(title, header):
    content = text(f"{title}\n\na,b,c,d", *[range(900)] * 4)
    assert read(content, header=header).names == [*"abcd"]


@pytest.mark.parametrize(
    ("title", "delimiter"),
    [("Staff list", ";"), ("Staff, 2020;;", ";"), ("Staff list", ", "), ("Staff list", "\t")],
)
def test_a_title_is_skipped_above_cells_with_spaces_and_commas(title, delimiter):
    pay = [f"{i},5" if delimiter == ";" else i for i in range(900)]
    content = text(
        f"{title}\n{delimiter.join('abc')}", ["Jo Doe"] * 900, pay, pay, delimiter=delimiter
    )
    assert read(content).names == ["b", "c"]


@pytest.mark.parametrize(
    ("head", "row", "delimiter", "skip"),
    [
        ("genres,pay", "Action|Comedy|Drama,3.5", ",", 0),
        ("Staff, by age\nname;pay", "Jo;3,5", ";", 1),
        ("Einkommen ab 1,5 Tsd\nname;pay", "Jo;3,5", ";", 1),
    ],
)
def test_rows_that_split_in_two_ways_need_either_flag(head, row, delimiter, skip):
    with pytest.raises(UsageError, match="^line 1 may be a title or the header.*--delimiter$"):
        read(content := text(head, [row] * 900))
    for reader in (read(content, delimiter=delimiter), read(content, skip=skip)):
        assert reader.names == ["pay"] and np.all(reader.whole().numbers == 3.5)


@pytest.mark.parametrize("cell", ["x", '"a\rb"', '"a\0b"'])
def test_a_lone_quote_in_the_header_does_not_reach_into_the_rows(cell):
    content = text('name,height ",pay', ["x", cell] * 450, range(900), range(900))
    assert read(content).whole().numbers.shape == (900, 2)


def test_a_quoted_cell_between_spaces_is_one_row_though_the_spaces_are_not_found():
    def said(cell):
        with pytest.raises(UsageError, match="rows are too few") as error:
            read(text("pay note", range(20), ["n"] * 19 + [cell], delimiter=" "))
        return str(error.value)

    assert said('"ok\nsee\nabove"') == said("ok")


def test_spaces_that_group_thousands_do_not_split_a_column():
    content = text("revenu net", [f"1 {100 + i},5" for i in range(900)])
    with pytest.raises(UsageError, match="--delimiter"):
        read(content, skip=0)
    assert read(content, delimiter=";").whole().numbers[0].tolist() == [1100.5]


def test_joined_files_repeat_their_header_and_are_read(rng):
    content = text("name,pay", ["x"] * 9, range(9)) * 1_000
    assert read(content).names == ["pay"]


def test_a_lone_cell_adds_no_column(rng):
    lines = {
        read(text("pay,note", range(N), [*[""] * 17, cell, *[""] * (N - 18)])).description
        for cell in ("", "7", "HIV")
    }
    assert len(lines) == 1 and lines.pop().endswith("left out as empty, or nearly: note")


def test_a_lone_comma_is_one_missing_cell(rng):
    pay = np.r_[rng.integers(50, 99, 1_200), rng.normal(76, 9, N - 1_200).round(1)]
    cells = [f"{each:g}" for each in pay]
    cells[5], pay[5] = "55,5", np.nan
    found = read(text("id;pay", range(N), cells, delimiter=";")).whole().numbers
    np.testing.assert_array_equal(found[:, 0], pay)


def test_no_cell_refuses_a_file_or_turns_a_column_to_labels(rng):
    pay, kids = rng.normal(70, 9, N).round(3), rng.integers(5, size=N).astype(object)
    cells, kids[:5] = [f"{each:.3f}" for each in pay], "5+"
    cells[5], pay[5] = '"55,5"', np.nan
    reader = read(text("pay,kids", cells, kids))
    assert reader.names == ["pay", "kids"]
    np.testing.assert_array_equal(reader.whole().numbers[:, 0], pay)
    kids[-N // 10 :] = "5+"
    assert read(text("pay,kids", cells, kids)).label_names == ["kids"]


@pytest.mark.parametrize(("mean", "digits"), [(3.2, 3), (47, 2)])
def test_decimal_commas_that_start_late_are_found(rng, mean, digits):
    pay = np.r_[np.zeros(1_200), rng.uniform(0.5, 1.5, N - 1_200) * mean].round(digits)
    cells = [f"{each:.{digits}f}".replace(".", ",") if each else "0" for each in pay]
    found = read(text("id;pay", range(N), cells, delimiter=";")).whole().numbers
    np.testing.assert_array_equal(found[:, 0], pay)


@pytest.mark.parametrize(("delimiter", "cell"), [(";", "2,5"), (";", "2.5"), (",", '"2,5"')])
def test_a_mark_too_rare_to_win_a_vote_is_read_by_itself(delimiter, cell):
    cells = [cell] * 9 + [7] * 991
    found = read(text(f"id{delimiter}pay", range(1_000), cells, delimiter=delimiter))
    assert found.whole().numbers[:10, 0].tolist() == [2.5] * 9 + [7]


@pytest.mark.parametrize("line", [",", "", '"",""', "7,8"])
def test_the_number_of_rows_does_not_depend_on_one(line, capsys):
    Path("t.csv").write_text("a,b\n" + "1,2\n" * 2_999 + line + "\n")
    assert run(["describe", "t.csv", "--epsilon", "0.01", "--delta", "1e-6"]) == 2
    assert "there are 3,000: raise --epsilon. Nothing was spent" in capsys.readouterr().err


@pytest.mark.slow
def test_many_empty_rows_get_no_weight_and_are_not_counted(rng, capsys):
    Path("t.csv").write_bytes(text("a,b", *rng.normal(9, 1, (2, 5_000))) + b",\n" * 5_000)
    assert run(["describe", "t.csv", *BUDGET, "-o", "r.json"]) == 0
    (release,) = jt.load("r.json")
    assert "--empty-rows skip" in capsys.readouterr().err and max(release.params["missing"]) < 0.03
    assert 0 < abs(release.size["estimate"] - 5_000) < 5 * release.size["stderr"]


def test_pinned_marks_and_named_columns_need_no_vote(asked):
    content = text("Staff\n\nname;pay;age", *[range(900)] * 3, delimiter=";")
    reader = read(content, reading.Wanted("pay,age"), skip=2, decimal=",")
    assert reader.names == ["pay", "age"] and not asked
    assert read(content, reading.Wanted("pay,age")).names == ["pay", "age"] and asked


def test_a_person_has_one_vote_however_many_rows(asked):
    ids, cells = [*range(3_000), *["ONE", "one"] * 9_000], ["1.5"] * 3_000 + ['"2,5"'] * 18_000
    wanted = EVERY._replace(labels=["id"], ids="id")
    reader = read(text("id,pay", ids, cells), wanted, ignore_case=True)
    assert "--decimal . --skip 0" in reader.description and {r[1] for r in asked} == {3_001}


@pytest.mark.parametrize("visits", [1, 2, 17])
def test_people_vote_only_once_their_column_and_the_header_are_known(asked, visits):
    """The first line has a cell `1`, and its person may have no other row."""
    wanted = EVERY._replace(labels=["1"], ids="1")
    rows = [*(f"7,{visit + 1},5" for visit in range(visits)), *(f"{p},1,5" for p in range(8, 907))]
    content = text(rows[0], rows[1:])
    for flags in ({}, {"header": True}, {"delimiter": ","}):
        with pytest.raises(UsageError, match="^name the column of --person"):
            read(content, wanted, **flags)
    assert not asked
    assert len(read(content, wanted, header=False, delimiter=",", width=3).whole().numbers) == len(
        rows
    )
    assert {r[1] for r in asked} == {900}


def test_a_column_is_asked_for_by_number_though_the_first_row_holds_that_number():
    assert read(text("2,2,x", range(900), range(900)), reading.Wanted("2")).names == ["column 2"]


def test_with_people_no_row_is_searched_for_their_column():
    wanted, rows = EVERY._replace(labels=["id"], ids="id"), ["1040 ID 56491", "7 UT 9"]
    with pytest.raises(UsageError, match="^there is no column 'id': pass --header"):
        read(text("subject code income", rows * 500), wanted)


def test_the_voters_of_a_sheet_are_the_people_of_the_fit(asked):
    ids = [*(1_000 + np.arange(1_499) / 8), "1000.125"]
    pd.DataFrame({"id": pd.Series(ids, dtype=object), "pay": 1.5}).to_excel("t.xlsx", index=False)
    reader = read("t.xlsx", EVERY._replace(labels=["id"], ids="id"))
    assert {r[1] for r in asked} == {len({*reader.whole().labels[0].cells})} == {1_499}


def test_in_a_large_file_every_row_has_the_same_chance_to_vote(asked, monkeypatch):
    monkeypatch.setattr(voters, "MOST_VOTERS", 2_000)
    monkeypatch.setattr("jaxtrunc.cli.reading.lines._BATCH_CHARACTERS", 10_000)
    reader = read(text("pay,late", range(N), [""] * (N // 2) + ["x"] * (N // 2)))
    assert reader.label_names == ["late"] and {r[1] for r in asked} == {2_000}


@pytest.mark.parametrize(
    ("cells", "flag"),
    [(['"1,234"', '"7,654"'], "--decimal"), (["654.5", '"654,5"'], "--decimal")],
)
def test_what_stays_ambiguous_names_its_flag_and_its_cost(cells, flag, capsys):
    Path("t.csv").write_bytes(text("id,pay", range(3_000), cells * 1_500))
    assert run(["fit", "t.csv", *BUDGET, "--columns", "pay"]) == 2
    err = capsys.readouterr().err
    assert (
        flag in err and "of the budget, which by itself is epsilon 0." in err and "654" not in err
    )


def test_far_too_few_rows_are_refused_before_any_vote(asked):
    with pytest.raises(UsageError, match="^30 rows are too few.*--strict"):
        read(text("a,b,c", *[range(30)] * 3), reading.Wanted())
    assert not asked


@pytest.mark.parametrize(("columns", "delta"), [(1, 1e-6), (6, 1e-6), (2, 0.0)])
def test_the_votes_and_what_they_leave_are_within_the_budget(rng, asked, columns, delta):
    """By an independent accountant, for the noise that was really added."""
    for seed in range(15):
        votes = reading.Poll(Grant(jax.random.key(seed), 1.0, delta), may_use_laplace=True)
        cells = [*rng.integers(99, size=(columns - 1, 1_000)), ["x"] * 800 + [""] * 200]
        content = text(",".join("abcdef"[:columns]), *cells)
        before = len(asked)
        reading.open_table(content, reading.Layout(header=True), EVERY, votes)
    accountant, pure = dp_accounting.pld.PLDAccountant(), 0
    for questions, _, sigma, norm, _ in asked[before:]:
        if norm == 1:
            pure += 2 * questions / (sigma / 2**0.5)
        else:
            accountant.compose(dp_accounting.GaussianDpEvent(sigma / (2 * questions) ** 0.5))
    spent = pure + accountant.get_epsilon(delta)
    assert 0.98 * votes.cost[0] < spent <= votes.cost[0] and (pure > 0) == (columns < 6)
    rest = votes.rest.for_noise(2).open() if delta else votes.rest.open_for(1)
    if delta:
        accountant.compose(dp_accounting.GaussianDpEvent(1 / float(rest.mu)))
    assert 0.99 < pure + (accountant.get_epsilon(delta) if delta else float(rest.mu)) <= 1
    assert 0.8 < np.std(np.concatenate([each[-1] for each in asked])) < 1.2


@pytest.mark.slow
def test_a_fit_and_its_votes_are_one_entry_that_may_have_the_whole_ledger(rng, capsys):
    Path("t.csv").write_bytes(text("a,b,c", *rng.normal(size=(3, 3_000))))
    jt.Ledger("b.json", epsilon=1, delta=1e-6)
    assert run(["fit", "t.csv", *BUDGET, "--ledger", "b.json", "-o", "r.json"]) == 0
    (entry,), budget = json.loads(Path("b.json").read_text())["fits"], jt.load("r.json").budget
    assert budget.mu <= entry["mu"] < 1.001 * budget.mu
    assert f"took {100 * budget.shares['overhead']:.2g}% of" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("dialect", layouts.DIALECTS)
def test_real_tables_of_500_rows_are_read_right(dialect):
    assert np.mean([right for right, _ in layouts.readings(dialect, 500, "A-B")]) >= 0.98
