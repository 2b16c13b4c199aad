"""Solve a model over a grid of values, into a table with one row per point."""

from argparse import ArgumentParser, Namespace

from ..._core.fields import choose
from .. import options, study_options
from ..plot_file import PlotFile, add_plot


def add_arguments(parser: ArgumentParser) -> None:
    study_options.add_study(parser)
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="a .csv or .jsonl file with every measure (as CSV, into a pipe)"
    )
    parser.add_argument("--json", action="store_true", help="JSON Lines on standard output")
    parser.add_argument("--resume", action="store_true", help="keep the rows in FILE, and solve only what is missing")
    parser.add_argument("--load-only", action="store_true", help="compute the load, and skip the solve")
    parser.add_argument(
        "--measure",
        action="append",
        default=[],
        metavar="COLUMN",
        help="to show on a terminal and to plot; one such as class2.sojourn_time.p95 is added; may be repeated",
    )
    add_plot(parser, "each measure against the first varied field")


def run(arguments: Namespace) -> None:
    model = options.read_model(arguments)
    plot = PlotFile(arguments)
    from ..._studies.constraints import measure_column
    from ..._studies.family import measure_columns
    from ..._studies.sweep import sweep

    if arguments.load_only:
        measures = [choose("measure of a load-only sweep", word, ["load"]) for word in arguments.measure]
    else:
        measures = [measure_column(word, model.class_names, measure_columns(model)) for word in arguments.measure]
    vary = study_options.varied(arguments)
    cases = study_options.cases(arguments, model)
    files = {"output": arguments.output, "resume": arguments.resume, "overwrite": arguments.force}
    with study_options.running(arguments) as settings:
        settings["columns"] = study_options.columns(arguments)
        table = sweep(model, vary, cases=cases, measures=measures, load_only=arguments.load_only, **files, **settings)
    study_options.show_table(arguments, table, measures)
    plot.names(model.class_names)
    drawn = measures or ["load" if arguments.load_only else "class1.mean_in_system"]
    plot.draw(*(lambda plots, ax, measure=measure: plots.sweep_curves(table, measure, ax) for measure in drawn))
