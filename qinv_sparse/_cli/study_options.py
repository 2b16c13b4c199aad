"""The arguments of the commands that solve many points."""

import contextlib
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import Any

from . import options
from .ranges import value_list
from .terminal import emit, emit_file, say, working

_MOST_SHOWN = 200  # rows: a few screens, and a longer table belongs in a file


def add_study(parser: ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="PATH=VALUES",
        help="a list 5,6,7 or a range FIRST:LAST[:STEP], both ends included; repeat for a grid",
    )
    parser.add_argument(
        "--cases", metavar="FILE", help="a CSV or .xlsx sheet with a row for each item: paths and labels"
    )
    options.add_sheet(parser)
    options.add_limits(parser, timed="each point; a late one is a failed row (none)")
    parser.add_argument("--workers", metavar="N", help="the most cores to use (all)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask scheduler at tcp://HOST:PORT")


def varied(arguments: Namespace) -> dict[str, Any]:
    return {path: value_list(path, text) for path, text in options.assignments("--vary", arguments.vary).items()}


def cases(arguments: Namespace, model: Any) -> list[dict[str, Any]] | None:
    from .._studies.cases import cases_in

    if arguments.cases is None:
        return None
    return options.sheet_in(arguments.cases, cases_in, model, arguments)


def show_table(arguments: Namespace, table: Any, measures: list[str]) -> None:
    """Print a table: on a terminal in short, and into a pipe whole."""
    from .._studies.table import format_of, shown_rows, summary

    is_shown = sys.stdout.isatty() and not arguments.json
    if is_shown:
        emit(False, None, shown_rows(table, measures, _MOST_SHOWN))
    elif arguments.output is None or arguments.json:
        layout = format_of(table, "-.jsonl" if arguments.json else "-.csv")
        emit_file([layout.heading, *map(layout.line, table)])
    say(summary(table) + "; add -o FILE, or a pipe, for every row and measure" * (is_shown and not arguments.output))


@contextlib.contextmanager
def running(arguments: Namespace) -> Iterator[dict[str, Any]]:
    """The keyword arguments that `sweep` and `optimize` have in common."""
    from .._studies.cluster import dask_executor

    cluster = contextlib.nullcontext() if arguments.scheduler is None else dask_executor(arguments.scheduler)
    with cluster as executor, working() as progress:
        shared = {
            name: getattr(arguments, name) for name in ("workers", "backend", "tol", "memory_limit", "time_limit")
        }
        yield shared | {"executor": executor, "progress": progress}
