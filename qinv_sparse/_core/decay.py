"""The search for a decay rate η, shared by the sweep and the sparse-matrix formulations."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from .errors import ConvergenceError
from .typing import EPSILON

_MAX_TRIALS = 150  # enough to bisect down to the last bit twice over


class Decay(NamedTuple):
    rate: float
    error: float
    """An estimate of the absolute error in `rate`."""


class Drift(Protocol):
    """The load and the decay rate of a repeating level. Each kind has its own product with that level."""

    @property
    def load(self) -> float: ...

    def decay(self, tol: float) -> Decay:
        """η, with 1 − η to a relative `tol`. The process must be stable."""


def find_decay(excess: Callable[[float], float], floor: float, guess: float, at_one: float, tol: float) -> Decay:
    """The root in (floor, 1) of `excess`, with η and 1 − η to a relative `tol`.

    `excess` is positive below the root and negative above it (`at_one` at 1), and may be infinite
    where only its sign is known. The secant steps are taken in log(η − floor), in which it is nearly
    linear even when the root lies against a pole at `floor`.
    """
    low, high = floor, 1.0
    points = [(1.0, at_one)]
    steps = [math.inf, math.inf]
    rate = guess
    for _ in range(_MAX_TRIALS):
        value = excess(rate)
        low, high = (rate, high) if value > 0 else (low, rate)
        wanted = max(tol * min(1 - rate, max(rate, 1e-3)), 2 * EPSILON * rate)
        if value == 0 or high - low <= wanted:
            return Decay(rate, high - low if value else EPSILON)
        trial = math.nan
        if math.isfinite(value):
            last_rate, last_value = points[-1]
            points.append((rate, value))
            if value != last_value:
                span = math.log1p((rate - last_rate) / (last_rate - floor))
                trial = rate + (rate - floor) * math.expm1(min(50.0, value * span / (last_value - value)))
                step = abs(trial - rate)
                # A short step proves little unless the slope was measured nearby.
                spread = abs(span) + abs(rate - last_rate) / (1 - rate)
                error = step * min(1.0, 0.01 + 30 * spread)
                if error <= wanted and spread < 0.1 and low <= trial <= high:
                    return Decay(trial, error)
                if step < wanted:
                    trial = rate + math.copysign(wanted / 2, value)
                trial = max(trial, floor + wanted / 2)
        if not low < trial < high or abs(trial - rate) > 0.7 * steps[-2]:
            trial = floor + math.sqrt((low - floor) * (high - floor)) if low > floor else (3 * floor + high) / 4
        if not low < trial < high:
            return Decay(high, high - low)
        steps.append(abs(trial - rate))
        rate = trial
    raise ConvergenceError(f"The tail's decay rate was narrowed only to [{low:.15g}, {high:.15g}].")
