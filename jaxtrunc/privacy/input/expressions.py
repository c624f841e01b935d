"""The arithmetic that a formula may do. It looks at one row at a time, and runs no text as code."""

import ast
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxtrunc.privacy.input.column import Column

_FUNCTIONS: dict[str, Callable] = {
    name: getattr(np, name)
    for name in ("abs", "cos", "exp", "floor", "log", "log10", "log1p", "log2", "sin", "sqrt")
} | {"I": np.positive}
_OPERATORS: dict[type, Callable] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}


def column_in(node: ast.expr) -> str | None:
    """The name, if `node` is a column alone: bare, or as `Q("any name")`."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return None


def evaluate(node: ast.expr, column: Callable[[str], Any]) -> Any:
    """Its value in each row, given a `column` of floats for each name. Raises if it is refused."""
    if (name := column_in(node)) is not None:
        return column(name)
    match node:
        case ast.Constant(int() | float() as number) if abs(number) < 1e300:
            return np.float64(number)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](evaluate(operand, column))
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
            type(op) in _OPERATORS
        ):
            a, b = evaluate(left, column), evaluate(right, column)
            return np.where(np.isnan(a) | np.isnan(b), np.nan, _OPERATORS[type(op)](a, b))
        case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), [only], []):
            if name in _FUNCTIONS:
                return _FUNCTIONS[name](evaluate(only, column))
    refused = ast.unparse(node.func if isinstance(node, ast.Call) else node)
    raise ValueError(
        f"formula must not use {refused!r}: only terms that look at one row are allowed, which are "
        f"arithmetic, comparisons, C, Q, {', '.join(_FUNCTIONS)}"
    )


def columns_in(node: ast.expr) -> list[str]:
    """The names that it reads. Raises if it is refused."""
    names: dict[str, Any] = {}
    with np.errstate(all="ignore"):
        evaluate(node, lambda name: names.setdefault(name, np.float64(1)))
    return list(names)


def values_of(node: ast.expr, columns: Mapping[str, Column]) -> np.ndarray:
    """For each row, with no warning whatever it holds. It must read at least one column."""

    @functools.cache
    def numbers(name: str) -> np.ndarray:
        columns[name].require_numbers("x")
        values = np.asarray(columns[name].numbers(), np.float64)
        return np.where(np.isfinite(values), values, np.nan)

    with np.errstate(all="ignore"):
        return evaluate(node, numbers)
