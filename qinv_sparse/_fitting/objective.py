"""What the fit maximises, and two ways uphill. Time is counted in mean gaps.

A process is given by its `rates`: the matrices with D0's diagonal at 0.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .._core.typing import Floats, Integers
from .._times.arrivals import balanced
from .log import CLOSED
from .passes import evaluate

_FREE_MISS = 0.004  # of a class's rate, in logarithms, that the penalty lets pass
_PENALTY = 1e4  # so steep that no gain in likelihood buys twice that miss
_FLOOR = 1e-14  # keeps a phase that is never visited from dividing by 0


class Point(NamedTuple):
    value: float
    rates: Floats


class PenalisedLikelihood:
    """The likelihood with each gap moved to a grid of `steps` per doubling; less a penalty on wrong class rates."""

    def __init__(
        self, gaps: Floats, classes: Integers, steps: int, class_rates: Floats | None, tick: Callable[[], object]
    ) -> None:
        self._class_rates = class_rates
        self._tick = tick
        kept = classes != CLOSED
        marks = int(classes.max()) + 1
        places = np.rint(steps * np.log2(np.maximum(gaps[kept], 1e-10))).astype(np.int64)
        stretch = gaps[kept].sum() / np.exp2(places / steps).sum()
        self._grid = (float(stretch * 2 ** (places.min() / steps)), steps)
        keys, codes, counts = np.unique((places - places.min()) * marks + classes[kept], False, True, True)
        self._pairs = np.column_stack([*np.divmod(keys, marks), counts])
        self._codes = np.full(len(gaps), -1, np.int32)
        self._codes[kept] = codes
        self.size = int(kept.sum())

    def _passes(self, matrices: Floats, start: Floats) -> tuple[float, Floats, Floats]:
        self._tick()
        slopes = np.zeros(matrices.shape)
        entering = np.zeros(len(start))
        return evaluate(matrices, start, self._grid, self._pairs, self._codes, slopes, entering), slopes, entering

    def by_expectation(self, rates: Floats, steps: int) -> Point:
        """EM: each rate becomes its expected count over the expected time in its phase."""
        width = rates.shape[1]
        start = np.full(width, 1 / width)
        value = -math.inf
        for _ in range(steps):
            value, slopes, _ = self._passes(balanced(rates), start)
            if not (math.isfinite(value) and np.isfinite(slopes).all()):
                return Point(-math.inf, rates)
            counts = rates * slopes
            rates = counts / (slopes[0].diagonal()[:, None] + _FLOOR)
            start = counts[1:].sum(axis=(0, 1)) / self.size
            rates = np.where(np.eye(width) * (np.arange(len(rates)) == 0)[:, None, None], 0, rates + _FLOOR)
        return Point(value, rates)

    def _with_slopes(self, rates: Floats) -> tuple[float, Floats, Floats]:
        """The value, its derivatives by the rates, and the time spent in each phase."""
        matrices = balanced(rates)
        width = rates.shape[1]
        inverse = np.linalg.inv(1 / width - balanced(rates.sum(axis=0)[None])[0])
        phases = np.maximum(inverse.mean(axis=0), _FLOOR)
        flows = phases @ rates[1:]
        class_rates = flows.sum(axis=1)
        start = flows.sum(axis=0) / flows.sum()
        value, slopes, entering = self._passes(matrices, start)
        times = slopes[0].diagonal().copy()
        by_flow = np.tile((entering - entering @ start) / flows.sum(), (len(flows), 1))
        if self._class_rates is not None:
            misses = np.log(class_rates / self._class_rates)
            misses -= np.clip(misses, -_FREE_MISS, _FREE_MISS)
            value -= _PENALTY * float(misses @ misses)
            by_flow -= (2 * _PENALTY * misses / class_rates)[:, None]
        potential = inverse @ np.einsum("kij,kj->i", rates[1:], by_flow)
        slopes += phases[:, None] * (potential - potential[:, None]) - times[:, None]
        slopes[1:] += phases[:, None] * by_flow[:, None]
        return value, slopes, times

    def by_gradient(self, rates: Floats, steps: int, gain: float) -> Point:
        """L-BFGS on the roots of the expected counts, in which the curvature is nearly the same in every direction."""
        free = np.ones(rates.shape, bool)
        np.fill_diagonal(free[0], False)
        first, _, times = self._with_slopes(rates)
        if not math.isfinite(first):
            return Point(-math.inf, rates)
        scales = np.broadcast_to(4 * np.maximum(times, 1e-6)[:, None], rates.shape)[free]

        def rates_at(roots: Floats) -> Floats:
            trial = np.zeros(rates.shape)
            trial[free] = roots * roots / scales + _FLOOR
            return trial

        def loss(roots: Floats) -> tuple[float, Floats]:
            value, slopes, _ = self._with_slopes(rates_at(roots))
            if not (math.isfinite(value) and np.isfinite(slopes).all()):
                return 1e10, np.zeros(len(roots))
            return first - value, -2 * slopes[free] * roots / scales

        settings = {"maxiter": steps, "maxfun": 2 * steps, "maxcor": 20, "ftol": 0, "gtol": math.sqrt(gain)}
        found = minimize(loss, np.sqrt(rates[free] * scales + 1e-4), jac=True, method="L-BFGS-B", options=settings)
        return Point(first - float(found.fun), rates_at(found.x)) if found.fun < 0 else Point(first, rates)
