"""Uniformisation: a phase-type time as a random number of ticks of one Poisson clock."""

import math
from collections.abc import Callable

import numpy as np

from .._core.errors import ResourceError
from .._core.typing import Floats, Sparse

MAX_TICKS = 10**7
_LEFT_OVER = 1e-17


def _beyond(mean: float) -> float:
    """A Poisson count strays further than this from its mean with probability below 1e-20."""
    return 10 * math.sqrt(mean) + 40


def _poisson_window(mean: float) -> tuple[slice, Floats]:
    if mean < 1e-300:
        return slice(0, 1), np.ones(1)
    first, last = max(0, int(mean - _beyond(mean))), int(mean + _beyond(mean))
    logs = np.concatenate([[0.0], np.log(mean / np.arange(first + 1, last)).cumsum()])
    with np.errstate(under="ignore"):
        weights = np.exp(logs - logs.max())
    return slice(first, last), weights / weights.sum()


def too_many_ticks() -> ResourceError:
    return ResourceError(
        f"The cycle's distribution needs over {MAX_TICKS:,} steps, as its fastest rate is so far above its slowest. "
        "Its moments are still available."
    )


def absorption_ticks(start: Floats, generator: Sparse, pace: float, progress: Callable[[str], object]) -> Floats:
    """The probability of reaching the last state at each tick, until next to nothing is left."""
    import scipy.sparse as sp

    step = sp.csr_array((generator / pace + sp.identity(len(start) + 1, format="csr")).T)
    vector, absorbed = np.append(start, 0.0), [0.0]
    while (left := vector.sum()) > _LEFT_OVER:
        progress(f"cycle time: step {len(absorbed):,}, {left:.1e} of the probability left")
        if len(absorbed) > MAX_TICKS:
            raise too_many_ticks()
        vector[vector < 1e-200] = 0  # denormals are slow
        for _ in range(16):
            vector = step @ vector
            absorbed.append(vector[-1])
            vector[-1] = 0
    return np.array(absorbed) / math.fsum(absorbed)


class TickedCycle:
    """A depletion time of `absorbed` ticks at rate `pace`, and an exponential lead time after it."""

    def __init__(self, absorbed: Floats, pace: float, lead_rate: float) -> None:
        self._pace, self._lead_rate = pace, lead_rate
        self._last_mean = len(absorbed) + 2 * _beyond(len(absorbed))
        self._absorbed = np.zeros(int(self._last_mean + _beyond(self._last_mean)) + 2)
        self._absorbed[: len(absorbed)] = absorbed
        self._done = self._absorbed.cumsum()
        self._not_done = np.append(self._absorbed[:0:-1].cumsum()[::-1], 0)
        # P(the order is out) is Σ Poisson(n)·b(n) − b(0)·exp(−γt), for any b(n + 1) = stay·b(n) + absorbed(n + 1).
        # Run backwards where that is the stable direction, so that a short lead time needs no faster clock.
        stay, values = 1 - lead_rate / pace, [0.0]
        if stay >= -1:
            for mass in self._absorbed[1:].tolist():
                values.append(stay * values[-1] + mass)
        else:
            for mass in self._absorbed[:0:-1].tolist():
                values.append((values[-1] - mass) / stay)
            values.reverse()
        self._waiting = np.array(values)

    def depletion_at(self, time: float) -> tuple[float, float, float]:
        window, weights = _poisson_window(min(self._pace * time, self._last_mean))
        density = self._pace * weights @ self._absorbed[1:][window]
        return float(weights @ self._done[window]), float(weights @ self._not_done[window]), float(density)

    def cycle_at(self, time: float) -> tuple[float, float, float]:
        reached = min(time, self._last_mean / self._pace)
        window, weights = _poisson_window(self._pace * reached)
        waiting = float(weights @ self._waiting[window] - self._waiting[0] * math.exp(-self._lead_rate * reached))
        waiting *= math.exp(-self._lead_rate * (time - reached))
        done, not_done = float(weights @ self._done[window]), float(weights @ self._not_done[window])
        return done - waiting, not_done + waiting, self._lead_rate * waiting
