"""The queues and the stock in the steady state."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._model.shape import has_orbit, thresholds_of
from .._qbd.distribution import distribution_of
from .._solver.marginal import Marginal
from .._solver.solution import ModelSolution
from .canvas import labelled, legend, require, shown_names, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS, _MOST_MARKERS, _FAR_APART = 2000, 60, 12


def _counts(last: int) -> Any:
    evenly = np.linspace(0, last, min(last + 1, _MOST_POINTS)).round().astype(np.int64)
    return np.union1d(evenly, np.arange(min(last, 200)))


def queue_lengths(solution: ModelSolution, ax: "Axes | None" = None) -> "Axes":
    """The distribution of each class's number present, and of any orbit, as far as its 99.9% point."""
    require(solution, ModelSolution, "solving a model")
    ax, names = labelled(ax, "customers present", "probability"), shown_names(solution.model.class_names)
    laws = [(solution.queue_length(k), name) for k, name in enumerate(names)]
    laws += [(Marginal(distribution_of(solution).law), f"{names[0]}, in the orbit")] * has_orbit(solution.model)
    seldom = min(law.pmf(0) for law, _ in laws) > 0.9
    ends, entries = [max(1, law.quantile(1 - 1e-6 if seldom else 0.999)) for law, _ in laws], []
    for (law, name), counts in zip(laws, map(_counts, ends), strict=True):
        line = ax.plot(counts, law.pmf(counts), marker="o" if len(counts) < _MOST_MARKERS else "", markersize=3)[0]
        entries.append((line, name))
    if max(ends) > max(_FAR_APART * min(ends), _MOST_MARKERS):  # on even scales one would be flat, and one a spike
        ax.set_yscale("log", nonpositive="mask")
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.set(xlim=(0, 1.2 * max(ends)), ylim=(1e-4 / max(ends), 1.5))
    else:
        ax.set(**({"yscale": "log"} if seldom else {"ylim": (0, None)}))
        whole_ticks(ax.xaxis)
    legend(ax, entries)
    return ax


def stock_level(solution: ModelSolution, ax: "Axes | None" = None) -> "Axes":
    """The distribution of the stock, with the reorder point and the thresholds marked."""
    require(solution, ModelSolution, "solving a model")
    ax, model = labelled(ax, "items in stock", "probability"), solution.model
    counts, low = _counts(model.inventory.max_level), model.inventory.reorder_point
    masses = solution.stock_level().pmf(counts)
    ax.stairs(masses, np.append(counts, counts[-1] + 1) - 0.5, fill=True, color="C0", alpha=0.45)
    ax.set_ylim(0, 1.35 * masses.max())
    whole_ticks(ax.xaxis)
    entries = [] if low is None else [(ax.axvline(low, color="black", linestyle="--"), f"reorder point: {low}")]
    for k, (name, threshold) in enumerate(zip(shown_names(model.class_names), thresholds_of(model), strict=True)):
        if threshold:
            line = ax.axvline(threshold, color=f"C{k}", linestyle=":", linewidth=2.5)
            entries.append((line, f"threshold of {name}: {threshold}"))
    legend(ax, entries)
    return ax
