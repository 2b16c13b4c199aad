"""The depletion time: from a delivery until the stock falls to the reorder point."""

from functools import cached_property

import numpy as np

from .._backends.request import Request
from .._core.machine import require_memory
from .._core.typing import Floats, Sparse
from .._cycle.moments import depletion_moments
from .._cycle.solution import CycleDistribution
from .._cycle.tables import Tables
from .._model.model import layout_of
from .._qbd.distribution import distribution_of
from .._solver.solution import ModelSolution
from .depletion_chain import DepletionChain
from .duration import Duration
from .uniformised import MAX_TICKS, TickedCycle, absorption_ticks, too_many_ticks

_BYTES_PER_ENTRY = 64
_LEVEL_STEP = 16


def _depth(solution: ModelSolution, tol: float) -> int:
    """Enough levels that a cycle all but never reaches the last, or cannot empty the queue from there."""
    layout, law = layout_of(solution.model), distribution_of(solution).law
    entering = (layout.lead_time_rate + layout.matrices[1].sum(axis=1).max()) * solution.inventory.mean_cycle_time
    levels = _LEVEL_STEP
    while levels <= layout.max_level - layout.reorder_point and entering * law.at_least(levels - 2) > tol / 10:
        levels += _LEVEL_STEP
    return levels


def _delivery_flow(solution: ModelSolution, levels: int) -> Floats:
    """The law of (n1, the other queues and z) just after a delivery. The last row holds every longer queue."""
    distribution, layout = distribution_of(solution), layout_of(solution.model)
    if isinstance(distribution, CycleDistribution):
        flow = distribution.flow_by_level(levels)
    else:
        vectors = [distribution.level(number) for number in range(levels - 1)]
        vectors.append(np.maximum(distribution.phase_marginal - sum(vectors), 0))
        by_stock = np.reshape(vectors, (levels, -1, layout.max_level + 1, layout.width))
        flow = by_stock[:, :, : layout.reorder_point + 1].sum(axis=2).reshape(levels, -1)
    flow /= flow.sum()
    return flow


class Depletion(Duration):
    def __init__(self, solution: ModelSolution, request: Request) -> None:
        self._solution, self._layout = solution, layout_of(solution.model)
        self._tol, self._budget, self._progress = request.tol, request.memory_limit, request.progress
        self._levels = _depth(solution, request.tol)
        self._moments = self._find_moments(2)

    def _find_moments(self, order: int) -> list[float]:
        self._progress(f"cycle time: moments to order {order}")
        found = distribution_of(self._solution)
        if not isinstance(found, CycleDistribution):
            return self._moments_of_chain(order)
        needed = 2.0 * found.flow.nbytes * (order + 2)
        require_memory(f"The cycle's moment of order {order}", needed, self._budget, "Raise memory_limit.")
        return depletion_moments(Tables(self._layout), found.records, found.flow, order, self._tol)

    def _moments_of_chain(self, order: int) -> list[float]:
        """The chain is triangular but for the arrival phases, so its factors are about as sparse as it is."""
        from .._qbd.stationary import factor

        vector, generator = self.chain("Raise memory_limit.")
        factors, moments = factor(-generator[:-1, :-1], "NATURAL"), [1.0]
        for k in range(1, order + 1):
            vector = k * factors.solve(vector, "T")
            moments.append(float(vector.sum()))
        return moments

    def _moment(self, order: int) -> float:
        moments = self._moments
        if order >= len(moments):
            moments = self._moments = self._find_moments(order)
        return moments[order]

    def chain(self, remedy: str = "Its moments are available without it.") -> tuple[Floats, Sparse]:
        """The start vector, and the generator with one more state for the end."""
        chain = DepletionChain(self._layout, self._levels)
        what = f"The cycle's chain of {chain.states:,.0f} states"
        require_memory(what, _BYTES_PER_ENTRY * chain.entries, self._budget, remedy)
        return chain.start(_delivery_flow(self._solution, self._levels)), chain.generator()

    @cached_property
    def ticked(self) -> TickedCycle:
        pace = DepletionChain(self._layout, self._levels).fastest_rate
        if pace * (self.mean + 8 * self.std) > MAX_TICKS:
            raise too_many_ticks()
        start, generator = self.chain()
        pace = float(-generator.diagonal().min())
        return TickedCycle(absorption_ticks(start, generator, pace, self._progress), pace, self._layout.lead_time_rate)

    def _at(self, time: float) -> tuple[float, float, float]:
        return self.ticked.depletion_at(time)
