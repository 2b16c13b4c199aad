"""Find the cheapest policy that meets some constraints."""

from argparse import ArgumentParser, Namespace
from typing import Any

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
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="a .csv or .jsonl table of every point tried, or of each case's best"
    )
    parser.add_argument(
        "--resume", action="store_true", help="with --cases: keep the rows in FILE, and do only the others"
    )
    add_plot(parser, "the cost over the varied fields")


def _each_case(arguments: Namespace, model: Any, vary: dict[str, Any], aim: dict[str, Any], plot: PlotFile) -> None:
    from ..._studies.catalogue import optimize_each
    from ..catalogue_output import catalogue_tables

    cases = study_options.cases(arguments, model)
    files = {"output": arguments.output, "resume": arguments.resume, "overwrite": arguments.force}
    with study_options.running(arguments) as settings:
        settings["columns"] = study_options.columns(arguments)
        table = optimize_each(model, cases, vary, arguments.constraint, **aim, **files, **settings)
    study_options.show_table(arguments, table, [], catalogue_tables(table, model, vary, arguments))
    plot.draw(lambda plots, ax: plots.sweep_curves(table, arguments.objective, ax))


def run(arguments: Namespace) -> None:
    model = options.read_model(arguments)
    plot = PlotFile(arguments)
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
    aim = {"prices": prices} | {name: getattr(arguments, name) for name in ("objective", "max_solves", "seed")}
    if arguments.cases is not None:
        _each_case(arguments, model, vary, aim, plot)
        return
    study_options.columns(arguments)  # which refuses any
    if arguments.resume:
        raise ModelError("--resume continues the table of --cases; give those, or leave it out.")
    with study_options.running(arguments) as settings:
        settings |= aim
        best = optimize(
            model, vary, arguments.constraint, output=arguments.output, overwrite=arguments.force, **settings
        )
    emit(arguments.json, best.to_dict(), tables_of(best))
    plot.names(model.class_names)
    if len(vary) == 2:
        plot.draw(lambda plots, ax: plots.cost_map(best, ax))
    else:
        plot.draw(*(lambda plots, ax, path=path: plots.cost_curve(best, ax, field=path) for path in best.values))
