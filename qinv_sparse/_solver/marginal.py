"""The distribution of one count: a queue's length, or the stock."""

import math
import warnings
from typing import Any

import numpy as np

from .._core.arguments import numbers, probabilities, shaped_like
from .._core.errors import AccuracyWarning, ModelError
from .._core.fields import integer
from .._core.typing import Floats, Integers
from .._qbd.distribution import GeometricLaw, LevelLaw
from .._qbd.tails import ScalarTail

MAX_MOMENT = 20  # a higher one of a long queue overflows
_WALKED_LEVELS = 100_000  # up to it, one walk through all levels is quicker than a power for each
_FARTHEST = 2.0**62  # keeps a level within 64 bits


class Marginal:
    """A distribution on 0, 1, 2, ... Each method takes a number or an array."""

    def __init__(self, law: LevelLaw) -> None:
        self._law = law

    @classmethod
    def _finite(cls, masses: Floats) -> "Marginal":
        return cls(GeometricLaw(masses, np.zeros(1), ScalarTail(0.0)))

    @property
    def mean(self) -> float:
        return self._law.moment(1)

    def moment(self, k: int) -> float:
        """E[Xᵏ]. Beyond the second, an AccuracyWarning says if fewer than five digits are sure."""
        order = integer("k", k, 0, MAX_MOMENT)
        value = self._law.moment(order)
        doubt = self._law.moment_doubt(order)
        if doubt > 1e-5 * max(value, 1e-3):
            message = f"The moment of order {order} may be off by {doubt:.1e}, as it hinges on the far tail."
            warnings.warn(f"{message} Tighten tol, or use another backend.", AccuracyWarning, stacklevel=2)
        return value

    def _evaluate(self, n: Any, *, above: bool) -> Any:
        counts = numbers("n", n)
        if (counts < 0).any() or (counts != np.floor(counts)).any():
            raise ModelError("n must be a whole number, 0 or more.")
        levels = np.minimum(counts.ravel(), _FARTHEST).astype(np.int64) + above
        law = self._law
        if len(levels) > 1 and levels.max() < max(_WALKED_LEVELS, 20 * len(levels)):
            values = (law.survival if above else law.pmf)(int(levels.max()) + 1)[levels]
        else:
            values = np.array([(law.at_least if above else law.mass)(int(level)) for level in levels])
        return shaped_like(counts, np.clip(values, 0, 1))

    def pmf(self, n: Any) -> Any:
        """P(X = n)."""
        return self._evaluate(n, above=False)

    def tail(self, n: Any) -> Any:
        """P(X > n), summed directly, so that it does not vanish in rounding."""
        return self._evaluate(n, above=True)

    def cdf(self, n: Any) -> Any:
        """P(X ≤ n)."""
        return 1 - self.tail(n)

    def quantile(self, p: Any) -> Any:
        """The least n with P(X ≤ n) ≥ p."""
        wanted = probabilities("p", p)
        return shaped_like(wanted, np.array([self._least_with_tail(1 - x) for x in wanted.ravel()], np.int64))

    def _least_with_tail(self, tail: float) -> int:
        low, high = -1, math.inf
        while high - low > 1:
            trial = 2 * low + 2 if high == math.inf else (low + int(high)) // 2
            low, high = (low, trial) if self._law.at_least(trial + 1) <= tail else (trial, high)
        return low + 1

    def __repr__(self) -> str:
        return f"<distribution with mean {self.mean:.6g}>"


class ListedDistribution:
    """A distribution on some whole numbers, with the methods of a `Marginal`."""

    def __init__(self, values: Integers, masses: Floats) -> None:
        self._values, self._masses = values, masses
        self._above = np.append(masses[::-1].cumsum()[::-1], 0.0)

    @property
    def mean(self) -> float:
        return self.moment(1)

    def moment(self, k: int) -> float:
        return float(self._masses @ self._values.astype(float) ** integer("k", k, 0, MAX_MOMENT))

    def pmf(self, n: Any) -> Any:
        wanted = numbers("n", n)
        places = np.minimum(np.searchsorted(self._values, wanted), len(self._values) - 1)
        return shaped_like(wanted, self._masses[places] * (self._values[places] == wanted))

    def tail(self, n: Any) -> Any:
        wanted = numbers("n", n)
        return shaped_like(wanted, np.minimum(self._above[np.searchsorted(self._values, wanted, side="right")], 1))

    def cdf(self, n: Any) -> Any:
        return 1 - self.tail(n)

    def quantile(self, p: Any) -> Any:
        wanted = probabilities("p", p)
        return shaped_like(wanted, self._values[np.searchsorted(-self._above[1:], wanted - 1)])

    def __repr__(self) -> str:
        return f"<distribution with mean {self.mean:.6g}>"
