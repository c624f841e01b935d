"""Whatever one cell holds, in any role, it changes no other row, count, exception or warning."""

import datetime
import decimal
import fractions
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxtrunc as jt
from jaxtrunc._core.labels import text_of
from jaxtrunc.api.arranging import arrange
from jaxtrunc.api.fitting import bound
from jaxtrunc.api.terms import Terms
from jaxtrunc.privacy.input import cells as reading
from jaxtrunc.privacy.input.containers import read_column
from jaxtrunc.privacy.input.labels import factorized
from tests.support import exact_key

N = 24


def _refuse(*_):
    raise RuntimeError("a cell's own error")


def _warn(*_):
    warnings.warn("a cell's own warning", stacklevel=1)
    return 1.0


_METHODS = [f"__{name}__" for name in ("float", "str", "eq", "ne", "hash", "len", "iter", "bool")]
ANYTHING = [
    *[None, pd.NA, pd.NaT, np.ma.masked, np.nan, -np.inf, 1e308, -0.0, 10**400, 10**5000, True],
    *[1j, np.complex64(2j), np.longdouble(3), np.float16("inf"), np.uint64(2**64 - 1)],
    *[decimal.Decimal(text) for text in ("sNaN", "1e999999", "1.5")],
    *[fractions.Fraction(10**400, 3), np.timedelta64("NaT", "s"), np.datetime64("12000-01-01")],
    *[datetime.date.max, pd.Timestamp.min, pd.Interval(0, 1), pa.scalar(None), pa.scalar(2)],
    *["", " ", "a", "\ud800", "\0", "9" * 5_000, "1,234", "١٢", b"", b"\xff", bytearray(b"1")],
    *[[], [50.0], (1, 2), [[1], [2, 3]], {}, {1: 2, "a": 3}, {1}, range(3), iter([1]), object, len],
    *[np.array(1.5), np.ones(1), np.ones((2, 2)), np.ma.array([1], mask=True), jnp.ones(2)],
    *[pd.Series([1]), pl.Series([1]), pd.DataFrame({"a": [1]}), np.zeros(1, "i4,i4")[0]],
    *[
        type("Hostile", (base,), dict.fromkeys(_METHODS, _refuse))()
        for base in (object, str, list, float)
    ],
    type("Loud", (), {"__float__": _warn, "__ne__": _warn, "__str__": _warn})(),
]
CONTAINERS = {
    "list": list,
    "objects": reading.objects,
    "pandas": lambda cells: pd.Series(reading.objects(cells), dtype=object),
}


def arranged(role, column, rng):
    """What is fitted if that role has the `column`: what is public, and each row or person."""
    x, y = rng.normal(size=(N, 2)), rng.normal(size=N)
    family, x, given = {
        "feature": (jt.Gaussian(), column, {}),
        "named feature": (jt.Summary(), {"a": y, "b": column}, {}),
        "response": (jt.LinearRegression(), (x, column), {}),
        "offset": (jt.PoissonRegression(), (x, y), {"offset": column}),
        "weight": (jt.Gaussian(), x, {"weights": column}),
        "event": (jt.KaplanMeier(), y, {"event": column, "entry": column}),
        "label": (jt.Categorical([0, 1, 2]), column, {}),
        "group": (jt.Gaussian(), x, {"by": column, "groups": [0, 1, 2]}),
        "term": (jt.LinearRegression(), {"a": column, "y": y}, {"formula": "y ~ log(a) + I(1/a)"}),
        "factor": (
            jt.LinearRegression(),
            {"a": column, "y": y},
            {"formula": "y ~ C(a, levels=[0, 1])"},
        ),
        "a person's value": (jt.Summary(), {"a": y, "b": column}, {"person": range(N)}),
        "a person's group": (
            jt.Gaussian(),
            x,
            {"by": column, "groups": [0, 1], "person": range(N), "max_groups": 2},
        ),
        "mask": (jt.Gaussian(), x, {"where": column}),
        "condition": (jt.Summary(), {"a": y, "b": column}, {"where": "b >= 1 or a > 1"}),
        "second key": (
            jt.Gaussian(),
            x,
            {"by": {"a": y > 0, "b": column}, "groups": [(True, 0), (False, 1), (True, 2)]},
        ),
        "cell": (jt.Counts([(True, 0), (False, 1), (True, 2)]), {"a": y > 0, "b": column}, {}),
    }[role]
    # People are shuffled by the key, and a secret one would follow the cell.
    key = jax.random.key(0) if "person" in role else exact_key()
    given = bound(key, family, x, {"epsilon": 1.0, "delta": 1e-6, "max_rows": 2} | given)
    ready = arrange(family, given, Terms())
    rows = ready.x.take(np.arange(ready.x.shape[0])) if given["person"] else ready.x
    public = rows.shape, rows.dtype, ready.columns, ready.found.groups, repr(ready.problem)
    return public, rows.reshape(N, -1)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(
    "role",
    [
        *["feature", "named feature", "response", "offset", "label", "group", "term", "factor"],
        *["weight", "event", "mask", "condition", "second key", "cell"],
        *["a person's value", "a person's group"],
    ],
)
def test_a_cell_changes_its_own_row_alone(role, container, capfd):
    rng, hold = np.random.default_rng(0), CONTAINERS[container]
    cells = rng.integers(3, size=N).astype(float).tolist()
    cells = [1.0] * N if role == "mask" else cells  # Nearly any other cell drops its row.
    public, rows = arranged(role, hold(cells), np.random.default_rng(1))
    changed = 0
    for cell in ANYTHING:
        place = rng.choice([0, N - 1, rng.integers(N)])
        other = arranged(
            role, hold([*cells[:place], cell, *cells[place + 1 :]]), np.random.default_rng(1)
        )
        differ = np.flatnonzero(~np.all(np.isclose(other[1], rows, 0, 0, equal_nan=True), axis=1))
        assert other[0] == public
        assert len(differ) <= 1 if "person" in role else set(differ) <= {place}
        changed += len(differ)
    assert changed > len(ANYTHING) / 3 and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("read", ["ids", "labels"])
def test_an_id_or_a_label_that_is_not_listed_moves_no_other_row(container, read):
    cells = [f"person {i // 2}" for i in range(N)]
    for place, cell in zip(np.random.default_rng(0).integers(N, size=999), ANYTHING, strict=False):
        column = read_column(
            "x", CONTAINERS[container]([*cells[:place], cell, *cells[place + 1 :]])
        )
        codes, texts = getattr(column, read)("x")
        assert [texts[code] for code in np.delete(codes, place)] == np.delete(cells, place).tolist()
        assert len(texts) == N // 2 + (codes[place] >= 0)


def _odd_cells():
    """Typed columns of three cells, of which the last is one that its library cannot convert."""
    far = pl.Series([0, 1, 3_000_000], dtype=pl.Int32).cast(pl.Date)
    ticks = pl.Series([0, 86_400_000, 2**63 - 1])
    made = {
        "dates": far,
        "lists of dates": far.reshape((3, 1)),
        "durations": ticks.cast(pl.Duration("ms")),
    }
    made |= {
        f"times in {zone}": ticks.cast(pl.Datetime("ms", zone)) for zone in (None, "Asia/Tokyo")
    }
    made |= {"structs": far.to_frame("day").to_struct(), "bytes": pl.Series([b"a", b"b", b"\xff"])}
    made |= {"large integers": pl.Series([1, 2, 2**63 - 1])}
    arrow = {f"{name} in Arrow": each.to_arrow() for name, each in made.items()}
    arrow["text in Arrow"] = pa.array([b"a", b"b", b"\xff"]).view(pa.string())
    of_pandas = {
        f"{name}, in pandas": pd.Series(each, dtype=pd.ArrowDtype(each.type))
        for name, each in arrow.items()
    }
    seconds = pd.Series(np.array([0, 86_400, 2**62], "M8[s]"))
    return made | arrow | of_pandas | {"seconds": seconds, "in UTC": seconds.dt.tz_localize("UTC")}


@pytest.mark.parametrize("name", _odd_cells())
def test_nor_does_a_cell_that_its_own_library_cannot_convert(name, capfd):
    whole, start = (read_column("x", _odd_cells()[name][:count]) for count in (3, 2))
    labels = whole.labels("x")
    assert labels.texts[:2] == start.labels("x").texts and labels.codes[:2].tolist() == [0, 1]
    np.testing.assert_array_equal(whole.numbers()[:2], start.numbers())
    assert whole.kind == start.kind and capfd.readouterr() == ("", "")


def test_a_cell_whose_class_cannot_be_hashed_is_a_label_like_any_other():
    unhashable = type("Unhashable", (type,), {"__hash__": None})
    cell = unhashable("Odd", (), {"__str__": lambda _: "odd"})()
    codes, texts = factorized(np.array(["a", cell, "a"], object), None, text_of)
    assert codes[0] == codes[2] != codes[1] and texts[0] == "a"
