"""The stationary distribution, held as the flow into stock S: a sweep from it gives anything else."""

import math

import numpy as np

from ..._core.cached import cached_property
from ..._core.machine import require_memory
from ..._core.typing import EPSILON, Floats
from ..._model.measures import Tallied
from ..._model.model import Model
from .law import NodeLaw
from .records import Records
from .tables import Tables
from .threads import Wavefront, whole_queue
from .totals import kernel_tallies


class CycleDistribution(Tallied):
    flow: Floats
    """Set once the iteration has ended, so that trial solutions hold no large array."""

    def __init__(self, tables: Tables, records: Records, wavefront: Wavefront, budget: int) -> None:
        """Read the distribution from the tallying sweep that `wavefront` has just run."""
        self.layout, self.records, self._budget = tables.layout, records, budget
        width = tables.width
        by_stock = np.maximum(wavefront.by_stock, 0)
        self.mass = float(by_stock.sum())
        """The mean length of a cycle, as the flow sums to 1."""
        by_availability = wavefront.sums / self.mass
        sums = by_availability.sum(axis=0)
        by_regime = np.maximum(wavefront.by_regime, 0)
        by_regime /= self.mass
        self.clipped = -sum(float(np.minimum(own, 0).sum()) for own in (wavefront.by_stock, wavefront.by_regime))
        self.clipped /= self.mass
        busy, idle = sums[: 2 * width].reshape(2, width).sum(axis=1).tolist()
        self.overflow = wavefront.overflow / self.mass
        self.net_overflow = float(np.abs((records.values(sums) @ records.nodes.overflow).real).sum())
        """The same for the levels' own probabilities, in which the queues and the stock are summed out."""
        arrivals = float(sums[: 2 * width].reshape(2, width).sum(axis=0) @ tables.class1_rates) * self.mass
        self.piled_steps = 1 + min(arrivals, 1 / (1 - records.nodes.decay))
        """For how many steps of a sweep the rounding at a node near z = 1 piles up."""
        errors = (EPSILON * self.piled_steps, self.overflow)
        values = records.values(sums).sum(axis=0)
        self.law = NodeLaw(records.nodes, max(idle, 0.0), max(busy, 0.0), values, *errors)
        serving, stalled = np.maximum(by_availability[::-1, :width].sum(axis=1), 0).tolist()
        self.tallies = kernel_tallies(tables, self.law, (serving, stalled), by_regime, by_stock / self.mass)

    def _vectors(self, weights: list[Floats]) -> Floats:
        """Weighted sums of the records' entries, at every phase, from one more sweep."""
        layout = self.layout
        count = len(weights)
        needed = 8.0 * (count * layout.slab * (layout.max_level + 2) + self.flow.size)
        require_memory("A vector over all phases", needed, self._budget, "Solve with a higher memory_limit.")
        tables = Tables(layout)
        matrix = np.hstack([self.records.by_phase(each / self.mass) for each in weights])
        wavefront = Wavefront(tables, whole_queue(tables, self.records.nodes))
        vectors = np.empty((count, layout.slab // layout.width, layout.max_level + 1, layout.width))
        for stock in wavefront.stock_levels(self.flow, layout.max_level):
            sums = wavefront.p.reshape(-1, wavefront.record) @ matrix
            vectors[:, :, stock] = sums.reshape(-1, count, layout.width).transpose(1, 0, 2)
        return layout.without_copies(np.maximum(vectors, 0, out=vectors)).reshape(count, -1)

    def folded(self, count: int) -> Floats:
        records = self.records
        weights = np.zeros((records.places.shape[1], max(count, 2) + 1))
        weights[:, 0], weights[:, 1] = records.survival_weights(0), records.survival_weights(1)
        weights[3:, 2:-1] = records.nodes.first_terms_weights(max(count - 2, 0))
        weights[:, count] = 0
        return self._vectors(list((weights[:, :count] - weights[:, 1 : count + 1]).T))

    def level(self, number: int) -> Floats:
        return self._vectors([self.records.survival_weights(number) - self.records.survival_weights(number + 1)])[0]

    @cached_property
    def phase_marginal(self) -> Floats:
        return self._vectors([self.records.survival_weights(0)])[0]


_OVERFLOW_EFFECT = 100
"""The measures' error for each unit of relative overflow. Over varied models its median is 0.05, and its worst 20."""


def overflow_error(model: Model, solution: CycleDistribution) -> float:
    """The error that comes from holding the queue at so few nodes.

    The overflow is set against the least mass that a measure can hinge on: that of the waiting customers, or
    that which would account for the second moment if it all lay in the slowest mode. A single level's
    probability can be off by the net overflow, and is held to the contract's floor.
    """
    law, rates = solution.law, model.arrivals.rates
    waiting = law.at_least(2)
    slowest = 30 * max(law.moment(2), 1e-3) * (1 - solution.records.nodes.decay) ** 2
    noise = 4 * EPSILON * math.sqrt(waiting * law.moment(1, less=1) * solution.piled_steps)
    least_mass = min(max(waiting, 1e-3 * rates[0] / sum(rates)), slowest)
    in_measures = _OVERFLOW_EFFECT * max(0.0, solution.overflow - noise) / least_mass
    return max(in_measures, max(0.0, solution.net_overflow - noise) / 1e-3)


def tail_rounding(decay: float) -> float:
    return 32 * EPSILON / (1 - decay)


def moment_rounding(solution: CycleDistribution) -> float:
    """The second moment is a derivative at z = 1. That shows where the tail is long, but all but never reached."""
    law = solution.law
    noise = 2 * EPSILON * law.at_least(2) * solution.piled_steps
    return noise / (1 - solution.records.nodes.decay) / max(law.moment(2), 1e-3)
