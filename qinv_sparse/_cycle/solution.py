"""The stationary distribution, held as the flow into stock S: a sweep from it gives anything else."""

from functools import cached_property

import numpy as np

from .._core.machine import require_memory
from .._core.typing import EPSILON, Floats
from .._model.measures import Tallied, Tallies
from .law import NodeLaw
from .records import Records
from .sweeper import Sweeper, whole_queue
from .tables import Tables


class CycleDistribution(Tallied):
    flow: Floats
    """Set once the iteration has ended, so that trial solutions hold no large array."""

    def __init__(self, tables: Tables, records: Records, sweeper: Sweeper, budget: int) -> None:
        """From the tallying sweep that `sweeper` has just run."""
        self._layout, self.records, self._budget = tables.layout, records, budget
        layout, width = tables.layout, tables.width
        by_stock = np.maximum(sweeper.by_stock, 0)
        self.mass = float(by_stock.sum())
        """The mean length of a cycle, as the flow sums to 1."""
        by_availability = sweeper.sums / self.mass
        sums, by_regime = by_availability.sum(axis=0), np.maximum(sweeper.by_regime, 0)
        by_regime /= self.mass
        busy, idle = sums[: 2 * width].reshape(2, width).sum(axis=1).tolist()
        self.overflow = sweeper.overflow / self.mass
        self.net_overflow = float(np.abs((records.values(sums) @ records.nodes.overflow).real).sum())
        """The same for the levels' own probabilities, in which the queues and the stock are summed out."""
        arrivals = float(sums[: 2 * width].reshape(2, width).sum(axis=0) @ tables.class1_rates) * self.mass
        self.piled_steps = 1 + min(arrivals, 1 / (1 - records.nodes.decay))
        """For how many steps of a sweep the rounding at a node near z = 1 piles up."""
        errors, values = (EPSILON * self.piled_steps, self.overflow), records.values(sums).sum(axis=0)
        self.law = NodeLaw(records.nodes, max(idle, 0.0), max(busy, 0.0), values, *errors)
        by_class, rest = [np.maximum(by_availability[::-1, :width].sum(axis=1), 0).tolist()], by_regime
        for k, size in enumerate(layout.queue_shape, 1):
            rest = rest.reshape(len(rest), size, -1)
            present, allowed = rest[:, 1:].sum(axis=(1, 2)), tables.serving[k] > 0
            by_class.append([present @ allowed, present @ ~allowed])
            rest = rest.sum(axis=1)
        self.tallies = Tallies(by_regime.sum(axis=0), by_stock / self.mass, *np.array(by_class).T)

    def _vector(self, weights: Floats) -> Floats:
        """A weighted sum of the records' entries, at every phase, from one more sweep."""
        layout = self._layout
        needed = 8.0 * (layout.slab * (layout.max_level + 1) + self.flow.size)
        require_memory("A vector over all phases", needed, self._budget, "Solve with a higher memory_limit.")
        tables, matrix = Tables(layout), self.records.by_phase(weights / self.mass)
        sweeper = Sweeper(tables, whole_queue(tables, self.records.nodes))
        vector = np.empty((layout.slab // layout.width, layout.max_level + 1, layout.width))
        for stock in sweeper.stock_levels(self.flow, layout.max_level):
            vector[:, stock] = sweeper.p.reshape(-1, sweeper.record) @ matrix
        return np.maximum(vector, 0, out=vector).ravel()

    def flow_by_level(self, levels: int) -> Floats:
        """The flow as [n1, slab], where the last row holds every longer queue."""
        records = self.records
        weights = np.zeros((records.places.shape[1], levels + 1))
        weights[:, 0], weights[:, 1] = records.survival_weights(0), records.survival_weights(1)
        weights[3:, 2:-1] = records.nodes.first_terms_weights(levels - 2)
        entries = self.flow.reshape(-1, records.size)[:, records.places].reshape(self._layout.slab, -1)
        return np.maximum((weights[:, :-1] - weights[:, 1:]).T @ entries.T, 0)

    def level(self, number: int) -> Floats:
        return self._vector(self.records.survival_weights(number) - self.records.survival_weights(number + 1))

    @cached_property
    def phase_marginal(self) -> Floats:
        return self._vector(self.records.survival_weights(0))
