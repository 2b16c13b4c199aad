"""Simulate a model, and print its measures with confidence intervals."""

import math
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from ..._core.errors import UnstableError
from ..._core.text import tables_of
from .. import options
from ..terminal import emit, say, working

if TYPE_CHECKING:
    from ..._simulator.simulated import Simulation
    from ..._solver.solution import ModelSolution


def add_arguments(parser: ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("--horizon", metavar="TIME", help="how long to simulate (ten million arrivals)")
    parser.add_argument("--warmup", metavar="TIME", help="how long to run before that (a tenth of the horizon)")
    parser.add_argument("--seed", metavar="N", help="makes the run repeatable (a fresh one, which is printed)")
    parser.add_argument("--check", action="store_true", help="solve too, and print the exact value by each interval")
    options.add_limits(parser, tol=False, backend=False)
    options.add_json(parser)


def _beside(run: "Simulation", exact: "ModelSolution") -> list[tuple[Any, ...]]:
    owners = [*run.model.class_names, "inventory"]
    parts = zip(owners, [*run.classes, run.inventory], [*exact.classes, exact.inventory], strict=True)
    pairs = [
        (f"{owner}.{field}", interval, getattr(solved, field))
        for owner, simulated, solved in parts
        for field, interval in vars(simulated).items()
        if field != "name" and (value := getattr(solved, field)) and not math.isnan(value)
    ]
    return [
        (name, interval, value, "" if math.isnan(interval.low) else "yes" if value in interval else "no")
        for name, interval, value in [*pairs, ("cost", run.cost, exact.cost)]
    ]


def run(arguments: Namespace) -> None:
    model = options.read_model(arguments)
    from ..._simulator.simulation import simulate
    from ..._solver.solve import solve

    exact = None
    with working() as progress:
        limits = {"memory_limit": arguments.memory_limit, "progress": progress}
        try:
            exact = solve(model, **limits) if arguments.check else None
        except UnstableError:
            say("an unstable model has no exact values to check against")
        simulation = simulate(model, arguments.horizon, arguments.seed, warmup=arguments.warmup, **limits)
    document = simulation.to_dict()
    tables = tables_of(simulation)
    if exact is not None:
        document["exact"] = exact.to_dict()
        heading = ("measure", "simulated (95% interval)", "exact", "inside")
        tables = [[heading, *_beside(simulation, exact)], tables[-1]]
    emit(arguments.json, document, tables)
