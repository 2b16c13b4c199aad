"""The arguments of the commands that solve many points."""

import contextlib
import functools
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import Any

from .._core.errors import ConvergenceError, ModelError, ResourceError
from .._core.fields import show
from .._core.text import Rows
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
        help="a list 5,6,7 or a range FIRST:LAST[:STEP], both ends included; repeat for a grid. "
        "optimize takes a whole-number PATH alone, and finds its range",
    )
    parser.add_argument(
        "--cases", metavar="FILE", help="a CSV or .xlsx sheet with a row for each item: paths and labels"
    )
    parser.add_argument(
        "--column",
        action="append",
        default=[],
        metavar="HEADING=PATH",
        help="let a column of the cases set this field, or with no PATH be a label; may be repeated",
    )
    options.add_sheet(parser)
    options.add_limits(parser, timed="each point; a late one is a failed row (none)")
    parser.add_argument("--workers", metavar="N", help="the most cores to use (all)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask scheduler at tcp://HOST:PORT")


def varied(arguments: Namespace) -> dict[str, Any]:
    """The values of each field; None for one that was given no range."""
    found: dict[str, Any] = {}
    for given in arguments.vary:
        ((path, text),) = options.assignments("--vary", [given]).items() if "=" in given else [(given.strip(), None)]
        if path in found:
            raise ModelError(f"--vary gives {show(path)} twice; give it once.")
        found[path] = None if text is None else value_list(path, text)
    return found


def columns(arguments: Namespace) -> dict[str, str | None]:
    given = options.assignments("--column", arguments.column, '"Lead time=inventory.lead_time"')
    if given and arguments.cases is None:
        raise ModelError("--column maps a heading of --cases to a path; give the cases too, or leave it out.")
    return {heading: path.strip() or None for heading, path in given.items()}


def cases(arguments: Namespace, model: Any) -> list[dict[str, Any]] | None:
    from .._studies.headings import cases_in

    mapped = columns(arguments)
    if arguments.cases is None:
        return None
    valued = [heading for heading, path in mapped.items() if path]
    return options.sheet_in(arguments.cases, functools.partial(cases_in, columns=mapped), model, arguments, valued)


def show_table(arguments: Namespace, table: Any, measures: list[str], in_short: list[Rows] | None = None) -> None:
    """Print a table: on a terminal `in_short`, or else by its chief columns; and into a pipe whole."""
    from .._studies.study import FAILED, INVALID, was_too_large
    from .._studies.table import format_of, shown_rows, summary

    is_shown = sys.stdout.isatty() and not arguments.json
    if is_shown:
        emit(False, None, in_short or shown_rows(table, measures, _MOST_SHOWN))
    elif arguments.output is None or arguments.json:
        layout = format_of(table, "-.jsonl" if arguments.json else "-.csv")
        emit_file([layout.heading, *map(layout.line, table)])
    say(summary(table) + "; add -o FILE, or a pipe, for every row and measure" * (is_shown and not arguments.output))
    if set(table["status"]) <= {INVALID, FAILED}:
        first = next((row for row in table if row["status"] == FAILED), table[0])
        kind = ModelError if first["status"] == INVALID else ResourceError if was_too_large(first) else ConvergenceError
        raise kind(f"No row was solved. The first that was {first['status']}: {first['reason']}")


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
