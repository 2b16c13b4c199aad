"""Find the best policy of all, which may depend on the whole state."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

from ..._core.text import tables_of
from .. import options
from ..plot_file import PlotFile, add_plot
from ..terminal import emit, working


def add_arguments(parser: ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("--decide", required=True, metavar="WHAT", help="any of rationing,admission,ordering")
    parser.add_argument("--objective", default="cost", metavar="MEASURE", help="the measure to make least (cost)")
    parser.add_argument("--discount", metavar="RATE", help="make the discounted total least, not the long-run rate")
    options.add_limits(parser, backend=False)
    options.add_json(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="write every state's choices and probability as CSV")
    add_plot(parser, "each decision's regions")


def _regions(best: Any, decision: str, plots: Any, ax: Any) -> None:
    plots.policy(best, decision, "stock", decision.replace("admit", "n") if "admit" in decision else "n1", ax)


def run(arguments: Namespace) -> None:
    model = options.read_model(arguments)
    plot = PlotFile(arguments)
    from ..._control.control import control
    from ..._core.writing import require_writable

    if arguments.output is not None:
        require_writable(arguments.output, arguments.force)
    settings = {name: getattr(arguments, name) for name in ("objective", "discount", "tol", "memory_limit")}
    with working() as progress:
        best = control(model, arguments.decide, progress=progress, **settings)
        document = best.to_dict()
    emit(arguments.json, document, tables_of(best))
    if arguments.output is not None:
        best.save(arguments.output, overwrite=arguments.force)
    plot.draw(*(partial(_regions, best, decision) for decision in best.decisions))
