"""A distribution over groups of J levels, seen level by level."""

from functools import cached_property

import numpy as np

from .._core.typing import Floats
from .distribution import Distribution, Geometric, LevelLaw, polynomial_sum


class _Law(LevelLaw):
    def __init__(self, groups: Geometric, jump: int) -> None:
        self._groups = groups
        self._jump = jump
        self.held = groups.law.held * jump

    def _by_level(self, vector: Floats) -> Floats:
        return vector.reshape(self._jump, -1).sum(axis=1)

    def pmf(self, count: int) -> Floats:
        levels = self._groups.levels
        masses = np.zeros((-(-count // self._jump), self._jump))
        vector = levels[0]
        for group, row in enumerate(masses):
            vector = levels[group] if group < len(levels) else self._groups.law.tail.walk(vector, np.empty(1))
            if group >= len(levels) and not vector.sum() > 1e-300:
                break
            row[:] = self._by_level(vector)
        return masses.ravel()[:count]

    def survival(self, count: int) -> Floats:
        return self.pmf(count)[::-1].cumsum()[::-1] + self.at_least(count)

    def mass(self, level: int) -> float:
        return float(self._by_level(self._groups.level(level // self._jump))[level % self._jump])

    def at_least(self, level: int) -> float:
        group, offset = divmod(level, self._jump)
        return float(self._by_level(self._groups.level(group))[offset:].sum()) + self._groups.law.at_least(group + 1)

    def moment(self, order: int, less: int = 0) -> float:
        law = self._groups.law
        first = (len(self._groups.levels) - 1) * self._jump
        total = float(self.pmf(first) @ np.maximum(np.arange(first, dtype=float) - less, 0) ** order)
        sums = [law.beyond]
        for _ in range(order):
            sums.append(law.tail.summed(law.tail.power(sums[-1], 1)))
        for offset, masses in enumerate(np.array(list(map(self._by_level, sums))).T.tolist()):
            powers = [(first + offset + j * self._jump - less) ** order for j in range(order + 1)]
            total += polynomial_sum(powers, masses)
        return total


class Ungrouped(Distribution):
    def __init__(self, groups: Geometric, jump: int) -> None:
        self._groups = groups
        self._jump = jump
        self.law = _Law(groups, jump)

    def level(self, number: int) -> Floats:
        return self._groups.level(number // self._jump).reshape(self._jump, -1)[number % self._jump]

    @cached_property
    def phase_marginal(self) -> Floats:
        return self._groups.phase_marginal.reshape(self._jump, -1).sum(axis=0)
