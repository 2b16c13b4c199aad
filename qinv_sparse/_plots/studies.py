"""Sweeps and searches."""

import math
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.errors import ModelError
from .._studies.cases import CASE
from .._studies.optimum import Optimum, feasible_costs
from .._studies.sensitivity import Sensitivity
from .._studies.table import SweepTable, class_names_in, column_name
from .canvas import as_written, explain, in_words, labelled, legend, require, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_A_LEGEND = 6  # more curves get a colour bar
_STYLES = ("-", "--", ":", "-.")
_SOARING = 300  # the ratio of values at which the axis becomes logarithmic


def _numbers(values: list[Any]) -> Any:
    try:
        return np.array([math.nan if value is None else value for value in values], dtype=float)
    except ValueError:
        raise ModelError("That column holds text; plot a measure, such as cost or class1.mean_in_system.") from None


def _places(table: SweepTable, path: str) -> Any:
    """The rows' places along an axis. Text is placed in the order of the rows."""
    values = table[path]
    if not isinstance(values[0], str):
        return _numbers(values)
    order = {text: place for place, text in enumerate(dict.fromkeys(values))}
    return _numbers([order[text] for text in values])


def _shown(value: Any, digits: str = "g") -> str:
    return value if isinstance(value, str) else f"{value:{digits}}"


def _words(table: SweepTable, column: str) -> str:
    return in_words(column, class_names_in(table))


def _tick(axis: Any, table: SweepTable, path: str) -> None:
    if isinstance(table[path][0], str):
        texts = list(dict.fromkeys(table[path]))
        axis.set_ticks(range(len(texts)), texts, **as_written("".join(texts)))
    elif all(isinstance(value, int) for value in table[path]):
        whole_ticks(axis)


def _mark_along_the_top(ax: "Axes", places: Any, label: str) -> list[tuple[Any, str]]:
    """Mark some points at the top edge. They are no line of the Axes, as they have no value."""
    if not len(places):
        return []
    marks = ax.scatter(
        places, np.full(len(places), 0.98), s=25, c="grey", marker="x", transform=ax.get_xaxis_transform()
    )
    low, high = ax.get_xlim()
    span = (max(high, *places) - min(low, *places)) / 30
    ax.set_xlim(min(low, min(places) - span), max(high, max(places) + span))
    return [(marks, label)]


def _colour_by_value(
    ax: "Axes", table: SweepTable, others: list[str], lines: dict[tuple[float, ...], Any]
) -> list[tuple[Any, str]]:
    """The field with the most values gets a colour bar, and the others get styles of line."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.lines import Line2D

    at = max(range(len(others)), key=lambda k: len({key[k] for key in lines}))
    places = dict(zip(table[others[at]], _places(table, others[at]), strict=True))
    colours = ScalarMappable(Normalize(min(places.values()), max(places.values())), "viridis")
    rests = list(dict.fromkeys(key[:at] + key[at + 1 :] for key in lines))
    for key, line in lines.items():
        style = _STYLES[rests.index(key[:at] + key[at + 1 :]) % len(_STYLES)]
        line.set(color=colours.to_rgba(np.array([places[key[at]]]))[0], linestyle=style)
    bar = ax.figure.colorbar(colours, ax=ax)
    words = _words(table, others[at])
    bar.set_label(words, **as_written(words))
    _tick(bar.ax.yaxis, table, others[at])
    names = [_words(table, path) for path in others[:at] + others[at + 1 :]]
    labels = [", ".join(f"{name} = {_shown(value)}" for name, value in zip(names, rest, strict=True)) for rest in rests]
    styles = [" or ".join(labels[k :: len(_STYLES)][:2]) + " …" * (len(labels) > k + 8) for k in range(len(_STYLES))]
    return [
        (Line2D([], [], color="black", ls=style), text) for style, text in zip(_STYLES, styles, strict=True) if text
    ]


def _is_a_cost(measure: str) -> bool:
    """Whether a measure is a cost. Only then is the least value known to be the best."""
    return bool({"cost", "costs"} & set(re.split(r"[\W_]+", measure.lower())))


def sweep_curves(table: SweepTable, measure: str, ax: "Axes | None" = None) -> "Axes":
    """Draw a measure against the first varied field, with a curve for each combination of the others.

    Parameters
    ----------
    table : SweepTable
        From `sweep`.
    measure : str
        A column's name.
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
    >>> ax = qs.plots.sweep_curves(qs.sweep(model, {"inventory.max_level": range(2, 9)}), "class1.fill_rate")
    """
    require(table, SweepTable, "sweep")
    across, *others = table.varied
    values = _numbers(table[measure])
    others = [] if across == CASE and len(set(table[CASE])) == len(table) else others  # a row for each case
    if across == CASE and others:
        across = others[-1]
        others = [CASE]
    measure = column_name(table, measure)
    ax = labelled(ax, _words(table, across), _words(table, measure))
    curves: dict[tuple[float, ...], list[tuple[float, float]]] = {}
    places = _places(table, across)
    for row, place, value in zip(table, places, values, strict=True):
        curves.setdefault(tuple(row[path] for path in others), []).append((place, value))
    lines = {
        key: ax.plot(*zip(*sorted(points), strict=True), marker="o", markersize=3)[0] for key, points in curves.items()
    }
    entries, title = [], ""
    if len(lines) > _MOST_IN_A_LEGEND:
        entries = _colour_by_value(ax, table, others, lines)
    elif others:
        entries = [(line, ", ".join(map(_shown, key))) for key, line in lines.items()]
        title = ", ".join(_words(table, path) for path in others)
    if np.isnan(values).all():
        statuses = " or ".join(sorted(set(table["status"]) - {"ok"}))
        explain(ax, f"No point has a value: they are {statuses}." if statuses else "This model has no such figure.")
        ax.set_xlim(places.min() - 0.5, places.max() + 0.5)
    elif np.nanmax(values) > _SOARING * np.nanmin(values) > 0:
        ax.set_yscale("log")
    if _is_a_cost(measure) and not np.isnan(values).all():
        least = int(np.nanargmin(values))
        mark = ax.scatter(places[least], values[least], s=170, c="red", marker="*", edgecolors="white", zorder=5)
        entries.append((mark, f"least: {values[least]:.6g}"))
    if measure == "load":
        entries += [(ax.axhline(1, color="black", linestyle="--"), "load 1: unstable above")] * (
            not np.isnan(values).all()
        )
    else:
        unstable = sorted({place for place, row in zip(places, table, strict=True) if row["status"] == "unstable"})
        entries += _mark_along_the_top(ax, unstable, f"load ≥ 1{' on some curve' * bool(others)}: unstable")
    _tick(ax.xaxis, table, across)
    legend(ax, entries, title, above=len(lines) > _MOST_IN_A_LEGEND)
    return ax


def _costs(study: SweepTable | Optimum) -> tuple[SweepTable, Any]:
    require(study, SweepTable | Optimum, "sweep or optimize")
    table = study if isinstance(study, SweepTable) else study.table
    costs = _numbers(table["cost"] if isinstance(study, SweepTable) else feasible_costs(study))
    if np.isnan(costs).all():
        raise ModelError("No point of this study has a cost; see its reason column.")
    return table, costs


def _objective(study: SweepTable | Optimum, table: SweepTable) -> str:
    return _words(table, getattr(study, "objective", "cost"))


def _star(ax: "Axes", x: float, y: float) -> Any:
    return ax.plot(x, y, "*", color="red", markeredgecolor="white", markersize=15, clip_on=False, zorder=5)[0]


def cost_curve(study: SweepTable | Optimum, ax: "Axes | None" = None, *, field: str | None = None) -> "Axes":
    """Draw the least feasible cost at each value of one varied field, with the optimum marked.

    Parameters
    ----------
    study : SweepTable or Optimum
        From `sweep` or `optimize`.
    field : str, optional
        Its path; by default, the first.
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
    >>> ax = qs.plots.cost_curve(qs.sweep(model, {"inventory.max_level": range(2, 9)}))
    """
    table, costs = _costs(study)
    path = table.varied[0] if field is None else column_name(table, field)
    ax = labelled(ax, _words(table, path), "least " * (len(table.varied) > 1) + _objective(study, table))
    values, place = np.unique(_places(table, path), return_inverse=True)
    best = np.nanargmin(costs)
    least = np.full(len(values), np.nan)
    np.fmin.at(least, place, costs)
    ax.plot(values, least, "o-" if len(table.varied) == 1 or len(values) < len(costs) / 2 else "o", markersize=3)
    top = 3 * np.nanmedian(least) - 2 * costs[best]
    if top < np.nanmax(least) / 2 and top > costs[best]:
        ax.set_ylim(costs[best] - (top - costs[best]) / 20, top)
    entries = [
        (_star(ax, values[place[best]], costs[best]), f"{costs[best]:.6g} at {_shown(table[path][best], '.4g')}")
    ]
    entries += _mark_along_the_top(ax, values[np.isnan(least)], "not feasible")
    _tick(ax.xaxis, table, path)
    legend(ax, entries)
    return ax


def cost_map(study: SweepTable | Optimum, ax: "Axes | None" = None) -> "Axes":
    """Draw the cost over two varied fields, with the optimum marked. Points that are not feasible are grey.

    Parameters
    ----------
    study : SweepTable or Optimum
        From `sweep` or `optimize`.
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
    >>> ax = qs.plots.cost_map(qs.sweep(model, {"inventory.max_level": [3, 4], "inventory.reorder_point": [0, 1]}))
    """
    from matplotlib.patches import Patch

    table, costs = _costs(study)
    if len(table.varied) != 2:
        raise ModelError(f"A cost map needs two varied fields, and this study has {len(table.varied)}; use cost_curve.")
    ax = labelled(ax, *(_words(table, path) for path in table.varied))
    ax.grid(False)
    x, y = (_places(table, path) for path in table.varied)
    (xs, column), (ys, row) = np.unique(x, return_inverse=True), np.unique(y, return_inverse=True)
    # Costs soar towards instability, which would leave one colour for all that matters.
    scale: dict[str, Any] = {"vmin": np.nanmin(costs), "vmax": np.nanpercentile(costs, 90)}
    drawn: Any
    if len(xs) * len(ys) == len(costs) and min(len(xs), len(ys)) > 1:
        mesh = np.empty((len(ys), len(xs)))
        mesh[row, column] = costs
        drawn = ax.pcolormesh(xs, ys, mesh, shading="nearest", **scale)
        ax.set_facecolor("lightgrey")
    else:
        ax.scatter(x[np.isnan(costs)], y[np.isnan(costs)], 14, "lightgrey")
        drawn = ax.scatter(x, y, c=costs, s=14, **scale)
    words = _objective(study, table)
    ax.figure.colorbar(drawn, ax=ax, extend="max").set_label(words, **as_written(words))
    for axis, path in zip((ax.xaxis, ax.yaxis), table.varied, strict=True):
        _tick(axis, table, path)
    best = np.nanargmin(costs)
    where = ", ".join(_shown(table[path][best], ".4g") for path in table.varied)
    entries = [(_star(ax, x[best], y[best]), f"{costs[best]:.6g} at ({where})")]
    legend(ax, entries + [(Patch(color="lightgrey"), "not feasible")] * bool(np.isnan(costs).any()), above=True)
    return ax


if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 20  # their labels must stay legible


def tornado(slopes: Sensitivity, ax: "Axes | None" = None) -> "Axes":
    """Draw a bar for each field's elasticity, with the greatest effect on top.

    Parameters
    ----------
    slopes : Sensitivity
        From `sensitivity`.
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
    >>> ax = qs.plots.tornado(qs.sensitivity(model))
    """
    require(slopes, Sensitivity, "sensitivity")
    ax = labelled(ax, f"% change in {slopes.measure} for a rise of 1%", "")
    shown = [pair for pair in slopes.elasticity.items() if math.isfinite(pair[1])][:_MOST_BARS]
    if not shown:
        explain(ax, "No field has an elasticity here.")
        return ax
    paths, values = zip(*shown, strict=True)
    bars = ax.barh(range(len(shown)), values, color=["C3" if value > 0 else "C0" for value in values])
    ax.bar_label(bars, [f"{value:.2g}" for value in values], padding=3, fontsize="small")
    ax.set_yticks(range(len(shown)), paths, **as_written("".join(paths)))
    ax.axvline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.18)
    ax.invert_yaxis()
    return ax
