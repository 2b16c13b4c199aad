"""The law of the level, from its first two probabilities and its values at the nodes."""

import numpy as np

from ..._core.typing import Complexes, Floats
from ..._qbd.distribution import LevelLaw, polynomial_sum
from ..._qbd.nodes import Nodes, packed, unpacked

_WALKED_LEVELS = 2000  # beyond it, powers of a matrix cost less than a step for each level
_UNSEEN = 100  # the iteration leaves errors too, which were up to this much larger on varied models


class NodeLaw(LevelLaw):
    def __init__(
        self, nodes: Nodes, idle: float, busy: float, values: Complexes, rounding: float, overflow: float
    ) -> None:
        """Hold the law.

        `rounding` is the values' relative error, and `overflow` the size of the terms that they miss.
        """
        self._rounding, self._overflow = rounding, overflow
        self._nodes, self._idle, self._busy, self._values = nodes, idle, busy, values
        self.held = nodes.lanes + 2
        self._sums = nodes.binomial_sums(values, 2)

    def survival(self, count: int) -> Floats:
        later = self._nodes.terms(self._values, max(0, count - 2))
        # Rounding can leave terms far below the tolerance out of order.
        return np.minimum.accumulate(np.maximum(np.concatenate([[1.0, self._busy][:count], later]), 0))

    def pmf(self, count: int) -> Floats:
        survival = self.survival(count + 1)
        masses = survival[:-1] - survival[1:]
        masses[:1] = self._idle
        return masses

    def at_least(self, level: int) -> float:
        if level < 2:
            return self._busy if level else self._idle + self._busy
        if level < _WALKED_LEVELS:
            return max(0.0, float(self._nodes.terms(self._values, level - 1)[-1]))
        return max(0.0, float(packed(self._values) @ self._nodes.term_weights(level)))

    def mass(self, level: int) -> float:
        return max(0.0, self.at_least(level) - self.at_least(level + 1)) if level else self._idle

    def moment(self, order: int, less: int = 0) -> float:
        """Summed by parts, as Σ u(n)·((n − less)ᵏ − (n − less − 1)ᵏ)."""
        if not order:
            return 1.0
        sums = self._sums[:order] if order <= len(self._sums) else self._nodes.binomial_sums(self._values, order)
        return (1 - less) * self._busy + max(0.0, float(polynomial_sum(_steps(order, less), sums)))

    def moment_doubt(self, order: int) -> float:
        """A high moment is a high derivative at z = 1, which amplifies the values' errors."""
        if order < 3:
            return 0.0
        nodes = self._nodes
        weights = polynomial_sum(_steps(order, 0), nodes.binomial_sums(unpacked(np.eye(nodes.lanes)), order))
        errors = self._rounding * np.abs(self._values) + self._overflow * nodes.scale
        return _UNSEEN * float(np.linalg.norm(np.abs(unpacked(np.array(weights))) * errors))


def _steps(order: int, less: int) -> list[int]:
    return [(j + 2 - less) ** order - (j + 1 - less) ** order for j in range(order)]
