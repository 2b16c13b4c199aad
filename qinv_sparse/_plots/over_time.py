"""The laws over time."""

from typing import TYPE_CHECKING

import numpy as np

from .._core.fields import choose
from .._laws.cycle_time import CycleTime
from .._laws.duration import Duration
from .._laws.transient import Transient
from .canvas import explain, in_words, labelled, legend, require, shown_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 300  # about one for every two pixels
_LEAST_TAIL = 1e-3  # less would not show on the axes


def cycle_time_density(cycle: CycleTime, ax: "Axes | None" = None) -> "Axes":
    """Draw the density of the time between deliveries, and of its depletion part.

    Parameters
    ----------
    cycle : CycleTime
        From `cycle_time`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure outside pyplot.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that was drawn on.

    Raises
    ------
    ModelError
        If an argument is of another kind, or matplotlib is not installed.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> customers = qs.CustomerClass(service_rate=2, stockout_join_probability=0)
    >>> stock = qs.Inventory(max_level=5, reorder_point=1, lead_time_rate=1, holding_cost=1, order_cost=8)
    >>> model = qs.Model(qs.MMAP.poisson([1]), [customers], stock)
    >>> ax = qs.plots.cycle_time_density(qs.cycle_time(model))
    """
    require(cycle, CycleTime, "cycle_time")
    ax = labelled(ax, "time", "density")
    times = np.linspace(0, cycle.quantile(1 - _LEAST_TAIL), 400)
    entries = [(ax.plot(times, cycle.pdf(times))[0], "from delivery to delivery")]
    if cycle.depletion is not None:
        entries.append((ax.plot(times, cycle.depletion.pdf(times), linestyle="--")[0], "from delivery to order"))
    ax.set_ylim(bottom=0)
    legend(ax, [*entries, (ax.axvline(cycle.mean, color="black", linestyle=":"), f"mean cycle: {cycle.mean:.3g}")])
    return ax


def duration_tail(law: Duration, ax: "Axes | None" = None, *, label: str = "time") -> "Axes":
    """Draw the chance of exceeding each time, on a logarithmic scale, with the 95% point marked.

    Parameters
    ----------
    law : Duration
        Such as `sojourn_time` returns.
    label : str
        Of the axis of time.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure outside pyplot.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that was drawn on.

    Raises
    ------
    ModelError
        If an argument is of another kind, or matplotlib is not installed.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> customers = qs.CustomerClass(service_rate=2, stockout_join_probability=0)
    >>> stock = qs.Inventory(max_level=5, reorder_point=1, lead_time_rate=1, holding_cost=1, order_cost=8)
    >>> model = qs.Model(qs.MMAP.poisson([1]), [customers], stock)
    >>> ax = qs.plots.duration_tail(qs.sojourn_time(model), label="hours")
    """
    require(law, Duration, "sojourn_time, time_to_service, first_passage or cycle_time")
    ax = labelled(ax, label, "chance of a longer time")
    finite = law.tail(0) - law.never
    if finite < 1e-9:
        explain(ax, "The time is all but always " + ("infinite." if law.never > 0.5 else "0."))
        return ax
    times = np.linspace(0, law.quantile(1 - law.never - _LEAST_TAIL * finite), _POINTS)
    ax.semilogy(times, law.tail(times))
    ax.set_xlim(left=0)
    point = law.quantile(0.95)
    if 0 < point < times[-1]:
        legend(ax, [(ax.plot(point, 0.05, "o", color="black")[0], f"95% within {point:.3g}")])
    return ax


def transient_curves(path: Transient, measure: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw a measure against time.

    Parameters
    ----------
    path : Transient
        From `transient`.
    measure : str, optional
        A measure of every class, any one measure, or a variable. By default it is a model's mean_in_system, and a
        chain's first measure.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure outside pyplot.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that was drawn on.

    Raises
    ------
    ModelError
        If an argument is of another kind, or matplotlib is not installed.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> customers = qs.CustomerClass(service_rate=2, stockout_join_probability=0)
    >>> stock = qs.Inventory(max_level=5, reorder_point=1, lead_time_rate=1, holding_cost=1, order_cost=8)
    >>> model = qs.Model(qs.MMAP.poisson([1]), [customers], stock)
    >>> ax = qs.plots.transient_curves(qs.transient(model, range(10)), "inventory.mean_level")
    """
    require(path, Transient, "transient")
    found = path.to_dict()
    curves = {name: {"": values} for name, values in found["means"].items()}
    if path.model is not None:
        classes = dict(zip(shown_names(path.model.class_names), found["classes"], strict=True))
        curves |= {
            field: {name: own[field] for name, own in classes.items()} for field in list(found["classes"][0])[1:]
        }
        curves |= {f"inventory.{field}": {"": values} for field, values in found["inventory"].items()}
        curves |= {field: {"": found[field]} for field in ("cost", "cumulative_cost")}
    curves |= {name: {"": values} for name, values in found["measures"].items() if name not in curves}
    measure = measure or ("mean_in_system" if path.model else next(iter(found["measures"] or curves)))
    measure = measure if measure in curves else choose("measure", measure, curves)
    order = np.argsort(found["times"])
    ax = labelled(
        ax,
        "time",
        f"mean {measure}"
        if measure in found["means"]
        else in_words(measure, path.model.class_names if path.model else ()),
    )
    times = np.array(found["times"])[order]
    entries = [(ax.plot(times, np.array(values, float)[order])[0], name) for name, values in curves[measure].items()]
    if measure == "inventory.mean_level" and path.model and (low := path.model.inventory.reorder_point) is not None:
        entries.append((ax.axhline(low, color="black", linestyle="--"), f"reorder point: {low}"))
    ax.set_ylim(bottom=min(0.0, ax.dataLim.y0))
    legend(ax, [entry for entry in entries if entry[1]])
    return ax
