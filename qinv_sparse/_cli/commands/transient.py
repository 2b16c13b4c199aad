"""Print a model's measures over time, from a given start."""

from argparse import ArgumentParser, Namespace

from ..._core.errors import ModelError
from ..._core.fields import positive
from ..._core.text import tables_of
from .. import options
from ..law_output import times_of
from ..plot_file import PlotFile, add_plot
from ..terminal import emit, working

_PRINTED_STEPS, _DRAWN_STEPS = 10, 200


def add_arguments(parser: ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("--until", metavar="T", help=f"the last time, reached in {_PRINTED_STEPS} equal steps")
    parser.add_argument("--at", metavar="TIMES", help="these times instead: 1,2,5 or FIRST:LAST:STEP")
    parser.add_argument(
        "--start",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="such as stock=0 or n1=5; may be repeated (empty queues and a full stock)",
    )
    options.add_limits(parser, backend=False)
    options.add_json(parser)
    add_plot(parser, "the queues, the stock and the chance of a stockout")


def run(arguments: Namespace) -> None:
    model, plot = options.read_model(arguments), PlotFile(arguments)
    from ..._laws.transient import transient

    times, start = times_of("--at", arguments.at), options.assignments("--start", arguments.start, "stock=0")
    if not times and arguments.until is None:
        raise ModelError("No time is given; add --until T, or --at TIMES.")
    last = max(times) if arguments.until is None else positive("--until", arguments.until)

    def steps(count: int) -> list[float]:
        return [float(f"{last * step / count:.15g}") for step in range(count + 1)]

    with working() as progress:
        settings = {"start": start, "tol": arguments.tol, "memory_limit": arguments.memory_limit, "progress": progress}
        path = transient(model, times or steps(_PRINTED_STEPS), **settings)
        if arguments.plot is not None:
            fine = transient(model, steps(_DRAWN_STEPS), **settings)
            measures = ("mean_in_system", "inventory.mean_level", "inventory.stockout_probability")
            plot.names(model.class_names)
            plot.draw(*(lambda plots, ax, m=m: plots.transient_curves(fine, m, ax) for m in measures))
    emit(arguments.json, path.to_dict(), tables_of(path))
