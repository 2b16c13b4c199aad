"""Search a space too large to list: SciPy's differential evolution, then a descent along each axis."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._core.typing import Floats
from .space import Axis, Interval, Point

Ranking = Callable[[Sequence[Point]], list[float]]
"""Solves the points that it has not seen, and gives each a number that orders them, best first."""

_FINEST_STEP = 1e-6  # of a range: near an optimum, the cost then moves by less than the tolerance
_EVOLUTION_SHARE = 0.8  # of the solves; the rest are for the descent


def _point(axes: Sequence[Axis], position: Floats) -> Point:
    """A listed axis is searched by the position in its sorted values."""
    return tuple(
        float(x) if isinstance(axis.values, Interval) else axis.values[round(x)]
        for axis, x in zip(axes, position, strict=True)
    )


def search(axes: Sequence[Axis], rank: Ranking, solved: Callable[[], int], most: int, seed: int) -> None:
    """Calls `rank` until the search settles, or until `solved()` nears `most`."""
    from scipy.optimize import differential_evolution

    axes = [axis if isinstance(axis.values, Interval) else axis._replace(values=sorted(axis.values)) for axis in axes]
    listed = np.array([not isinstance(axis.values, Interval) for axis in axes])
    ends = [(a.values.low, a.values.high) if isinstance(a.values, Interval) else (0, len(a.values) - 1) for a in axes]
    low, high = np.array(ends, dtype=float).T
    population = max(5, min(12 * len(axes), most // 4))

    def rank_positions(positions: Any) -> Floats:
        return np.array(rank([_point(axes, position) for position in positions]))

    random = np.random.default_rng(seed)
    strata = np.column_stack([random.permutation(population) for _ in axes]) + random.random((population, len(axes)))
    found = differential_evolution(
        lambda positions: rank_positions(positions.T),
        ends,
        init=low + (high - low) * strata / population,
        integrality=listed,
        tol=1e-5,
        maxiter=1000,
        callback=lambda *_, **__: solved() + population > _EVOLUTION_SHARE * most,
        seed=random,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    best, best_rank, step = found.x, found.fun, 0.05
    while step > _FINEST_STEP and solved() + 2 * len(axes) <= most:
        moves = np.diag(np.where(listed, np.ceil(step * (high - low)), step * (high - low)))
        trials = np.clip(best + np.concatenate([moves, -moves]), low, high)
        ranks = rank_positions(trials)
        if ranks.min() < best_rank:
            best = trials[ranks.argmin()]
            best_rank = ranks.min()
        else:
            step /= 3
