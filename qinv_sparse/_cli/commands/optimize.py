"""Find the cheapest policy that meets some constraints."""

from argparse import ArgumentParser, Namespace

from ..._core.errors import ModelError
from ..._core.fields import real, show
from ..._core.text import tables_of
from .. import options, study_options
from ..plot_file import PlotFile, add_plot
from ..terminal import emit


def add_arguments(parser: ArgumentParser) -> None:
    study_options.add_study(parser)
    for flag, shape, meaning in (
        ("--between", "PATH=LOW:HIGH", "vary a field over a whole interval"),
        ("--constraint", "TEXT", 'such as "class2.loss_probability <= 0.01"'),
        ("--price", "PATH=PRICE", "add PRICE times a varied field to the cost"),
    ):
        parser.add_argument(flag, action="append", default=[], metavar=shape, help=f"{meaning}; may be repeated")
    parser.add_argument("--objective", default="cost", metavar="MEASURE", help="the measure to make least (cost)")
    parser.add_argument("--max-solves", metavar="N", help="search, if the grid is larger (a few minutes' worth)")
    parser.add_argument("--seed", default="0", metavar="N", help="of the search (0)")
    options.add_json(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="save every point tried, as a .csv or .jsonl table")
    add_plot(parser, "the cost over the varied fields")


def run(arguments: Namespace) -> None:
    model, plot = options.read_model(arguments), PlotFile(arguments)
    from ..._studies.optimize import optimize
    from ..._studies.space import Interval

    vary = study_options.varied(arguments)
    for path, text in options.assignments("--between", arguments.between).items():
        if text.count(":") != 1 or path in vary:
            raise ModelError(f"--between {path}={show(text)} must be LOW:HIGH, for a field that --vary does not have.")
        vary[path] = Interval(*(real(f"An end of {path}", end) for end in text.split(":")))
    prices = {
        path: real(f"The price of {path}", p) for path, p in options.assignments("--price", arguments.price).items()
    }
    with study_options.running(arguments) as settings:
        settings |= {"prices": prices, "max_solves": arguments.max_solves, "seed": arguments.seed}
        settings["objective"] = arguments.objective
        best = optimize(
            model, vary, arguments.constraint, output=arguments.output, overwrite=arguments.force, **settings
        )
    emit(arguments.json, best.to_dict(), tables_of(best))
    plot.names(model.class_names)
    if len(vary) == 2:
        plot.draw(lambda plots, ax: plots.cost_map(best, ax))
    else:
        plot.draw(*(lambda plots, ax, path=path: plots.cost_curve(best, ax, field=path) for path in best.values))
