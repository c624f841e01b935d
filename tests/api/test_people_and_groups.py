import dataclasses

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import jaxtrunc as jt
from experiments import panels
from jaxtrunc.privacy.accounting.grant import Grant
from jaxtrunc.privacy.input import people
from jaxtrunc.privacy.input.containers import read_column
from tests.support import BUDGET, assert_near, fit

MEANS = jt.Summary(sd=False)


def test_people_are_gathered_whole_in_random_order_with_rows_chosen_by_the_key():
    ids = read_column("person", ["b"] * 1_000 + ["a", None, "c", "a"]).ids("person")
    firsts, chosen = set(), set()
    for seed in range(20):
        gathered = people.gather_people(Grant(jax.random.key(seed), 1, 0), ids)[0]
        table = gathered.table(np.arange(1_004), 4, by_cell=False).take(np.arange(3))
        index = np.nan_to_num(table[..., 0], nan=-1).astype(int)
        owned = sorted(sorted(row[row >= 0]) for row in index)
        assert owned[1:] == [[1_000, 1_003], [1_002]] and len(set(owned[0])) == 4
        firsts.add(ids.codes[index[0, 0]])
        chosen |= set(owned[0])
    assert len(firsts) == 3 and len(chosen) > 60


@pytest.mark.parametrize("family", [jt.Summary(), jt.Gaussian()], ids=["Summary", "Gaussian"])
@pytest.mark.slow
def test_each_person_counts_equally(rng, family):
    counts = rng.choice([1, 30], 4_000)
    ids = np.repeat([f"person {i}" for i in range(4_000)], counts)
    x = rng.standard_normal(ids.size) + np.repeat(counts > 1, counts)
    release = fit(family, x, person=ids, max_rows=4)
    assert_near(release, mean=np.mean(counts > 1))
    assert release.stderr["mean"] < 0.07  # So that weighing by rows would show.
    assert "protecting each person" in repr(release) and "person 1" not in repr(release)


@pytest.mark.slow
@pytest.mark.parametrize("name", panels.FAMILIES)
def test_intervals_are_clustered_by_person(name):
    scores = panels.standard_scores(name, fits=100)
    assert np.all(np.abs(scores.mean(axis=0)) < 0.45)
    spread, tolerance = scores.std(axis=0), 4 / np.sqrt(2 * 100)
    # The interval of a described sd also allows for a hidden tail, which these rows do not have.
    least = [1 - tolerance, 0.4] if name == "Summary" else 1 - tolerance
    assert np.all((least < spread) & (spread < 1 + tolerance))


@pytest.fixture
def towns(rng):
    names = np.array(["Åre", "Bath", "=Cork", "tiny"])[
        rng.choice(4, 12_000, p=[0.5, 0.3, 0.199, 0.001])
    ]
    return names, rng.standard_normal(12_000) + 10 * (names == "Bath")


@pytest.mark.parametrize("family", [MEANS, jt.Gaussian()], ids=["Summary", "Gaussian"])
def test_a_small_group_fails_alone_and_all_cost_one_release(towns, family, tmp_path):
    by, x = towns
    batch = fit(family, x, by=by, groups=["Bath", "Åre", "tiny"])
    assert batch.ok.tolist() == [True, True, False]
    assert_near(batch["Bath"], mean=10)
    assert_near(batch[1], mean=0)
    assert jt.compose(batch, delta=1e-6) == pytest.approx(1, abs=1e-3)
    assert jt.compose(list(batch), delta=1e-6) > 1.5
    repeated = jax.tree.map(lambda leaf: np.stack([leaf] * 3), batch["Bath"])
    assert jt.compose(repeated, delta=1e-6) > 1.5
    with pytest.raises(ValueError, match="no total covers both"):
        jt.compose([batch, dataclasses.replace(batch, unit="person")], delta=1e-5)
    assert "tiny: too few rows" in repr(batch)
    assert set(pd.DataFrame(batch.to_dict())["group"]) == set(batch.groups)
    jt.save(batch, tmp_path / "groups.json")
    chex.assert_trees_all_equal(jt.load(tmp_path / "groups.json"), batch)
    axes = jt.plot(batch).axes[0]
    drawn = axes.get_legend().get_texts() if family.is_descriptive else axes.get_yticklabels()
    assert [label.get_text().strip() for label in drawn][:2] == ["Bath", "Åre"]


@pytest.mark.slow
def test_groups_are_found_and_a_rare_one_is_not(towns):
    by, x = towns
    batch = fit(jt.Gaussian(), x, by=by)
    assert batch.groups == ("=Cork", "Bath", "Åre") and np.all(batch.ok)
    assert jt.compose(batch, delta=1e-6) == pytest.approx(1, abs=1e-3)
    assert sum(batch[0].budget.shares.values()) == pytest.approx(1)
    nobody = fit(MEANS, x, by=np.arange(len(x)))
    assert not np.any(nobody.ok) and "no label is common enough" in repr(nobody)


@pytest.mark.slow
def test_an_empty_group_of_a_long_table_has_no_estimate(rng):
    x, by = rng.standard_normal(200_000), np.zeros(200_000, int)
    for seed in range(10):
        assert fit(MEANS, x, seed, by=by, groups=[0, 1]).ok.tolist() == [True, False]


@pytest.mark.slow
def test_labels_are_found_among_millions_of_slots_under_exact_noise():
    assert fit(jt.Categorical(), np.arange(1_500_000) % 2, noise="exact").levels[2:] == (None,)


def test_a_person_is_in_one_group():
    gathered = people.People(np.array([2, 0, 1, 4, 3]), np.array([0, 0, 0, 1, 1]), 2)
    found, own = gathered.in_one_group_each(np.array([0, 1, 1, 0, -1]))
    assert found.rows.tolist() == [2, 1, 3] and own.tolist() == [1, 0]


def test_a_number_is_a_position_and_warns_if_it_is_also_a_label(rng):
    by = np.arange(12_000) % 3 + 1
    batch = fit(MEANS, by + rng.standard_normal(by.size), by=by, groups=[1, 2, 3])
    with pytest.warns(UserWarning, match=r"batch\.group\(1\)"):
        assert batch[1].groups == (2,)
    assert [each.groups for each in (*batch, batch[0], batch[-1])] == [(1,), (2,), (3,), (1,), (3,)]
    assert_near(batch.group(1), mean=1)
    assert_near(batch["3"], mean=3)
    with pytest.raises(KeyError):
        batch.group(0)


def test_groups_of_different_fits_are_each_paid_for_however_they_were_cut(towns, tmp_path):
    by, x = towns
    fits = [
        fit(jt.Categorical([False, True]), x > 0, s, by=by, groups=["Bath", "Åre"]) for s in (0, 1)
    ]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *fits)
    jt.save(batch, tmp_path / "new.json")
    text = (tmp_path / "new.json").read_text()
    (tmp_path / "old.json").write_text(text.replace('"fit_id"', '"unknown"'))
    for whole in (batch, jt.load(tmp_path / "new.json"), jt.load(tmp_path / "old.json")):
        cuts = [np.s_[:], np.s_[:, 0], np.s_[[0, 1], [0, 1]], np.s_[1]]
        parts = [jax.tree.map(lambda leaf, cut=cut: leaf[cut], whole) for cut in cuts]
        assert [jt.compose(part, delta=0) for part in parts] == pytest.approx([2, 2, 2, 1])


def test_a_group_that_matches_no_row_points_to_its_spelling(towns):
    batch = fit(MEANS, towns[1], by=towns[0], groups=["bath", "Åre", "tiny"])
    assert "spelling" in batch["bath"].message and "spelling" not in batch["Åre"].message


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"by": ["a"]}, "by"),
        ({"by": "sex"}, "by"),
        ({"groups": ["a"]}, "groups"),
        ({"by": ["a"] * 9, "groups": ["a", "a"]}, "groups"),
        ({"person": [1]}, "person"),
        ({"person": range(9), "max_rows": 0}, "max_rows"),
        ({"person": range(9), "method": jt.SGD()}, "method"),
        ({"formula": "y ~ x"}, "formula"),
    ],
)
def test_a_wrong_argument_is_named(options, name):
    with pytest.raises((TypeError, ValueError), match=f"^{name} must"):
        jt.fit(jax.random.key(0), jt.Gaussian(), np.ones(9), **BUDGET, **options)
