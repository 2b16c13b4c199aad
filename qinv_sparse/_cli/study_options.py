"""The arguments of the commands that solve many points."""

import contextlib
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from .._core.errors import ModelError, ResourceError
from .._core.fields import real, show
from . import options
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


def value_list(field: str, text: str) -> list[float]:
    from .._studies.space import MAX_POINTS

    values: list[float] = []
    for item in text.split(","):
        # In decimal, so that 0.1:0.3:0.1 ends on 0.3 exactly.
        numbers = [Decimal(repr(real(f"A value of {field}", part))) for part in item.split(":")]
        first, last, step = [*numbers, Decimal(1)][:3] if len(numbers) > 1 else (*numbers, *numbers, Decimal(1))
        if (
            len(numbers) > 3
            or not step
            or (last - first) / step < 0
            or (len(numbers) == 3 and abs(step) > abs(last - first) > 0)
        ):
            raise ModelError(f"The range {show(item)} of {field} is not FIRST:LAST or FIRST:LAST:STEP, in that order.")
        count = int((last - first) / step) + 1
        if len(values) + count > MAX_POINTS:
            raise ResourceError(f"{field} has over {MAX_POINTS:,} values, the limit; use fewer.")
        values += (float(first + k * step) for k in range(count))
    return values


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
