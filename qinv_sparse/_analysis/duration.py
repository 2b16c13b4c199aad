"""The law of a length of time."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._core.arguments import numbers, probabilities, shaped_like
from .._core.errors import ModelError
from .._core.fields import integer
from .._solver.marginal import MAX_MOMENT


class Duration(ABC):
    """`cdf`, `pdf` and `quantile` each take a number or an array."""

    @abstractmethod
    def _moment(self, order: int) -> float: ...

    @abstractmethod
    def _at(self, time: float) -> tuple[float, float, float]:
        """P(T ≤ time), P(T > time) and the density."""

    def moment(self, k: int) -> float:
        """E[Tᵏ]."""
        return self._moment(integer("k", k, 0, MAX_MOMENT))

    @property
    def mean(self) -> float:
        return self._moment(1)

    @property
    def std(self) -> float:
        return math.sqrt(self._moment(2) - self.mean**2)

    def _evaluate(self, t: Any, which: int, most: float) -> Any:
        times = numbers("t", t)
        if (times < 0).any():
            raise ModelError(f"t is {times.min():g}; a time must be 0 or more.")
        return shaped_like(times, np.clip([self._at(float(time))[which] for time in times.flat], 0, most))

    def cdf(self, t: Any) -> Any:
        return self._evaluate(t, 0, 1.0)

    def pdf(self, t: Any) -> Any:
        return self._evaluate(t, 2, math.inf)

    def quantile(self, p: Any) -> Any:
        wanted = probabilities("p", p)
        return shaped_like(wanted, [self._quantile(float(share)) for share in wanted.flat])

    def _quantile(self, share: float) -> float:
        from scipy.optimize import brentq

        def excess(time: float) -> float:
            below, above, _ = self._at(time)
            return below - share if share < 0.5 else 1 - share - above

        high = self.mean
        while excess(high) < 0:
            high *= 2
        return float(brentq(excess, 0, high, xtol=1e-15 * self.mean, rtol=1e-13, maxiter=500))


class Exponential(Duration):
    def __init__(self, rate: float) -> None:
        self._rate = rate

    def _moment(self, order: int) -> float:
        return math.prod(k / self._rate for k in range(1, order + 1)) * 1.0

    def _at(self, time: float) -> tuple[float, float, float]:
        left = math.exp(-self._rate * time)
        return -math.expm1(-self._rate * time), left, self._rate * left
