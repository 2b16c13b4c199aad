"""A fitted arrival process beside its log."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._fitting.figures import gap_tail, log_dispersion, process_dispersion
from .._fitting.fit import Fit, log_of
from .canvas import labelled, legend, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 40  # each takes a matrix exponential, and the curves are smooth
_FEWEST_WINDOWS = 15  # in the log, for a variance of the counts to mean anything


def _compared(ax: "Axes", fit: Fit, x: Any, observed: Any, fitted: Any, poisson: Any) -> "Axes":
    entries = [
        (ax.plot(x, observed, "o", color="black", markersize=3.5)[0], "the log"),
        (ax.plot(x, fitted)[0], f"the fit, with {fit.phases} phase{'s' * (fit.phases > 1)}"),
        (ax.plot(x, poisson, "--", color="grey")[0], "Poisson"),
    ]
    legend(ax, entries)
    return ax


def _in_unit(what: str, fit: Fit) -> str:
    return f"{what}, in {fit.unit}s" if fit.unit else what


def fitted_gaps(fit: Fit, ax: "Axes | None" = None) -> "Axes":
    """Draw the share of the gaps between arrivals that exceed each length, in the log and in its fit.

    Parameters
    ----------
    fit : Fit
        From `fit_arrivals`.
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
    >>> import numpy as np
    >>> times = np.random.default_rng(0).exponential(0.5, 500).cumsum()
    >>> ax = qs.plots.fitted_gaps(qs.fit_arrivals(times, phases=1))
    """
    require(fit, Fit, "fit_arrivals")
    ax = labelled(ax, _in_unit("gap between arrivals", fit), "share of longer gaps")
    gaps = np.sort(log_of(fit).open_gaps)
    times = np.linspace(0, gaps[-max(3, len(gaps) // 2000)], _POINTS)
    observed = 1 - np.searchsorted(gaps, times) / len(gaps)
    ax.set(yscale="log", ylim=(observed[-1] / 3, 1.2))
    return _compared(ax, fit, times, observed, gap_tail(fit.arrivals, times), np.exp(-times / gaps.mean()))


def fitted_counts(fit: Fit, ax: "Axes | None" = None) -> "Axes":
    """Draw the variance of the number of arrivals in a window, over its mean. Slow swings in demand show at the right.

    Parameters
    ----------
    fit : Fit
        From `fit_arrivals`.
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
    >>> import numpy as np
    >>> times = np.random.default_rng(0).exponential(0.5, 500).cumsum()
    >>> ax = qs.plots.fitted_counts(qs.fit_arrivals(times, phases=1))
    """
    require(fit, Fit, "fit_arrivals")
    ax = labelled(ax, _in_unit("length of the window", fit), "variance of the count, over its mean")
    log = log_of(fit)
    windows = np.geomspace(log.open_gaps.mean() / 5, log.open_gaps.sum() / _FEWEST_WINDOWS, _POINTS)
    _compared(
        ax, fit, windows, log_dispersion(log, windows), process_dispersion(fit.arrivals, windows), 0 * windows + 1
    )
    ax.set_xscale("log")
    ax.set_ylim(bottom=0)
    return ax
