"""Print the distribution of the time between deliveries."""

from argparse import ArgumentParser, Namespace

from ..._core.fields import integer, non_negative, probability
from ..._core.text import tables_of
from .. import options
from ..plot_file import PlotFile, add_plot
from ..ranges import value_list
from ..terminal import emit, working


def add_arguments(parser: ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("--at", metavar="TIMES", help="the cdf and pdf at these times: 1,2,5 or FIRST:LAST:STEP")
    parser.add_argument("--quantiles", metavar="P", help="these quantiles: 0.5,0.95")
    parser.add_argument("--moments", default="2", metavar="K", help="the moments up to this order (2)")
    options.add_limits(parser, backend=False)
    options.add_json(parser)
    add_plot(parser, "the density")


def run(arguments: Namespace) -> None:
    model, plot = options.read_model(arguments), PlotFile(arguments)
    from ..._laws.cycle_time import cycle_time
    from ..._solver.marginal import MAX_MOMENT

    order = integer("--moments", arguments.moments, 1, MAX_MOMENT)
    times = [non_negative("--at", t) for t in value_list("--at", arguments.at)] if arguments.at else []
    listed = value_list("--quantiles", arguments.quantiles) if arguments.quantiles else []
    shares = [probability("--quantiles", p) for p in listed]
    with working() as progress:
        cycle = cycle_time(model, tol=arguments.tol, memory_limit=arguments.memory_limit, progress=progress)
        moments = [cycle.moment(k) for k in range(order, 0, -1)][::-1]  # the highest brings the others
        at = [{"t": t, "cdf": cycle.cdf(t), "pdf": cycle.pdf(t)} for t in times]
        quantiles = [{"p": p, "quantile": cycle.quantile(p)} for p in shares]
        plot.draw(lambda plots, ax: plots.cycle_time_density(cycle, ax))
    tables = [*tables_of(cycle), [("order", "moment"), *enumerate(moments, 1)]]
    tables += [[tuple(rows[0]), *(tuple(row.values()) for row in rows)] for rows in (at, quantiles) if rows]
    emit(arguments.json, cycle.to_dict() | {"moments": moments, "at": at, "quantiles": quantiles}, tables)
