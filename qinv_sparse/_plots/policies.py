"""The regions of a policy."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._chain.events import require_known
from .._chain.functions import State
from .._control.best_policy import BestPolicy, regions
from .._core.errors import ModelError
from .canvas import as_written, labelled, legend, require, shown_names, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_VALUES = 400  # along an axis: about one for each pixel
_SHOWN_SHARE = 0.9995  # of the time, so that states which are hardly seen do not squeeze the rest


def _axis(values: Any, masses: Any) -> Any:
    """The values along an axis, as far as the mass goes if there are very many."""
    seen, places = np.unique(values, return_inverse=True)
    last = int(np.searchsorted(np.bincount(places, masses).cumsum(), _SHOWN_SHARE * masses.sum()))
    seen = seen[: max(last + 1, 12)] if last < len(seen) / 2 else seen
    return seen[:: 1 + len(seen) // _MOST_VALUES]


def policy(
    best: BestPolicy, decision: str, across: str, up: "str | Axes | None" = None, ax: "Axes | None" = None, **fixed: int
) -> "Axes":
    """Draw one decision of a policy, over one or two variables.

    Parameters
    ----------
    best : BestPolicy
        From `control`.
    decision, across, up : str
        The decision's name, and the variable along each axis. `up` may be left out.
    **fixed : int
        Values of the other variables, which otherwise take their likeliest.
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
    >>> ax = qs.plots.policy(qs.control(model, ["ordering"]), "order", "n1", "stock")
    """
    require(best, BestPolicy, "control")
    ax, names = (ax, [across, up]) if isinstance(up, str) else (ax or up, [across])
    require_known([decision], best.decisions, "decision")
    require_known([*names, *fixed], best.variables, "variable")
    if len({*names, *fixed}) < len(names) + len(fixed):
        raise ModelError("A variable is given twice; make it an axis, or fix it.")
    choice, question, columns, masses = regions(best, decision)
    masses = np.ones(len(columns[across])) if masses is None else masses
    state: dict[str, Any] = {}
    for name, values in columns.items():
        seen, places = np.unique(values, return_inverse=True)
        weights = np.bincount(places, masses)
        if question and name == question.waiting and len(seen) > 1:
            weights[0] = -1  # nothing is served while nobody waits
        state[name] = np.int64(fixed.get(name, 0 if question and name == "ordered" else seen[weights.argmax()]))
    best.action(**state)  # it checks the values
    axes = [_axis(columns[name], masses) for name in names]
    x = State(state | dict(zip(names, np.meshgrid(*axes, indexing="ij"), strict=True)))
    shown = np.broadcast_to(np.isin(choice.place(x), question.places) if question else choice(x), tuple(map(len, axes)))
    if question and question.waiting:
        shown = shown & (x.stock > 0)  # all thresholds tie there, but nobody is served
    words = question.words if question else decision
    kinds = np.unique(shown)
    queues = shown_names(best.model.class_names) if best.model else []
    spelled = [
        {f"n{k + 1}": f"n{k + 1}: {own} customers present" for k, own in enumerate(queues)}.get(n, n) for n in names
    ]
    ax = labelled(ax, across, spelled[1] if len(names) > 1 else words)
    title = ", ".join(
        f"{name} = {value}" for name, value in state.items() if name not in names and name in choice.reads
    )
    ax.set_xlabel(spelled[0] + f"   (at {title})" * bool(title), **as_written(spelled[0] + title))
    if len(names) == 1:
        ax.step(axes[0], 1 * shown, where="mid")
    else:
        from matplotlib import colormaps, colors, patches

        shades = (
            np.array([(0.92, 0.92, 0.92, 1), (0.25, 0.5, 0.75, 1)])[1 * kinds]
            if question
            else colormaps["viridis"](np.linspace(0, 1, len(kinds)))
        )
        mesh = np.searchsorted(kinds, shown).T
        ax.pcolormesh(
            axes[0],
            axes[1],
            mesh,
            shading="nearest",
            cmap=colors.ListedColormap(shades),
            vmin=-0.5,
            vmax=len(kinds) - 0.5,
        )
        labels = [(words if kind else f"do not {words}") if question else f"{decision} = {kind}" for kind in kinds]
        legend(
            ax, [(patches.Patch(color=shade), label) for shade, label in zip(shades, labels, strict=True)], above=True
        )
        ax.grid(False)
    for axis in (ax.xaxis, ax.yaxis):
        whole_ticks(axis)
    return ax
