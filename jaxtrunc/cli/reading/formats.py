"""Detect a file's format from its first bytes, and open it."""

import contextlib
import functools
import gzip
import hashlib
import io
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import polars as pl

from jaxtrunc._core.files import saved_kind
from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.reading.columns import Wanted
from jaxtrunc.cli.reading.poll import Poll
from jaxtrunc.cli.reading.reader import Chunk, Layout, Reader, Table
from jaxtrunc.cli.reading.strict import require_pinned
from jaxtrunc.cli.reading.text import open_text
from jaxtrunc.cli.reading.typed import open_npy, open_parquet
from jaxtrunc.cli.reading.workbook import open_workbook

Source = Path | bytes


def source_of(file: str) -> Source:
    """The `file`, or standard input for `-`. A pipe can be read once, so its bytes are kept."""
    if file == "-":
        return sys.stdin.buffer.read()
    return Path(file) if os.path.isfile(file) else Path(file).read_bytes()


def digest_of(source: Source) -> bytes:
    """The SHA-256 of the file, which is as secret as its rows."""
    with _open(source) as stream:
        return hashlib.file_digest(stream, "sha256").digest()  # type: ignore[call-overload]


def open_table(source: Source, layout: Layout, wanted: Wanted, poll: Poll) -> Reader:
    """The `wanted` columns of a file. The `poll` settles what its head and the flags leave open."""
    if layout.strict:
        require_pinned(layout, wanted)
        wanted = wanted._replace(may_be_labels=False)
    declared = {"parquet": open_parquet, "npy": open_npy}
    voted = {"text": _text, "gzip": _gzip, "xlsx": _xlsx}
    kind = layout.format or _detect_format(source, layout)

    def chunks() -> Iterator[Chunk]:
        with _hiding_parser_errors(kind):
            yield from table.chunks()

    with _hiding_parser_errors(kind):
        if kind in declared:
            table = declared[kind](source, layout, wanted)
        else:
            table = voted[kind](source, layout, wanted, poll)
    return Reader(table._replace(chunks=chunks), layout, wanted)


def _detect_format(source: Source, layout: Layout) -> str:
    with _open(source) as stream:
        start = stream.read(64)
    if saved_kind(start) == "key":
        raise UsageError("this is a secret key, and not a table")
    signatures = {b"\x1f\x8b": "gzip"}
    if not (layout.delimiter or layout.encoding):  # Either flag means text, whatever the start.
        signatures |= {b"PAR1": "parquet", b"PK\x03\x04": "xlsx", b"\x93NUMPY": "npy"}
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise UsageError("this is an old or a protected Excel file: save it as xlsx or CSV")
    return next(
        (name for signature, name in signatures.items() if start.startswith(signature)), "text"
    )


@contextlib.contextmanager
def _hiding_parser_errors(kind: str) -> Iterator[None]:
    """Replace a parser's error with a generic one, since its message may quote the file."""
    try:
        yield
    except (UsageError, PermissionError, MemoryError):
        raise
    except (Exception, pl.exceptions.PanicException):
        raise UsageError(f"the file looks like {kind}, but cannot be read as that") from None


def _open(source: Source) -> BinaryIO:
    return io.BytesIO(source) if isinstance(source, bytes) else source.open("rb")


def _text(source: Source, layout: Layout, wanted: Wanted, poll: Poll) -> Table:
    return open_text(functools.partial(_open, source), layout, wanted, poll)


def _gzip(source: Source, layout: Layout, wanted: Wanted, poll: Poll) -> Table:
    def reopen() -> Any:
        return gzip.open(io.BytesIO(source) if isinstance(source, bytes) else source)

    table = open_text(reopen, layout, wanted, poll)
    return table._replace(dialect=f"gzipped {table.dialect}")


def _xlsx(source: Source, layout: Layout, wanted: Wanted, poll: Poll) -> Table:
    with _open(source) as stream:
        return open_workbook(stream, layout, wanted, poll)
