"""The depletion time: from a delivery until the stock falls to the reorder point."""

import math
from functools import cached_property

import numpy as np

from .._backends.problem import Problem
from .._core.errors import ResourceError
from .._core.jit import aligned_zeros
from .._core.machine import require_memory
from .._core.typing import Floats, Sparse
from .._cycle.solution import CycleDistribution
from .._cycle.sweeper import LEVELS_PER_CHUNK, Sweeper, by_level, level_inverses
from .._cycle.tables import MAX_WIDTH, Tables
from .._solver.solution import ModelSolution
from .depletion_chain import DepletionChain
from .duration import Duration
from .uniformised import MAX_TICKS, TickedCycle, absorption_ticks, too_many_ticks

_BYTES_PER_ENTRY = 64


def _depth(solution: ModelSolution, tol: float) -> int:
    """Enough levels that a cycle all but never reaches the last, or cannot empty the queue from there."""
    layout, law = solution.model._layout, solution._distribution.law
    entering = (layout.lead_time_rate + layout.matrices[1].sum(axis=1).max()) * solution.inventory.mean_cycle_time
    levels = LEVELS_PER_CHUNK
    while levels <= layout.max_level - layout.reorder_point and entering * law.at_least(levels - 2) > tol / 10:
        levels += LEVELS_PER_CHUNK
    return levels


def _delivery_flow(solution: ModelSolution, levels: int) -> Floats:
    """The law of (n1, the other queues and z) just after a delivery. The last row holds every longer queue."""
    distribution, layout = solution._distribution, solution.model._layout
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
    def __init__(self, solution: ModelSolution, problem: Problem) -> None:
        self._layout = layout = solution.model._layout
        if layout.width > MAX_WIDTH:
            raise ResourceError(f"The cycle time takes at most {MAX_WIDTH} arrival phases; use simulate for its mean.")
        self._budget, self._progress = problem.memory_limit, problem.progress
        self._levels = _depth(solution, problem.tol)
        self._require_sweeps_fit(2)
        self._flow = _delivery_flow(solution, self._levels)
        self._moments = self._sweep_moments(2)

    def _require_sweeps_fit(self, order: int) -> None:
        needed = 8.0 * self._levels * self._layout.slab * (2 * order + 2)
        require_memory(f"The cycle's moment of order {order}", needed, self._budget, "Raise memory_limit.")

    def _sweep_moments(self, order: int) -> list[float]:
        """E[Tᵏ] = k!·β·(−T)⁻ᵏ·1. Sweep k runs in step with sweep k − 1, whose wavefront is its source."""
        self._require_sweeps_fit(order)
        self._progress(f"cycle time: moments to order {order}")
        layout, floor = self._layout, self._layout.reorder_point + 1
        tables = Tables(layout)
        inverses = level_inverses(tables)
        source, source_floor = aligned_zeros(self._flow.size), layout.max_level
        view = by_level(source, self._levels)
        view[:] = self._flow.reshape(view.shape)
        totals, runs = aligned_zeros(order, source.size), []
        for total in totals:
            sweeper = Sweeper(tables, inverses, self._levels, 1.0, floor=floor)
            runs.append(sweeper.steps(source, source_floor, total))
            source, source_floor = sweeper.p, floor
        for _ in zip(*runs, strict=True):
            pass
        return [1.0] + [math.factorial(k) * float(total.sum()) for k, total in enumerate(totals, 1)]

    def _moment(self, order: int) -> float:
        moments = self._moments
        if order >= len(moments):
            moments = self._moments = self._sweep_moments(order)
        return moments[order]

    def chain(self) -> tuple[Floats, Sparse]:
        """The start vector, and the generator with one more state for the end."""
        chain = DepletionChain(self._layout, self._levels)
        what = f"The cycle's chain of {chain.states:,.0f} states"
        require_memory(what, _BYTES_PER_ENTRY * chain.entries, self._budget, "Its moments are available without it.")
        return chain.start(self._flow), chain.generator()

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
