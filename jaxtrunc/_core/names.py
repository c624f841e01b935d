"""What a column's name alone says of it."""

import re
import unicodedata

_IDENTIFIER = re.compile(r"(.* )?id|row ?(names?|numbers?)?|index|unnamed.*|\.\.\.1")


def folded(name: str) -> str:
    """Without its letter case, and with spaces for underscores."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def is_identifier(name: str) -> bool:
    """Whether it probably holds row numbers or keys."""
    return _IDENTIFIER.fullmatch(folded(name)) is not None
