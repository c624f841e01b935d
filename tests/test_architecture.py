"""What the layout promises, read from the source. `lint-imports` checks the imports."""

import ast
import re
from pathlib import Path

import pytest

import jaxtrunc
from jaxtrunc.families.catalogue import BUILT_IN

PACKAGE = Path(jaxtrunc.__file__).parent
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")
}
# Outside `privacy`, these classes may be named in annotations and never called.
SEALED = {"Account", "Steps", "Grant", "Rows", "ShardedRows", "StreamedRows"}
INTERNAL = {"add_noise", "perturb", "Request", "open_account", "random_words", "compiled", "mark"}
ACCOUNT_FIELDS = {"key", "mu", "remaining", "threshold_delta", "epsilon", "delta", "left"}
INSIDE_ROWS = {
    name
    for path, source in SOURCES.items()
    if path.startswith("privacy/rows/")
    for name in re.findall(r"(?:self\.|def )(_(?!replace)[a-z]\w*)", source)
}


def trespasses(source):
    """The ways in which code builds or alters an account, adds noise, or opens the rows."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Call(func=ast.Name(name) | ast.Attribute(attr=name)) if name in SEALED:
                yield f"builds {name}"
            case ast.alias(name) | ast.Attribute(attr=name) if name in INTERNAL:
                yield f"uses {name}"
            case ast.Call(func=ast.Attribute(attr="_replace"), keywords=keywords):
                yield from (f"sets {k.arg}" for k in keywords if k.arg in ACCOUNT_FIELDS)
            case ast.Attribute(value=ast.Name("self")):
                pass
            case ast.Attribute(attr=name) if name in INSIDE_ROWS:
                yield f"opens {name}"


def test_only_privacy_builds_accounts_and_opens_rows():
    outside = {path: text for path, text in SOURCES.items() if not path.startswith("privacy/")}
    assert [(path, what) for path, text in outside.items() for what in trespasses(text)] == []


@pytest.mark.parametrize(
    "source",
    [
        "Account(key, 1, 1, 0)",
        "account._replace(remaining=1)",
        "from jaxtrunc.privacy.accounting.account import add_noise",
        "rows._table.sum()",
        "self.rows._sum(f, None)",
        "rows.Rows(x)",
    ],
)
def test_that_check_sees_each_kind(source):
    assert list(trespasses(source))


def test_methods_ask_a_family_what_it_can_do_and_not_what_it_is():
    classes = "|".join([*BUILT_IN, "Custom", "Regression", "GaussianFamily"])
    asks = re.compile(rf"(isinstance\(.*|type\(.*\) (is|in) .*)\b({classes})\b")
    # `load` checks the type of its own argument.
    assert [path for path, text in SOURCES.items() if asks.search(text)] == ["api/saving.py"]
