"""Run each backend on a model, and show its time, memory and distance from the others."""

from argparse import ArgumentParser, Namespace
from typing import Any

from ..._core.errors import ConvergenceError
from ..._core.fields import choose, positive
from .. import options
from ..terminal import emit, working


def add_arguments(parser: ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("--backend", action="append", metavar="B", help="run only these; repeat for several (all)")
    options.add_limits(parser, backend=False, timed="each backend (60)")
    parser.set_defaults(time_limit="60")
    options.add_json(parser)


def _cells(row: dict[str, Any]) -> tuple[object, ...]:
    from ..._core.machine import format_bytes

    if row["status"] != "ok":
        return row["backend"], f"{row['status']}: {' '.join(row['reason'].split())}"
    errors = (None if row[field] is None else f"{row[field]:.1e}" for field in ("error_estimate", "distance"))
    return row["backend"], f"{row['seconds']:.3g}", format_bytes(row["peak_memory"]), row["iterations"], *errors


def run(arguments: Namespace) -> None:
    model = options.read_model(arguments)
    time_limit = min(positive("--time-limit", arguments.time_limit), 1e6)
    from ..._backends.registry import AUTO, ELIMINATION, backend_names
    from ..._engine.kinds import analyse
    from ..._engine.request import Request
    from ..._studies.compare import compare

    known = [AUTO, *backend_names(), ELIMINATION.name]
    names = [choose("backend", name, known) for name in arguments.backend or backend_names()]
    with working() as progress:
        rows = compare(analyse(model, Request(arguments.tol, arguments.memory_limit, progress)), names, time_limit)
    heading = ("backend", "seconds", "peak memory", "iterations", "error estimate", "distance")
    emit(arguments.json, {"phases": model.phases, "backends": rows}, [[heading, *map(_cells, rows)]])
    if not any(row["status"] == "ok" for row in rows):
        raise ConvergenceError("No backend gave an answer; raise --time-limit or --memory-limit.")
