"""Reading tables from files: delimited text, xlsx, Parquet and npy.

The head of a file is public: its first bytes, and its lines down to the header. Whatever that and
the flags leave open is settled by noisy votes of the rows, which the run pays for. Given the
layout, each record is a row and each cell is parsed by itself, so a changed record changes one row,
and no cell can cause an error or appear in a message.
"""

from jaxtrunc.cli.reading.columns import Described, Wanted, identifiers, listed_in
from jaxtrunc.cli.reading.formats import digest_of, open_table, source_of
from jaxtrunc.cli.reading.poll import Poll
from jaxtrunc.cli.reading.reader import Block, Layout, Reader

__all__ = [
    "Block",
    "Described",
    "Layout",
    "Poll",
    "Reader",
    "Wanted",
    "digest_of",
    "identifiers",
    "listed_in",
    "open_table",
    "source_of",
]
