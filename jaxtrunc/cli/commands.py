"""The subcommands and their options. The exit status is 1 for a failed fit, and 2 for bad usage."""

import copy
import importlib
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from jaxtrunc import __version__
from jaxtrunc.cli.errors import FitFailed, OutputFailed, UsageError
from jaxtrunc.families.catalogue import BUILT_IN

_EXISTING = click.Path(exists=True, dir_okay=False, path_type=Path)
_NEW = click.Path(dir_okay=False, path_type=Path)
_FRACTION = click.FloatRange(0, 1, min_open=True, max_open=True)

_epsilon = click.option(
    "--epsilon", required=True, type=float, help="The privacy budget, such as 1."
)
_delta = click.option(
    "--delta", required=True, type=float, help="Well below 1 / rows, such as 1e-6."
)
_FAMILIES = f"One of {', '.join(each.command for each in BUILT_IN.values())}."
_table = click.argument("file", type=click.Path(exists=True, dir_okay=False, allow_dash=True))
_output = click.option("--output", "-o", type=_NEW, help="Save the release as JSON.")
_force = click.option("--force", is_flag=True, help="Let --output replace an earlier release.")
_shape = click.option("--shape", type=float, help="The known shape of --family weibull.")
_level = click.option(
    "--level", default=0.95, type=_FRACTION, show_default=True, help="The confidence level."
)
_plot = click.option("--plot", type=_NEW, help="Draw the release to a PNG, PDF or SVG file.")
_export = click.option("--table", type=_NEW, help="Export to a .csv, .md, .html or .xlsx file.")
_exponentiate = click.option(
    "--exponentiate", is_flag=True, help="Give exp(coefficient) too, also in a CSV --table."
)
_intervals = click.option(
    "--intervals", is_flag=True, help="Print each summary on its own line, with its interval."
)
_json = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of a table.")


def _layout(command: Callable) -> Callable:
    """Add the options that fix the file's layout, which is otherwise found privately."""
    options = [
        click.option("--delimiter", help="One character, 'tab' or 'space'."),
        click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
        click.option("--encoding", help="Such as utf-8, utf-16 or cp1252."),
        click.option("--skip", type=click.IntRange(0), help="The number of lines above the table."),
        click.option(
            "--header/--no-header", default=None, help="Whether the table starts with column names."
        ),
        click.option(
            "--empty-rows",
            type=click.Choice(["skip", "keep"]),
            help="Give empty rows no weight, or keep them as rows of missing values.",
        ),
        click.option("--sheet", help="The sheet of an xlsx file. By default, the first."),
        click.option(
            "--format",
            type=click.Choice(["text", "gzip", "parquet", "xlsx", "npy"]),
            help="By default, from the first bytes.",
        ),
        click.option(
            "--line-end",
            type=click.Choice(["lf", "crlf", "cr", "crlf-or-lf"]),
            help="The line ending. Any other kind counts as text within a cell.",
        ),
        click.option("--quotes/--no-quotes", default=None, help='Whether " encloses a cell.'),
        click.option(
            "--width", type=click.IntRange(1, 10**6), help="The number of cells in a row."
        ),
        click.option(
            "--missing",
            help="Missing-value codes, such as NA,999. By default, NA, NaN, NULL and the like.",
        ),
        click.option(
            "--ignore-case", is_flag=True, help="Match labels and ids in any letter case."
        ),
        click.option("--strict", is_flag=True, help="Require flags for the whole layout."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def _structure(command: Callable) -> Callable:
    """Add the options for conditions, groups, people, weights and a total budget."""
    options = [
        click.option("--where", help="Use only the rows that meet this, such as 'age >= 18'."),
        click.option(
            "--by",
            multiple=True,
            help="A column of labels: estimate for each group, at no more cost. Up to four times.",
        ),
        click.option(
            "--groups",
            multiple=True,
            help="The labels of each --by, with commas. By default, they are found privately.",
        ),
        click.option(
            "--person",
            help="A column of ids: protect all the rows of each person (user-level privacy).",
        ),
        click.option(
            "--max-rows",
            default=16,
            show_default=True,
            type=click.IntRange(1, 256),
            help="The most rows to use from one person.",
        ),
        click.option(
            "--max-groups",
            type=click.IntRange(1, 256),
            help="The most groups that one person counts in. By default, it is found privately.",
        ),
        click.option("--weights", help="A column of survey weights."),
        click.option("--ledger", type=_EXISTING, help="Charge this file, from `jaxtrunc ledger`."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def _dispatch(name: str, options: dict[str, Any]) -> None:
    module = {"fit": "fit", "count": "fit", "describe": "describe"}.get(name, "actions")
    getattr(importlib.import_module(f"jaxtrunc.cli.{module}"), name)(**options)


class _Command(click.Command):
    """Refuses two different values for one option, where click would silently drop the first."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        options = [copy.copy(each) for each in self.get_params(ctx)]
        single = [each for each in options if isinstance(each, click.Option) and not each.multiple]
        for option in options:
            option.multiple = isinstance(option, click.Option)
        parser = click.Command(None, params=options, add_help_option=False).make_parser(ctx)
        given = parser.parse_args(list(args))[0]
        for option in single:
            if len(set(given.get(option.name or "", ()))) > 1:
                flags = " or ".join([option.opts[0], *option.secondary_opts])
                raise click.UsageError(f"{flags} is given twice, and takes one value")
        return super().parse_args(ctx, args)


class _Group(click.Group):
    command_class = _Command


@click.group(
    cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__)
def jaxtrunc() -> None:
    """Differentially private estimates of unbounded data, with no bounds to guess.

    \b
    Examples:
      jaxtrunc plan --columns 3 --epsilon 1 --delta 1e-6 --accuracy 0.1
      jaxtrunc describe people.csv --epsilon 1 --delta 1e-6
      jaxtrunc count people.csv --epsilon 1 --delta 1e-6 --columns sex,region --table counts.md
      jaxtrunc fit people.csv --epsilon 1 --delta 1e-6 --output release.json --plot release.png
      jaxtrunc show release.json
      jaxtrunc sample release.json --rows 1000 --output synthetic.csv
    """


@jaxtrunc.command()
@click.option("--rows", default=20_000, show_default=True, type=click.IntRange(1, 10**7))
@click.option("--epsilon", default=1.0, show_default=True, help="The privacy budget.")
def demo(**options: Any) -> None:
    """Fit simulated data, and show the truth beside the estimate."""
    _dispatch("demo", options)


@jaxtrunc.command()
@_table
@_epsilon
@_delta
@click.option(
    "--family", metavar="NAME", help=f"{_FAMILIES} By default gaussian, or linear for a formula."
)
@click.option("--columns", help="Names or numbers, with commas. By default, all that hold numbers.")
@click.option("--response", help="The column that a regression predicts.")
@click.option("--formula", help="A regression, such as 'log(wage) ~ education + region'.")
@click.option("--offset", help="The log exposure in a --formula of counts, such as 'log(years)'.")
@click.option("--quantile", type=_FRACTION, help="The quantile to regress. By default, the median.")
@click.option(
    "--levels", multiple=True, help="The labels of --family categorical, if they are public."
)
@_shape
@click.option("--low", help="The data was truncated below this: one number, or one per column.")
@click.option("--high", help="Likewise above. In a regression, both apply to the response.")
@click.option("--censored-low", type=float, help="Values at or below this are left-censored.")
@click.option(
    "--censored-high", type=float, help="Values at or above this are right-censored (top-coded)."
)
@click.option(
    "--event",
    help="A column that is 1 for an event and 0 if censored, or a condition such as 'status == 2'.",
)
@click.option("--entry", help="A column of the times at which rows came under observation.")
@click.option(
    "--times",
    help="The times to report for --family kaplan-meier, with commas. By default, round ones.",
)
@_level
@_exponentiate
@_json
@_output
@_force
@_plot
@_export
@click.option(
    "--save-key", type=_NEW, help="Keep the secret key in a new file, to replay this fit."
)
@click.option(
    "--key-file", type=_EXISTING, help="Replay a fit. Another file or flag makes a new release."
)
@_structure
@_layout
def fit(**options: Any) -> None:
    """Release private estimates from a table. Pass --person if people have several rows.

    FILE is CSV or TSV (also gzipped), Parquet, xlsx or npy, or - for standard input. Every run
    spends the whole budget again. A model ignores any row with a missing value in a column that it
    uses.

    \b
    Examples:
      jaxtrunc fit people.csv --epsilon 1 --delta 1e-6 --columns age,income
      jaxtrunc fit people.csv --epsilon 1 --delta 1e-6 --columns income --family gamma --low 1000
      jaxtrunc fit people.csv --epsilon 1 --delta 1e-6 --family linear --response income
      jaxtrunc fit t.csv --epsilon 1 --delta 1e-6 --family hazard --response days --event died
    """
    _dispatch("fit", options)


@jaxtrunc.command()
@_table
@_epsilon
@click.option(
    "--delta", default=0.0, help="Such as 1e-6. Columns of labels need it. By default, 0."
)
@click.option("--columns", help="Names or numbers, with commas. By default, all.")
@click.option("--categories", help="Columns to take as labels, though they may hold numbers.")
@click.option("--dates", help="Columns to take as dates, if they are not detected.")
@click.option("--date-order", type=click.Choice(["dmy", "mdy"]), help="For dates like 03/04/2020.")
@click.option(
    "--quantiles",
    default="0.25,0.5,0.75",
    show_default=True,
    help="Probabilities with commas, or none.",
)
@click.option("--sd/--no-sd", default=True, help="Whether to give standard deviations.")
@click.option("--totals", is_flag=True, help="Give each column's count and total too.")
@_level
@_intervals
@_json
@_output
@_force
@_plot
@_export
@_structure
@_layout
def describe(**options: Any) -> None:
    """Describe each column by itself: mean, sd, quantiles and missing values, or proportions.

    FILE is read as by `fit`. Every run spends the whole budget again, and fewer columns each get
    more of it.

    \b
    Examples:
      jaxtrunc describe people.csv --epsilon 1 --delta 1e-6
      jaxtrunc describe people.csv --epsilon 1 --columns age,income --quantiles 0.5
    """
    _dispatch("describe", options)


@jaxtrunc.command()
@_table
@_epsilon
@click.option("--delta", default=0.0, help="Such as 1e-6. Finding labels needs it. By default, 0.")
@click.option("--columns", required=True, help="Up to four names or numbers, with commas.")
@click.option(
    "--levels", multiple=True, help="The labels of each column in turn, if they are public."
)
@_level
@_intervals
@_json
@_output
@_force
@_plot
@_export
@_structure
@_layout
def count(**options: Any) -> None:
    """Count the rows with each combination of labels, and test whether they are independent.

    FILE is read as by `fit`. Every run spends the whole budget again.

    \b
    Examples:
      jaxtrunc count people.csv --epsilon 1 --delta 1e-6 --columns region,sex
      jaxtrunc count people.csv --epsilon 1 --columns sex --levels female,male --where 'age >= 65'
    """
    _dispatch("count", options)


@jaxtrunc.command()
@click.argument("file", type=_NEW)
@click.option("--epsilon", type=float, help="The total epsilon of a new ledger.")
@click.option("--delta", type=float, help="The total delta of a new ledger.")
@click.option(
    "--fits",
    type=click.IntRange(1, 10_000),
    help="Divide the remaining budget among this many fits.",
)
def ledger(**options: Any) -> None:
    """Make a file that holds a total budget for --ledger, or say what is left in one.

    \b
    Examples:
      jaxtrunc ledger budget.json --epsilon 2 --delta 1e-5
      jaxtrunc ledger budget.json --fits 4
    """
    _dispatch("ledger", options)


@jaxtrunc.command()
@click.argument("files", nargs=-1, required=True, type=_EXISTING)
@click.option(
    "--delta",
    type=_FRACTION,
    help="The delta at which to state the total. By default, the sum of the releases' deltas.",
)
@_level
@_intervals
@_exponentiate
@_plot
@_export
def show(**options: Any) -> None:
    """Print saved releases, and what they cost together if they are of the same people.

    \b
    Example:
      jaxtrunc show release.json another.json
    """
    _dispatch("show", options)


@jaxtrunc.command()
@click.argument("file", type=_EXISTING)
@click.option("--rows", "-n", default=1_000, show_default=True, type=click.IntRange(0, 10**9))
@click.option("--output", "-o", type=_NEW, help="A CSV file. By default, standard output.")
@click.option("--seed", type=click.IntRange(0, 2**31 - 1), help="To draw the same rows again.")
def sample(**options: Any) -> None:
    """Write synthetic rows from a saved release. It spends no budget.

    \b
    Example:
      jaxtrunc sample release.json --rows 1000 --output synthetic.csv
    """
    _dispatch("sample", options)


@jaxtrunc.command()
@_epsilon
@_delta
@click.option("--family", default="gaussian", show_default=True, metavar="NAME", help=_FAMILIES)
@_shape
@click.option("--levels", type=click.IntRange(1, 10_000), help="The number of categorical labels.")
@click.option(
    "--columns",
    "--dimension",
    default=1,
    type=click.IntRange(1),
    show_default=True,
    help="The number of columns, or of a regression's features.",
)
@click.option("--rows", type=click.IntRange(1), help="Say what accuracy these rows give.")
@click.option(
    "--accuracy", "--alpha", type=float, help="Say how many rows keep the error below this."
)
@click.option(
    "--failure",
    "--beta",
    default=0.05,
    type=_FRACTION,
    show_default=True,
    help="The probability of a larger error.",
)
@click.option(
    "--weights-cv",
    default=0.0,
    type=click.FloatRange(0),
    help="The coefficient of variation (sd / mean) of survey weights.",
)
@_json
def plan(**options: Any) -> None:
    """Say how many rows a fit needs, or how accurate it will be. It spends no budget.

    The error is of all the parameters together, in units of the data's standard deviation.

    \b
    Examples:
      jaxtrunc plan --columns 3 --epsilon 1 --delta 1e-6 --accuracy 0.1
      jaxtrunc plan --family gamma --epsilon 1 --delta 1e-6 --rows 5000
    """
    _dispatch("plan", options)


def run(arguments: Sequence[str]) -> int:
    """Run the command, and return its exit status. An error is printed as one line."""
    from jaxtrunc._core.printing import printable

    try:
        return jaxtrunc.main(arguments, "jaxtrunc", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.Abort as error:
        status, message = 130, str(error) or "interrupted"
    except click.ClickException as error:
        status, message = 2, " ".join(error.format_message().split())
    except FitFailed as error:
        status, message = 1, str(error)
    except (UsageError, OutputFailed) as error:
        status, message = 2, str(error)
    except OSError as error:
        status, message = 2, f"{error.filename}: {error.strerror}" if error.filename else str(error)
    print(f"Error: {printable(message)}", file=sys.stderr)
    return status
