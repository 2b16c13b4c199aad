"""Solve a model over a grid of values, into a table with one row per point."""

from argparse import ArgumentParser, Namespace

from ..._core.fields import choose
from .. import options, study_options
from ..plot_file import PlotFile, add_plot
from ..terminal import emit_file, say


def add_arguments(parser: ArgumentParser) -> None:
    study_options.add_study(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="a .csv or .jsonl file (CSV on standard output)")
    parser.add_argument("--json", action="store_true", help="JSON Lines on standard output")
    parser.add_argument("--resume", action="store_true", help="keep the rows in FILE, and solve only what is missing")
    parser.add_argument("--load-only", action="store_true", help="compute the load, and skip the solve")
    parser.add_argument("--measure", metavar="COLUMN", help="what --plot draws (class1.mean_in_system, or load)")
    add_plot(parser, "a curve against the first varied field")


def run(arguments: Namespace) -> None:
    model, plot = options.read_model(arguments), PlotFile(arguments)
    from ..._studies.constraints import measure_column
    from ..._studies.study import measure_columns
    from ..._studies.sweep import sweep
    from ..._studies.table import format_of, summary

    if arguments.load_only:
        measure = choose("measure of a load-only sweep", arguments.measure or "load", ["load"])
    else:
        measure = measure_column(arguments.measure or "class1.mean_in_system", model, measure_columns(model))
    vary = study_options.varied(arguments)
    files = {"output": arguments.output, "resume": arguments.resume, "overwrite": arguments.force}
    with study_options.running(arguments) as settings:
        table = sweep(model, vary, load_only=arguments.load_only, **files, **settings)
    if arguments.output is None or arguments.json:
        layout = format_of(table, "-.jsonl" if arguments.json else "-.csv")
        emit_file([layout.heading, *map(layout.line, table)])
    say(summary(table))
    plot.draw(lambda plots, ax: plots.sweep_curves(table, measure, ax))
