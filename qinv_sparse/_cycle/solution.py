"""The stationary distribution, held as the flow into stock S: a sweep from it gives anything else."""

from functools import cached_property

import numpy as np

from .._core.machine import require_memory
from .._core.typing import Floats
from .._model.layout import Layout
from .._model.measures import Tallied, Tallies
from .._qbd.distribution import LevelLaw
from .._qbd.tails import ScalarTail
from .lanes import LANES
from .sweeper import Sweeper, by_level, level_inverses, one_level, with_geometric_tail
from .tables import Tables


class CycleDistribution(Tallied):
    flow: Floats
    """Set once the iteration has ended, so that trial solutions hold no large array."""

    def __init__(self, layout: Layout, sweeper: Sweeper, total: Floats, decay: float, budget: int) -> None:
        """From the tallying sweep that `sweeper` has just run."""
        self._layout, self._levels, self._decay, self._budget = layout, sweeper.levels, decay, budget
        by_stock = sweeper.by_stock
        self.mass = float(by_stock[-1].sum())
        """The mean length of a cycle, as the flow sums to 1."""
        lanes = total.reshape(-1, layout.slab, LANES)
        masses = (np.ones(layout.slab) @ lanes).reshape(2, -1).T.ravel()
        queues = (lanes @ np.ones(LANES)).sum(axis=0)
        masses /= masses.sum()
        self.law = LevelLaw(masses[:-1], (1 - decay) * masses[-1:], ScalarTail(decay))
        self.tallies = Tallies(queues / queues.sum(), by_stock[-1] / self.mass, by_stock[:-1] / self.mass)

    def _summed(self, wanted: range) -> Floats:
        """The sum of the wanted levels' vectors, from one more sweep."""
        layout, top = self._layout, self._layout.max_level
        needed = 8.0 * layout.slab * (top + 1 + self._levels)
        require_memory("A vector over all phases", needed, self._budget, "Solve with a higher memory_limit.")
        tables = Tables(layout)
        sweeper = Sweeper(tables, level_inverses(tables), self._levels, self._decay)
        vector = np.zeros((layout.slab // layout.width, top + 1, layout.width))
        for step in sweeper.steps(self.flow, top):
            for level in wanted:
                stock = top - step // 2 + level // 2
                if level % 2 == step % 2 and 0 <= stock <= top:
                    vector[:, stock] += one_level(sweeper.p, self._levels, level).reshape(-1, layout.width)
        vector /= self.mass
        return vector.ravel()

    def flow_by_level(self, levels: int) -> Floats:
        """The flow as [n1, slab], with the tail spread out or more of it lumped, to give `levels` rows."""
        flow, held = self.flow, max(levels, self._levels)
        if held > self._levels:
            tail = one_level(flow, self._levels, self._levels - 1)
            flow = with_geometric_tail(flow, self._levels, tail, self._decay, held)
        return np.add.reduceat(by_level(flow, held).reshape(held, -1), np.arange(levels))

    def level(self, number: int) -> Floats:
        held = min(number, self._levels - 1)
        vector = self._summed(range(held, held + 1))
        if held == self._levels - 1:
            vector *= (1 - self._decay) * self._decay ** (number - held)
        return vector

    @cached_property
    def phase_marginal(self) -> Floats:
        return self._summed(range(self._levels))
