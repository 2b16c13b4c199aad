"""Follow a model or a chain to given times, on as many levels as its mass reaches."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._chain.grid import Grid
from .._chain.tables import Table, require_sound
from .._core.errors import ConvergenceError, ResourceError
from .._core.typing import Floats, Integers
from .._engine.deepening import LevelLimit, deepen_until_found
from .._engine.finite_chain import SparseChain
from .._engine.kinds.models import analyse_model
from .._engine.truncation_error import MAX_LEVELS
from .._engine.warm_start import WarmStart
from .._model.shape import customer_rates
from .evolution import TimeStepper
from .started_chain import FIRST_LEVELS, StartedChain
from .stopped_chain import StoppedChain

Tabulate = Callable[[Grid, Integers], Sequence[Table]]
_LOOKS = 16  # on the way to the last time, so that too few levels waste little work


class Observables(NamedTuple):
    """What to follow: some tables by key, and further figures that are sums of their means."""

    tables: Callable[[StartedChain, Grid, Integers], dict[Any, Table]]
    sums: Callable[[StartedChain, dict[Any, Any]], dict[Any, Any]] = lambda _, means: means
    is_bounded: bool = False
    """Whether the first count of levels allows for their growth, as it does for a model's own totals."""

    def named(self, origin: StartedChain, keys: Sequence[Any], means: Floats) -> dict[Any, Any]:
        return self.sums(origin, dict(zip(keys, means, strict=True)))


class TransientMeans(NamedTuple):
    means: dict[Any, Floats]
    integrals: dict[Any, Floats]
    """The means and their integrals from time 0 are arrays over the times."""
    per_period: dict[Any, float] | None = None


class _TooShallow(Exception):
    pass


def _likely_count(origin: StartedChain, horizon: float, leak: float) -> float:
    """A model's queue grows by no more than its arrivals, and if it is stable, thins out at its decay rate."""
    first = origin.first_level
    if origin.model is None:
        return 2 * first + FIRST_LEVELS
    analysis = analyse_model(origin.model, origin.request, WarmStart())
    arrivals = analysis.model.arrivals
    most = float(arrivals.matrices[1].sum(axis=1).max()) * horizon
    reach = (most + 7 * math.sqrt(most) + 12) * len(analysis.model.classes[0].batch_sizes)
    if not analysis.has_drift:
        return first + min(reach, FIRST_LEVELS)
    if not analysis.is_stable:
        return first + min(
            reach, customer_rates(analysis.model)[0] * horizon * (1 - 1 / analysis.load) + 8 * math.sqrt(most) + 12
        )
    with contextlib.suppress(ConvergenceError):
        decay = max(analysis.decay.rate, 1e-3)
        visits = max(1.0, min(arrivals.rates[0] * horizon, 1e5) * (1 - decay) ** 2)
        reach = min(reach, math.log(leak / visits) / math.log(decay) + analysis.model.classes[0].servers)
    return first + reach


class Trajectory:
    def __init__(self, origin: StartedChain, times: Floats) -> None:
        self._origin, self._times, self._request = origin, times, origin.request
        self._leak = self._request.tol / 30
        self._searched: StoppedChain | None = None
        self._count = origin.count(min(_likely_count(origin, float(times.max()), self._leak), 1e15))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_searched": None}

    def _watch(self, integrals: Floats) -> None:
        if integrals[-1] > self._leak:
            raise _TooShallow

    def _followed(self, tabulate: Tabulate, is_bounded: bool) -> tuple[Floats, Floats]:
        process = self._searched or self._origin.process(self._count)
        self._searched = process if isinstance(process.chain, SparseChain) else None  # as it took a search
        tables = tabulate(process.grid, process.levels)
        require_sound(process.grid, process.levels, tables, process.live.reshape(-1, *process.grid.shape))
        sums = process.functionals([table.rates for table in tables])
        evolution = TimeStepper(process, sums, self._request, self._watch)
        for time in np.linspace(0, self._times.max(), _LOOKS):  # so that too few levels show early
            evolution.at(time)
        values, integrals = map(np.array, zip(*map(evolution.at, self._times.tolist()), strict=True))
        if not is_bounded and self._count != self._origin.levels and integrals[:, -1].any():
            # However little mass is lost, it may have taken a large value with it.
            far = tabulate(*process.beyond())
            sizes = [max(np.abs(table.rates).max() for table in pair) for pair in zip(tables, far, strict=True)]
            allowed = self._request.tol / 2 * np.maximum(np.abs(values[:, 1:-1]), 1e-3)
            if (np.outer(integrals[:, -1], sizes) > allowed).any():
                raise _TooShallow
        return (values[:, 1:-1] / values[:, :1]).T, integrals[:, 1:-1].T

    def follow(self, observables: Observables) -> TransientMeans:
        keys = list[Any]()

        def tabulate(grid: Grid, levels: Integers) -> list[Table]:
            keys[:] = tables = observables.tables(self._origin, grid, levels)
            return list(tables.values())

        def solve(count: int) -> TransientMeans | None:
            if count != self._count:
                self._count, self._searched = count, None
            try:
                means, integrals = self._followed(tabulate, observables.is_bounded)
            except _TooShallow:
                return None
            return TransientMeans(
                observables.named(self._origin, keys, means), observables.named(self._origin, keys, integrals)
            )

        def refusal() -> ResourceError:
            time = self._times.max()
            return ResourceError(f"By time {time:g} the level may pass {MAX_LEVELS:,}; ask for an earlier one.")

        return deepen_until_found(self._count, solve, LevelLimit(refusal, self._origin.levels))
