"""Print the distribution of the time between deliveries."""

from argparse import ArgumentParser, Namespace

from .. import options
from ..law_output import Questions, add_law
from ..plot_file import PlotFile
from ..terminal import emit, working


def add_arguments(parser: ArgumentParser) -> None:
    options.add_model(parser)
    add_law(parser, "the density")


def run(arguments: Namespace) -> None:
    model = options.read_model(arguments)
    plot = PlotFile(arguments)
    questions = Questions(arguments)
    from ..._laws.cycle_time import cycle_time

    with working() as progress:
        cycle = cycle_time(model, tol=arguments.tol, memory_limit=arguments.memory_limit, progress=progress)
        answers = questions.answers(cycle)
        plot.draw(lambda plots, ax: plots.cycle_time_density(cycle, ax))
    emit(arguments.json, *answers)
