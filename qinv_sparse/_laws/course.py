"""Follow a model or a chain to given times, on as many levels as its mass reaches."""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np

from .._backends.depth import MAX_LEVELS
from .._chain.tables import Table, require_sound
from .._core.errors import ConvergenceError, ResourceError
from .._core.typing import Floats, Integers
from .._solver.stability import is_stable
from .evolution import Evolution
from .origin import Origin
from .process import Process
from .readings import Readings

_FIRST_LEVELS, _LOOKS = 32, 16


class _TooShallow(Exception):
    pass


def _likely_count(origin: Origin, horizon: float, leak: float) -> float:
    """A model's queue grows by no more than its arrivals, and if it is stable, thins out at its decay rate."""
    facts, first = origin.facts, origin.ladder.start[0]
    if facts.model is None:
        return 2 * first + _FIRST_LEVELS
    arrivals = facts.model.arrivals
    most = float(arrivals.matrices[1].sum(axis=1).max()) * horizon
    reach = most + 7 * math.sqrt(most) + 12
    if not facts.has_drift:
        return first + min(reach, _FIRST_LEVELS)
    if not is_stable(facts):
        return first + min(reach, arrivals.rates[0] * horizon * (1 - 1 / facts.load) + 8 * math.sqrt(most) + 12)
    with contextlib.suppress(ConvergenceError):
        decay = max(facts.decay.rate, 1e-3)
        visits = max(1.0, min(arrivals.rates[0] * horizon, 1e5) * (1 - decay) ** 2)
        reach = min(reach, math.log(leak / visits) / math.log(decay) + facts.model.classes[0].servers)
    return first + reach


class Course:
    def __init__(self, origin: Origin, times: Floats) -> None:
        self._origin, self._times, self._request = origin, times, origin.facts.request
        self._leak = self._request.tol / 30
        self._count = origin.count(min(_likely_count(origin, float(times.max()), self._leak), 1e15))

    def _watch(self, integrals: Floats) -> None:
        if integrals[-1] > self._leak:
            raise _TooShallow

    def _followed(self, tabulate: Callable[[Integers], Sequence[Table]], is_bounded: bool) -> tuple[Floats, Floats]:
        origin, count, grid = self._origin, self._count, self._origin.ladder.grid
        process, levels = Process(origin.ladder, origin.masses(count)), np.arange(count)
        tables = tabulate(levels)
        require_sound(grid, levels, tables, process.live.reshape(count, *grid.shape))
        leaking = process.bands.by_level(process.losing).max(axis=1).reshape(count, *[1] * len(grid.shape))  # at most
        sums = Readings(process.bands, grid.shape, [grid.over(1.0), *(table.rates for table in tables), leaking])
        evolution = Evolution(process, sums, self._request, self._watch)
        for time in np.linspace(0, self._times.max(), _LOOKS):  # so that too few levels show early
            evolution.at(time)
        readings, integrals = map(np.array, zip(*map(evolution.at, self._times.tolist()), strict=True))
        if not is_bounded and integrals[:, -1].any():
            # However little mass is lost, it may have taken a large value with it.
            far = tabulate(np.array([count - 1 + process.longest_rise]))
            sizes = [max(np.abs(table.rates).max() for table in pair) for pair in zip(tables, far, strict=True)]
            allowed = self._request.tol / 2 * np.maximum(np.abs(readings[:, 1:-1]), 1e-3)
            if (np.outer(integrals[:, -1], sizes) > allowed).any():
                raise _TooShallow
        return (readings[:, 1:-1] / readings[:, :1]).T, integrals[:, 1:-1].T

    def follow(
        self, tabulate: Callable[[Integers], Sequence[Table]], *, is_bounded: bool = False
    ) -> tuple[Floats, Floats]:
        """The mean of each table's rates at each time, and its integral up to then.

        A model's own totals are `is_bounded`: the first count of levels allows for their growth.
        """
        while self._count <= MAX_LEVELS or self._origin.ladder.levels:
            with contextlib.suppress(_TooShallow):
                return self._followed(tabulate, is_bounded)
            self._count = self._origin.count(1.5 * self._count)
        raise ResourceError(f"By time {self._times.max():g} the level may pass {MAX_LEVELS:,}; ask for an earlier one.")
