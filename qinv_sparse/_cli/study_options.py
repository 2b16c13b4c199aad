"""The arguments of the commands that solve many points."""

import contextlib
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import Any

from . import options
from .ranges import value_list
from .terminal import working


def add_study(parser: ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="PATH=VALUES",
        help="a list 5,6,7 or a range FIRST:LAST[:STEP], both ends included; repeat for a grid",
    )
    options.add_limits(parser)
    parser.add_argument("--workers", metavar="N", help="the most cores to use (all)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask scheduler at tcp://HOST:PORT")


def varied(arguments: Namespace) -> dict[str, Any]:
    return {path: value_list(path, text) for path, text in options.assignments("--vary", arguments.vary).items()}


@contextlib.contextmanager
def running(arguments: Namespace) -> Iterator[dict[str, Any]]:
    """The keyword arguments that `sweep` and `optimize` have in common."""
    from .._studies.cluster import dask_executor

    cluster = contextlib.nullcontext() if arguments.scheduler is None else dask_executor(arguments.scheduler)
    with cluster as executor, working() as progress:
        shared = {name: getattr(arguments, name) for name in ("workers", "backend", "tol", "memory_limit")}
        yield shared | {"executor": executor, "progress": progress}
