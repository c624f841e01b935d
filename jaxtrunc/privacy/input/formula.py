"""A regression's formula, parsed by formulaic. Nothing here sees a row."""

import ast
import contextlib
import functools
import importlib.util
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

from jaxtrunc._core.labels import checked_levels
from jaxtrunc.privacy.input import expressions

_LONGEST = 10_000
# With repeats, which the parser lists too. So many take it a few seconds.
_MOST_TERMS = 2**17


class Factor(NamedTuple):
    """One expression of a formula."""

    text: str
    node: ast.expr
    column: str | None  # If it is a column alone, perhaps inside `C`.
    is_category: bool = False  # Whether it is inside `C`.
    levels: tuple[Any, ...] | None = None  # If they are listed there.


class Formula(NamedTuple):
    """The response, and the terms, each a product of factors."""

    response: Factor
    terms: tuple[tuple[Factor, ...], ...]

    @property
    def factors(self) -> list[Factor]:
        """Those of the terms, each once."""
        return list({factor.text: factor for term in self.terms for factor in term}.values())


@functools.lru_cache(maxsize=64)
def parse(text: str) -> Formula:
    """Raises if `text` is not a formula, or has a term that could look at more than one row."""
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise TypeError("formula must be text, such as 'log(wage) ~ education + region'")
    if importlib.util.find_spec("formulaic") is None:
        raise ImportError("formula needs its extra: pip install 'jaxtrunc[formula]'")
    import formulaic

    with _parsing(text):
        tree = formulaic.parser.DefaultFormulaParser().get_ast(text)
    _require_expandable(tree)
    with _parsing(text):
        parsed: Any = formulaic.Formula(text)
        left, right = ([list(term.factors) for term in side] for side in (parsed.lhs, parsed.rhs))
    if [len(term) for term in left] != [1]:
        raise ValueError("formula must have one response, before its ~")
    terms = [term for term in right if [factor.expr for factor in term] != ["1"]]
    if len(terms) == len(right) or not terms:
        raise ValueError("formula must keep its intercept, and have at least one other term")
    response = _factor(left[0][0])
    if response.is_category:
        raise ValueError("formula must have a response that is a number")
    return Formula(response, tuple(tuple(map(_factor, term)) for term in terms))


@contextlib.contextmanager
def _parsing(text: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The parser raises several kinds, with colour codes in them.
        raise ValueError(f"formula must be like 'y ~ a + b', which {text!r} is not") from error


def _require_expandable(tree: Any) -> None:
    """Count the terms before the parser lists them, and refuse a power that it would drop."""
    nodes, terms = [tree], dict[int, int]()
    for node in nodes:  # Each comes before its operands. A long sum is too deep for recursion.
        nodes += getattr(node, "args", ())
    for node in reversed(nodes):
        operands = getattr(node, "args", ())
        symbol, counts = operands and node.operator.symbol, [terms[id(each)] for each in operands]
        words = [getattr(each, "token", "") for each in operands]
        if symbol in ("^", "**"):
            if counts[0] == 1 and words[1] != "1":
                _refuse_power(words[0] or "x", words[1] or "2")
            power = int(words[1][:9]) if words[1].isdecimal() else 1
            counts = [counts[0] ** min(power, _MOST_TERMS.bit_length())]
        elif symbol in ("*", ":"):
            if words[0] and words[0] == words[1]:
                _refuse_power(words[0], "2")
            counts = [math.prod(counts), *(counts if symbol == "*" else ())]
        terms[id(node)] = max(sum(counts), 1)
        if terms[id(node)] > _MOST_TERMS:
            raise ValueError(f"formula must not expand to over {_MOST_TERMS:,} terms: cross fewer")


def _refuse_power(term: str, power: str) -> NoReturn:
    raise ValueError(
        f"formula must write a power as I({term}**{power}): outside I(), a term that is crossed "
        "with itself is only that term again"
    )


def _factor(parsed: Any) -> Factor:
    text = parsed.expr
    if parsed.eval_method.value == "lookup":
        return Factor(text, ast.Name(text), text)
    try:
        node = ast.parse(text, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f'formula must name a column inside {text!r} as Q("name")') from None
    match node:
        case ast.Call(ast.Name("C"), [inner], [] | [ast.keyword("levels")] as listed):
            if (column := expressions.column_in(inner)) is not None:
                levels = _listed(listed[0].value) if listed else None
                return Factor(text, inner, column, True, levels)
    if not expressions.columns_in(node):
        raise ValueError(f"formula must not have the constant term {text!r}")
    return Factor(text, node, expressions.column_in(node))


def _listed(node: ast.expr) -> tuple[Any, ...]:
    try:
        levels = ast.literal_eval(node)
    except (ValueError, TypeError):
        raise ValueError("formula must list levels as plain text or numbers") from None
    return checked_levels("levels", levels)
