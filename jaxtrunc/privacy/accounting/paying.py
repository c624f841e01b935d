"""The moment at which a call is paid for: when the rows have been asked, and no answer is yet read.

So an error in the arguments, or an interrupt while compiling, costs nothing, and nothing that
happens later can avoid the charge.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

_due: contextvars.ContextVar[list[Callable[[], None]]] = contextvars.ContextVar("due")


@contextlib.contextmanager
def before_the_first_answer(pay: Callable[[], None]) -> Iterator[None]:
    """Call `pay` once a query within has run. If it raises, that query's answer is dropped."""
    token = _due.set([pay])
    try:
        yield
    finally:
        _due.reset(token)


def rows_were_asked() -> None:
    """Every program that holds rows calls this before it returns."""
    if due := _due.get([]):
        due[0]()
        due.clear()
