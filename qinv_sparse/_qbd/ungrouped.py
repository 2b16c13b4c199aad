"""A distribution over groups of J levels, seen level by level."""

import numpy as np

from .._core.cached import cached_property
from .._core.typing import Floats
from .distribution import Distribution, LevelLaw, WithTail, polynomial_sum


class _Law(LevelLaw):
    def __init__(self, groups: WithTail, jump: int) -> None:
        self._groups = groups
        self._jump = jump
        self._phases = len(groups.levels[-1]) // jump
        self.held = groups.law.held * jump

    def _by_level(self, vector: Floats) -> Floats:
        return vector.reshape(self._jump, -1).sum(axis=1)

    def pmf(self, count: int) -> Floats:
        masses = [self._by_level(vector) for vector in self._groups.levels[:-1]]
        held, runs = len(masses) * self._jump, self._groups.runs()
        while held < count:
            run = next(runs)
            masses.append(run.levels.reshape(-1, self._phases).sum(axis=1))
            held += len(masses[-1])
            if not run.left > 1e-300:
                break
        return np.concatenate([*masses, np.zeros(max(0, count - held))])[:count]

    def survival(self, count: int) -> Floats:
        return self.pmf(count)[::-1].cumsum()[::-1] + self.at_least(count)

    def mass(self, level: int) -> float:
        return float(self._by_level(self._groups.level(level // self._jump))[level % self._jump])

    def at_least(self, level: int) -> float:
        group, offset = divmod(level, self._jump)
        return float(self._by_level(self._groups.level(group))[offset:].sum()) + self._groups.law.at_least(group + 1)

    def moment(self, order: int, less: int = 0) -> float:
        first = (len(self._groups.levels) - 1) * self._jump
        total = float(self.pmf(first) @ np.maximum(np.arange(first, dtype=float) - less, 0) ** order)
        sums = self._groups.binomial_vectors(order)
        for offset, masses in enumerate(np.array(list(map(self._by_level, sums))).T.tolist()):
            powers = [(first + offset + j * self._jump - less) ** order for j in range(order + 1)]
            total += polynomial_sum(powers, masses)
        return total


class Ungrouped(Distribution):
    def __init__(self, groups: WithTail, jump: int) -> None:
        self._groups = groups
        self._jump = jump
        self.law = _Law(groups, jump)

    def level(self, number: int) -> Floats:
        return self._groups.level(number // self._jump).reshape(self._jump, -1)[number % self._jump]

    @cached_property
    def phase_marginal(self) -> Floats:
        return self._groups.phase_marginal.reshape(self._jump, -1).sum(axis=0)
