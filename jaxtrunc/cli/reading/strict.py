"""The flags that `--strict` requires, so that nothing is left to a vote."""

from jaxtrunc.cli.errors import UsageError
from jaxtrunc.cli.reading.columns import Wanted
from jaxtrunc.cli.reading.reader import Layout


def require_pinned(layout: Layout, wanted: Wanted) -> None:
    """Raise unless the flags give the whole layout. It does not look at the file."""
    if layout.format == "xlsx":
        raise UsageError(
            "--strict cannot read xlsx, which leaves out empty rows at its end: save it as CSV"
        )
    given: dict[str, object] = {"--format": layout.format, "--columns": wanted.numbers}
    if layout.format != "npy":
        given["--decimal"] = layout.decimal
    if layout.format not in ("npy", "parquet"):
        given |= {
            "--encoding": layout.encoding,
            "--delimiter": layout.delimiter,
            "--line-end": layout.line_end,
            "--quotes or --no-quotes": layout.quotes,
            "--skip": layout.skip,
            "--header or --no-header": layout.header,
            "--width": layout.header or layout.width,
            "--empty-rows": layout.empty_rows,
        }
    if missing := [flag for flag, value in given.items() if value is None]:
        raise UsageError(f"--strict needs the whole layout: pass {', '.join(missing)}")
