"""Plots of solutions and studies. They need matplotlib.

Each function draws on the Axes that it is given, or on a new Figure outside pyplot, and returns the Axes.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ._core.errors import ModelError
from ._core.fields import optional_module, show
from ._laws.cycle_time import CycleTime
from ._solver.solution import ModelSolution
from ._studies.optimum import Optimum, feasible_costs
from ._studies.table import SweepTable, column_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["cost_map", "cycle_time_density", "queue_lengths", "stock_level", "sweep_curves"]

_MOST_POINTS = 2000
_MOST_LEGEND_ENTRIES = 12
_AS_WRITTEN: dict[str, Any] = {"parse_math": False, "usetex": False}  # a name may hold dollar signs


def _axes(ax: "Axes | None", x: str, y: str) -> "Axes":
    if ax is None:
        ax = optional_module("matplotlib.figure", "plot", "Plotting").Figure(layout="constrained").subplots()
    assert ax is not None
    ax.set_xlabel(x, **_AS_WRITTEN)
    ax.set_ylabel(y, **_AS_WRITTEN)
    return ax


def _legend(ax: "Axes", lines: list[Any], labels: list[str], title: str | None = None) -> None:
    # The labels are set afterwards, since matplotlib drops one that starts with an underscore.
    legend = ax.legend(lines, ["-"] * len(lines), title=title)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **_AS_WRITTEN)
    legend.get_title().set(**_AS_WRITTEN)


def _require(value: object, kind: Any, source: str) -> None:
    if not isinstance(value, kind):
        raise ModelError(f"This plot takes the result of {source}, not {show(value)}.")


def _counts(last: int) -> Any:
    return np.unique(np.linspace(0, last, min(last + 1, _MOST_POINTS)).round().astype(np.int64))


def _numbers(values: list[Any]) -> Any:
    try:
        return np.array([math.nan if value is None else value for value in values], dtype=float)
    except ValueError:
        raise ModelError("That column holds text; plot a measure, such as cost or class1.mean_in_system.") from None


def queue_lengths(solution: ModelSolution, ax: "Axes | None" = None) -> "Axes":
    """The distribution of each class's number in the system, as far as its 99.9% point."""
    _require(solution, ModelSolution, "solving a model")
    ax = _axes(ax, "customers in the system", "probability")
    lines = []
    for k in range(len(solution.classes)):
        queue = solution.queue_length(k)
        counts = _counts(queue.quantile(0.999))
        lines += ax.plot(counts, queue.pmf(counts), marker="o" if len(counts) < 60 else "", markersize=3)
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", integer=True)
    _legend(ax, lines, list(solution.model.class_names))
    return ax


def stock_level(solution: ModelSolution, ax: "Axes | None" = None) -> "Axes":
    """The distribution of the stock, with the reorder point marked."""
    _require(solution, ModelSolution, "solving a model")
    ax, policy = _axes(ax, "items in stock", "probability"), solution.model.inventory
    counts = _counts(policy.max_level)
    ax.stairs(solution.stock_level().pmf(counts), np.append(counts, counts[-1] + 1) - 0.5, fill=True, alpha=0.7)
    ax.locator_params(axis="x", integer=True)
    _legend(ax, [ax.axvline(policy.reorder_point, color="black", linestyle="--")], ["reorder point"])
    return ax


def cycle_time_density(cycle: CycleTime, ax: "Axes | None" = None) -> "Axes":
    """The density of the time between deliveries, and of its depletion part."""
    _require(cycle, CycleTime, "cycle_time")
    ax, times = _axes(ax, "time", "density"), np.linspace(0, cycle.quantile(0.999), 400)
    lines = [*ax.plot(times, cycle.pdf(times)), *ax.plot(times, cycle.depletion.pdf(times), linestyle="--")]
    lines.append(ax.axvline(cycle.mean, color="black", linestyle=":"))
    ax.set_ylim(bottom=0)
    _legend(ax, lines, ["cycle", "depletion alone", "mean cycle"])
    return ax


def sweep_curves(table: SweepTable, measure: str, ax: "Axes | None" = None) -> "Axes":
    """`measure` against the first varied field, with a curve for each combination of the others."""
    _require(table, SweepTable, "sweep")
    across, *others = table.varied
    ax = _axes(ax, across, column_name(table, measure))
    curves: dict[tuple[float, ...], list[tuple[float, float]]] = {}
    for row, value in zip(table, _numbers(table[measure]), strict=True):
        curves.setdefault(tuple(row[path] for path in others), []).append((row[across], value))
    lines = [ax.plot(*zip(*sorted(points), strict=True), marker="o", markersize=3)[0] for points in curves.values()]
    if others and len(lines) <= _MOST_LEGEND_ENTRIES:
        _legend(ax, lines, [", ".join(f"{value:g}" for value in key) for key in curves], ", ".join(others))
    return ax


def cost_map(study: SweepTable | Optimum, ax: "Axes | None" = None) -> "Axes":
    """The cost over two varied fields, with the optimum marked. Points that are not feasible stay blank."""
    _require(study, SweepTable | Optimum, "sweep or optimize")
    table = study if isinstance(study, SweepTable) else study.table
    if len(table.varied) != 2:
        raise ModelError(f"A cost map needs two varied fields, and this study has {len(table.varied)}.")
    costs = _numbers(table["cost"] if isinstance(study, SweepTable) else feasible_costs(study))
    if np.isnan(costs).all():
        raise ModelError("No point of this study has a cost; see its reason column.")
    ax = _axes(ax, *table.varied)
    x, y = (_numbers(table[path]) for path in table.varied)
    (xs, column), (ys, row) = np.unique(x, return_inverse=True), np.unique(y, return_inverse=True)
    # Costs soar towards instability, which would leave one colour for all that matters.
    scale: dict[str, Any] = {"vmin": np.nanmin(costs), "vmax": np.nanpercentile(costs, 90)}
    drawn: Any
    if len(xs) * len(ys) == len(costs) and min(len(xs), len(ys)) > 1:
        mesh = np.empty((len(ys), len(xs)))
        mesh[row, column] = costs
        drawn = ax.pcolormesh(xs, ys, mesh, shading="nearest", **scale)
    else:
        drawn = ax.scatter(x, y, c=costs, s=14, **scale)
    ax.figure.colorbar(drawn, ax=ax, label="cost per unit time", extend="max")
    best = np.nanargmin(costs)
    star = ax.plot(x[best], y[best], "*", color="red", markeredgecolor="white", markersize=15)
    _legend(ax, star, [f"{costs[best]:.6g} at ({x[best]:.4g}, {y[best]:.4g})"])
    return ax
