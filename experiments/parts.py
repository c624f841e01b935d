"""The command line of a study that has several parts."""

import argparse
from collections.abc import Callable, Iterator, Sequence

# From the number of fits and a text that names cases: whether each figure meets its target.
Part = Callable[[int, str], Iterator[bool]]


def run_parts(description: str | None, parts: Sequence[Part], fits: int) -> int:
    """Run those that are asked for. The exit status is 1 if any target is missed."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--parts", nargs="+", choices=named, default=named)
    parser.add_argument("--fits", type=int, default=fits)
    parser.add_argument("--only", default="", help="Run the cases whose names hold this text.")
    given = parser.parse_args()
    met = [met for name in given.parts for met in named[name](given.fits, given.only)]
    return int(not all(met))
