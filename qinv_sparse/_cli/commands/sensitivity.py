"""Show how much a measure changes with each field."""

from argparse import ArgumentParser, Namespace

from ..._core.text import tables_of
from .. import options
from ..plot_file import PlotFile, add_plot
from ..terminal import emit, working


def add_arguments(parser: ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("--measure", default="cost", metavar="NAME", help="such as class2.fill_rate (cost)")
    options.add_limits(parser, backend=False)
    options.add_json(parser)
    add_plot(parser, "the elasticities")


def run(arguments: Namespace) -> None:
    model = options.read_model(arguments)
    plot = PlotFile(arguments)
    from ..._studies.sensitivity import sensitivity

    with working() as progress:
        slopes = sensitivity(
            model, arguments.measure, tol=arguments.tol, memory_limit=arguments.memory_limit, progress=progress
        )
        document = slopes.to_dict()
    emit(arguments.json, document, tables_of(slopes))
    plot.draw(lambda plots, ax: plots.tornado(slopes, ax))
