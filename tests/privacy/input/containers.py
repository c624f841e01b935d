"""One column, given as a list with `None` for a missing value, in every container and dtype."""

import datetime
import decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

_WIDTHS = (8, 16, 32, 64)
DTYPES = {
    float: ["float16", "float32", "float64"],
    int: [f"{sign}int{bits}" for sign in ("", "u") for bits in _WIDTHS],
    bool: ["bool"],
    str: ["str"],
    datetime.date: ["M8[D]", "M8[s]", "M8[ns]"],
}


def _masked(cells, dtype):
    """What lies under the mask is a value that no row has."""
    filler = {"str": "hidden", "bool": True}.get(dtype, 101)
    filled = np.array([filler if cell is None else cell for cell in cells], object).astype(dtype)
    return np.ma.array(filled, mask=[cell is None for cell in cells])


def _nullable(dtype):
    return {"bool": "boolean", "str": "string[python]"}.get(
        dtype, dtype.title().replace("Ui", "UI")
    )


def columns_of(cells, kind):
    """By a name, each container that can hold these `cells` of that Python type."""
    is_complete = None not in cells
    arrow = pa.array(cells)
    made = {
        "list": list(cells),
        "tuple": tuple(cells),
        "Arrow": arrow,
        "Arrow in chunks": pa.chunked_array([arrow[:3], arrow[3:]]),
        "polars": pl.Series(cells),
        "pandas on Arrow": pd.Series(cells, dtype=pd.ArrowDtype(arrow.type)),
    }
    for dtype in DTYPES[kind]:
        made[f"masked {dtype}"] = _masked(cells, dtype)
        if is_complete or kind in (float, datetime.date):
            made[f"NumPy {dtype}"] = np.array(cells, dtype)
            made[f"pandas {dtype}"] = pd.Series(made[f"NumPy {dtype}"])
        if kind is datetime.date:
            continue
        typed = pa.array(np.asarray(made[f"masked {dtype}"]), mask=made[f"masked {dtype}"].mask)
        made[f"Arrow {dtype}"], made[f"polars {dtype}"] = typed, pl.from_arrow(typed)
        made[f"pandas {dtype} on Arrow"] = pd.Series(typed, dtype=pd.ArrowDtype(typed.type))
        if dtype != "float16":
            made[f"nullable {dtype}"] = pd.Series(cells, dtype=_nullable(dtype))
            made[f"nullable {dtype} array"] = made[f"nullable {dtype}"].array
    if kind in (int, float):
        floats = np.array(cells, np.float32)
        made |= {"JAX": jnp.asarray(floats), "sparse": pd.Series(floats, dtype="Sparse[float]")}
        made |= {"pandas index": pd.Index(floats), "NumPy scalars": list(floats)}
    if kind is int:
        exact = [cell if cell is None else decimal.Decimal(cell) for cell in cells]
        made |= {"decimals": exact, "Arrow decimals": pa.array(exact, pa.decimal256(40, 2))}
        made |= {"polars decimals": pl.Series(exact), "128 bits": pl.Series(cells, dtype=pl.Int128)}
    if kind is str:
        made |= {"pandas text": pd.Series(cells), "views": pa.array(cells, pa.string_view())}
        made["polars categories"] = pl.Series(cells, dtype=pl.Categorical)
        made["polars enum"] = pl.Series(cells, dtype=pl.Enum(["unused", *set(cells) - {None}]))
    if kind is datetime.date:
        made["polars times"] = made["polars"].cast(pl.Datetime("ms"))
        made["Arrow date64"] = arrow.cast(pa.date64())
    return made


def as_text(cells):
    """Likewise, the containers that declare text, whatever their cells are."""
    objects = np.array(cells, object)
    return {
        "objects": objects,
        "pandas objects": pd.Series(objects, dtype=object),
        "pandas categories": pd.Series(objects, dtype="category"),
        "bare categories": pd.Categorical(objects),
        "Arrow dictionary": pa.array(cells).dictionary_encode(),
        "polars objects": pl.Series(cells, dtype=pl.Object),
    }
