"""One table gives the same columns, whatever holds it."""

import collections
import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxtrunc as jt
from jaxtrunc.privacy.input import levels, lists
from jaxtrunc.privacy.input.column import Kind
from jaxtrunc.privacy.input.containers import read_column
from jaxtrunc.privacy.input.source import Source
from jaxtrunc.privacy.input.table import Role, as_table, read_table
from tests.privacy.input.containers import as_text, columns_of
from tests.support import fit

# For each type: its kind, a cell made from a small whole number, and that cell's label.
TYPES = {
    float: (Kind.NUMBER, lambda k: k / 4, lambda cell: f"{cell:g}"),
    int: (Kind.NUMBER, int, str),
    bool: (Kind.BINARY, lambda k: k % 2 == 0, str),
    str: (Kind.TEXT, lambda k: ["Zoé", "None", "7", "nan", "a b"][k % 5], str),
    datetime.date: (Kind.DATE, lambda k: datetime.date(1990 + k, 2, 3), datetime.date.isoformat),
}


def texts(labels):
    return [[*labels.texts, None][code] for code in labels.codes]


def number(cell):
    return float(cell) if cell == "7" or isinstance(cell, int | float) else np.nan


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", TYPES, ids=lambda kind: kind.__name__)
def test_every_container_and_dtype_gives_the_same_column(kind, seed):
    rng, (declared, make, spell) = np.random.default_rng(seed), TYPES[kind]
    cells = [
        None if rng.random() < seed / 8 else make(k) for k in rng.integers(99, size=40).tolist()
    ]
    labels = [cell if cell is None else spell(cell) for cell in cells]
    typed = columns_of(cells, kind)
    for name, container in (typed | as_text(cells)).items():
        column = read_column("x", container)
        if column.kind != Kind.UNDECLARED:
            assert column.kind == (declared if name in typed else Kind.TEXT), name
        elif declared != Kind.DATE:
            assert lists.usual_kind(column.cells) == declared, name
        for found in (column.labels("x"), column.ids("x")):
            assert texts(found) == labels and set(found.texts) == set(labels) - {None}, name
        np.testing.assert_array_equal(column.numbers(), list(map(number, cells)), name)


@pytest.mark.parametrize("seed", range(3))
def test_every_frame_gives_the_same_table(seed):
    rng = np.random.default_rng(seed)
    cells = {
        "pay": rng.normal(size=30),
        "kids": rng.integers(5, size=30),
        "owns": rng.random(30) < 0.5,
    }
    expected = np.column_stack([*cells.values()])
    frames = [cells, pd.DataFrame(cells), pl.DataFrame(cells), pa.table(cells)]
    frames += [pa.record_batch(cells), frames[1].to_records(index=False)]
    frames += [frames[1].convert_dtypes(dtype_backend=b) for b in ("pyarrow", "numpy_nullable")]
    for frame in frames:
        table = read_table(frame, has_response=True, offset=list(range(30)))
        assert table.names() == tuple(cells) and table.get(Role.RESPONSE).name == "owns"
        assert table.binary().tolist() == [False, False, False, True]
        np.testing.assert_array_equal(table.numbers(), np.insert(expected, 2, range(30), axis=1))
    for rows in (
        expected.tolist(),
        [*map(tuple, expected)],
        list(expected),
        expected.astype(object),
    ):
        np.testing.assert_array_equal(as_table(rows), expected)


@pytest.mark.parametrize("odd", [[50.0], (1, 2), []])
@pytest.mark.parametrize("place", [0, -1])
def test_a_list_has_the_shape_of_most_of_its_rows(odd, place):
    cells, rows = [1.0] * 2_000, [[1.0, 2.0, 3.0]] * 2_000
    cells[place] = rows[place] = odd
    for table, shape in ((as_table(cells), (2_000,)), (as_table(rows), (2_000, 3))):
        assert table.shape == shape and np.isnan(table[place]).all()
        assert np.isnan(table).sum() == table[place].size


def test_a_row_of_a_list_may_be_any_sequence_or_series():
    x = np.arange(8.0).reshape(4, 2)
    frame = pd.DataFrame(x, columns=["a", "b"])
    for hold in (
        pd.Series,
        pl.Series,
        collections.deque,
        lambda row: range(*map(int, row + [0, 1])),
    ):
        np.testing.assert_array_equal(as_table([hold(row) for row in x]), x)
    np.testing.assert_array_equal(as_table(list(frame.to_records(index=False))), x)
    np.testing.assert_array_equal(read_table([frame] * 3, of_people=True).numbers(), [x] * 3)
    with pytest.raises(TypeError, match="list of dicts"):
        as_table(frame.to_dict("records"))


@pytest.mark.parametrize("last", [[None], [[1.0]], [7.0], [[1, 2, 3]], []])
@pytest.mark.parametrize("at_start", [True, False])
def test_a_stream_of_lists_has_the_width_of_most_of_its_first_rows(last, at_start):
    chunks = [last, *[[[1.0, 2.0]]] * 1_200][:: 1 if at_start else -1]
    expected = [*[[np.nan] * 2] * len(last), *[[1, 2]] * 1_200][:: 1 if at_start else -1]
    np.testing.assert_array_equal(Source(lambda: chunks).sample(np.random.default_rng(0)), expected)
    pairs = Source(lambda: [(rows, [3] * len(rows)) for rows in chunks], pairs=True)
    np.testing.assert_array_equal(pairs.sample(np.random.default_rng(0))[:, :2], expected)


def test_a_streams_features_may_change_their_container_beside_a_named_response():
    frame = pd.DataFrame({"a": [1], "b": [2], "y": [3]})
    chunks = [(frame[["a", "b"]], frame["y"]), (np.array([[1, 2]]), frame["y"]), frame]
    rows = Source(lambda: chunks, pairs=True).sample(np.random.default_rng(0))
    np.testing.assert_array_equal(rows, [[1, 2, 3]] * 3)


def test_a_stream_whose_columns_change_places_is_refused():
    source = Source(lambda: [{"a": [1], "b": [2]}, {"B": [2], "c": [1]}])
    with pytest.raises(ValueError, match="same order"):
        source.sample(np.random.default_rng(0))


@pytest.mark.parametrize(
    ("cells", "listed"),
    [
        (np.array([True, False]), [0, 1]),
        (pd.Series([1, 0]), [False, True]),
        (pl.Series([0.2, 0.1], dtype=pl.Float32), [0.1, 0.2]),
        (np.array([2**62 + 1, 2**62]), [2**62, 2**62 + 1]),
        (np.float16([1, 2]), ["2", 1, 1e9]),
        (pl.Series(["1.5", "0"]).cast(pl.Decimal(18, 8)), [0, "1.50"]),
    ],
)
def test_a_listed_level_is_read_in_its_columns_dtype(cells, listed):
    assert levels.codes_among("by", read_column("by", cells), listed).tolist() == [1, 0]


def test_a_record_is_one_id():
    ids = pd.DataFrame({"site": [1, 1, 2], "id": [7, 7, 7]}).to_records(index=False)
    assert read_column("person", ids).ids("person").codes.tolist() == [0, 0, 1]


def test_people_in_a_list_are_refused_and_not_dropped_if_their_rows_differ_in_number():
    assert read_table([[[1], [2]]] * 3, of_people=True).numbers().shape == (3, 2, 1)
    with pytest.raises(ValueError, match="equal length"):
        read_table([[[1], [2]]] * 3 + [[[1]]], of_people=True)


def test_ids_of_eight_bytes_stay_apart(rng):
    large, small = rng.integers(2**62, 2**63, 50_000), np.arange(1, 50_001)
    numbers = np.r_[large, small].astype("<u8")
    raw = [each.tobytes() for each in numbers]
    for ids in (raw, numbers.view("S8"), pa.array(raw), pl.Series(raw), pa.array([*numbers, None])):
        assert len(read_column("person", ids).ids("person").texts) == 100_000
    assert len(read_column("person", ["x" * 300 + end for end in "ab"]).ids("person").texts) == 2


def test_one_missing_cell_does_not_change_how_intervals_are_spelled():
    for values in ([1, 7], [1, 7, np.nan]):
        assert read_column("by", pd.Series(pd.cut(values, [0, 5, 10]))).labels("by").texts == [
            "(0, 5]",
            "(5, 10]",
        ]


@pytest.fixture
def frame(rng):
    frame = pd.DataFrame({"x": rng.normal(size=3_000), "g": rng.integers(2, size=3_000)})
    return frame.assign(y=2 * frame["x"] + rng.normal(size=3_000))


@pytest.mark.parametrize("index", [np.arange(3_000), np.arange(3_000) // 3], ids=["rows", "ids"])
def test_series_from_a_sorted_copy_are_refused(frame, index):
    frame = frame.set_axis(index)
    x, other = frame[["x"]], frame.sort_values("y")
    for name, family, table, options in [
        ("the response", jt.LinearRegression(), (x, other["y"]), {}),
        ("by", jt.Gaussian(), x, {"by": other["g"]}),
        ("by", jt.Gaussian(), x.to_numpy(), {"person": frame["g"], "by": other["g"]}),
        ("person", jt.Categorical(), frame["g"], {"person": other["g"]}),
        ("offset", jt.PoissonRegression(), frame, {"formula": "g ~ x", "offset": other["y"]}),
        ("x", jt.LinearRegression(), {"x": frame["x"], "y": other["y"]}, {"formula": "y ~ x"}),
    ]:
        with pytest.raises(ValueError, match=f"{name}.* in another order"):
            fit(family, table, **options)


def test_series_whose_indexes_agree_or_are_unrelated_are_paired_by_position(frame):
    for y in (frame["y"].copy(), frame["y"].set_axis(range(5, 3_005)), frame["y"].to_numpy()):
        np.testing.assert_array_equal(as_table((frame["x"], y), True), frame[["x", "y"]])


@pytest.mark.parametrize(
    "hold", [list, lambda x: x.astype("double[pyarrow]")], ids=["list", "Arrow"]
)
@pytest.mark.slow
def test_floats_are_numbers_in_a_formula(frame, hold):
    given = {"x": hold(frame["x"]), "y": hold(frame["y"]), "g": [["a", "b"][g] for g in frame["g"]]}
    release = fit(jt.LinearRegression(), given, formula="y ~ x + g")
    assert release.columns == ("g[T.b]", "x", "y")
    assert release.params["coef"] == pytest.approx([0, 2], abs=5 * release.stderr["coef"].max())
