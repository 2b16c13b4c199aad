"""Distributions in the steady state."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._model.shape import has_orbit, thresholds_of
from .._qbd.distribution import distribution_of
from .._solver.marginal import Marginal
from .._solver.solution import EventSolution, ModelSolution
from .._solver.state_law import StateLaw
from .canvas import labelled, legend, require, shown_names, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 2000  # more than the axes have pixels
_MOST_MARKERS = 60  # more would run together
_FAR_APART = 12  # the ratio of two queues' lengths at which the axes become logarithmic


def _counts(last: int) -> Any:
    evenly = np.linspace(0, last, min(last + 1, _MOST_POINTS)).round().astype(np.int64)
    return np.union1d(evenly, np.arange(min(last, 200)))


def queue_lengths(solution: ModelSolution, ax: "Axes | None" = None) -> "Axes":
    """Draw the distribution of each class's number present, and of any orbit, as far as its 99.9% point.

    Parameters
    ----------
    solution : ModelSolution
        From `solve`.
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
    >>> ax = qs.plots.queue_lengths(qs.solve(model))
    """
    require(solution, ModelSolution, "solving a model (for a chain, use plots.distribution)")
    ax = labelled(ax, "customers present", "probability")
    names = shown_names(solution.model.class_names)
    laws = [(solution.queue_length(k), name) for k, name in enumerate(names)]
    laws += [(Marginal(distribution_of(solution).law), f"{names[0]}, in the orbit")] * has_orbit(solution.model)
    seldom = min(law.pmf(0) for law, _ in laws) > 0.9
    ends = [max(1, law.quantile(1 - 1e-6 if seldom else 0.999)) for law, _ in laws]
    entries = []
    for (law, name), counts in zip(laws, map(_counts, ends), strict=True):
        line = ax.plot(counts, law.pmf(counts), marker="o" if len(counts) < _MOST_MARKERS else "", markersize=3)[0]
        entries.append((line, name))
    if max(ends) > max(_FAR_APART * min(ends), _MOST_MARKERS):  # on even scales one would be flat, and one a spike
        ax.set_yscale("log", nonpositive="mask")
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.set(xlim=(0, 1.2 * max(ends)), ylim=(1e-4 / max(ends), 1.5))
    else:
        is_long = any(end > max(15, 4 * law.quantile(0.9)) for (law, _), end in zip(laws, ends, strict=True))
        ax.set(**({"yscale": "log"} if seldom or is_long else {"ylim": (0, None)}))
        whole_ticks(ax.xaxis)
    legend(ax, entries)
    return ax


def stock_level(solution: ModelSolution, ax: "Axes | None" = None) -> "Axes":
    """Draw the distribution of the stock, with the reorder point and the thresholds marked.

    Parameters
    ----------
    solution : ModelSolution
        From `solve`.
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
    >>> ax = qs.plots.stock_level(qs.solve(model))
    """
    require(solution, ModelSolution, "solving a model (for a chain, use plots.distribution)")
    ax = labelled(ax, "items in stock", "probability")
    model = solution.model
    counts = _counts(model.inventory.max_level)
    low = model.inventory.reorder_point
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


def _words(of: Any) -> str:
    return of if isinstance(of, str) else "value"


def distribution(solution: EventSolution | StateLaw, of: Any, ax: "Axes | None" = None) -> "Axes":
    """Draw the distribution of one variable.

    Parameters
    ----------
    solution
        The solution of a model or a chain, or its ``after(event)``.
    of : str or callable
        A variable's name, or a function of the state whose values are whole numbers.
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
    >>> arrival = qs.Event("arrival", 1, change={"n": +1})
    >>> service = qs.Event("service", 2, when=lambda x: x.n > 0, change={"n": -1})
    >>> queue = qs.Chain(variables={"n": None}, start={"n": 0}, events=[arrival, service], repeats_from=1)
    >>> ax = qs.plots.distribution(qs.solve(queue), "n")
    """
    require(solution, EventSolution | StateLaw, "solving a model or a chain")
    law = solution.distribution(of)
    ax = labelled(ax, _words(of), "probability")
    low, high = law.quantile([1e-9, 1 - 1e-6]).tolist()
    values = low + _counts(high - low)
    masses = law.pmf(values)
    if high > low + _MOST_MARKERS / 4 and high - low > 4 * (law.quantile(0.9) - low):  # a tail that spans decades
        ax.set_yscale("log")
    if len(values) <= 3 * _MOST_MARKERS:
        ax.bar(values, masses, 0.85)
    else:
        ax.plot(values, masses)
    whole_ticks(ax.xaxis)
    legend(ax, [(ax.axvline(law.mean, color="black", linestyle=":"), f"mean: {law.mean:.4g}")])
    return ax


def joint(solution: EventSolution | StateLaw, across: Any, up: Any, ax: "Axes | None" = None) -> "Axes":
    """Draw the joint distribution of two variables, on a logarithmic scale of colour.

    Parameters
    ----------
    solution
        The solution of a model or a chain, or its ``after(event)``.
    across, up : str or callable
        For each axis, a variable's name or a function of the state.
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
    >>> ax = qs.plots.joint(qs.solve(model), "n1", "stock")
    """
    from matplotlib.colors import LogNorm

    require(solution, EventSolution | StateLaw, "solving a model or a chain")
    masses = solution.joint(across, up)
    ax = labelled(ax, _words(across), _words(up))
    least = float(masses.max()) * 1e-5
    spans = [slice(seen[0], seen[-1] + 1) for seen in ((masses.max(axis=k) >= least).nonzero()[0] for k in (1, 0))]
    edges = [np.append(v[span], v[span][-1] + 1) - 0.5 for v, span in zip(masses.values, spans, strict=True)]
    shown = np.ma.masked_less(np.asarray(masses)[spans[0], spans[1]].T, least)
    ax.figure.colorbar(
        ax.pcolormesh(edges[0], edges[1], shown, norm=LogNorm(least, masses.max())), ax=ax, label="probability"
    )
    ax.grid(False)
    for axis in (ax.xaxis, ax.yaxis):
        whole_ticks(axis)
    return ax
