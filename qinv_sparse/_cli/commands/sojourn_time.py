"""Print the distribution of the time that a customer stays, or waits for service."""

from argparse import ArgumentParser, Namespace

from ..._core.text import label
from .. import options
from ..law_output import Questions, add_law
from ..plot_file import PlotFile
from ..terminal import emit, working


def add_arguments(parser: ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("--class", dest="customers", default="class1", metavar="NAME", help="whose time (class1)")
    parser.add_argument("--to-service", action="store_true", help="until service begins, instead of until leaving")
    add_law(parser, "the chance of a longer time", "0.5,0.9,0.95,0.99")


def run(arguments: Namespace) -> None:
    model = options.read_model(arguments)
    plot = PlotFile(arguments)
    questions = Questions(arguments)
    from ..._laws.sojourn_time import sojourn_time, time_to_service
    from ..._model.paths import class_index

    k = class_index(model.class_names, arguments.customers)
    name = model.class_names[k]
    find = time_to_service if arguments.to_service else sojourn_time
    heading = f"{label(find.__name__)} of {name}"
    with working() as progress:
        law = find(model, name, tol=arguments.tol, memory_limit=arguments.memory_limit, progress=progress)
        document, (summary, *tables) = questions.answers(law)
        no_wait = [("probability of no wait", law.cdf(0))] * arguments.to_service
        shown = plot.names(model.class_names)[k]
        plot.draw(lambda plots, ax: plots.duration_tail(law, ax, label=f"{label(find.__name__)} of {shown}"))
    emit(arguments.json, {"class": name, "law": find.__name__} | document, [[(heading,), *summary, *no_wait], *tables])
