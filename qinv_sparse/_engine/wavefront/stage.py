"""The iteration on the paper's model: GMRES on the flow into stock S, with more nodes if the first prove too few."""

import math

import numpy as np

from ..._core.jit import aligned_empty, summing_kernel
from ..._core.krylov import FixedPoint, Krylov, total_mass
from ..._core.machine import require_memory
from ..._core.typing import EPSILON, Floats
from ..._qbd.distribution import Distribution
from ..._qbd.nodes import MAX_LANES, Nodes, lanes_for
from ..iteration import Stage, iterate
from ..kinds.models import WavefrontModel
from .correction import QueueCorrection
from .cost import basis_steps, cycle_bytes, step_seconds
from .far_level import ModelDrift
from .queue_sweep import QueueSweep
from .solution import CycleDistribution, moment_rounding, overflow_error, tail_rounding

_NOISE = 1e-13  # the relative residual that a sweep's own rounding leaves
_SLOWEST_PLAIN_STEP = 0.25  # any slower, and the coarse correction pays for its making


@summing_kernel
def _relative_norm(change: Floats, vector: Floats) -> float:
    moved = whole = 0.0
    for at in range(vector.size):
        moved += change[at] * change[at]
        whole += vector[at] * vector[at]
    return math.sqrt(moved / whole)


class NodeStage(Stage):
    """The iteration at one set of nodes.

    Its steps are by turns a cycle of GMRES, and one plain step that moves the flow by about its error.

    The residual of `flow` is kept in the first vector of the Krylov basis.
    """

    flow: Floats
    _solver: FixedPoint

    def __init__(self, analysis: WavefrontModel, nodes: Nodes, threads: int, earlier: "NodeStage | None") -> None:
        assert isinstance(analysis.drift, ModelDrift)
        self._analysis, self._drift, self._threads = analysis, analysis.drift, threads
        layout = self._drift.tables.layout
        budget = analysis.request.memory_limit
        self.name = f"{nodes.lanes} nodes"
        steps = basis_steps(layout, nodes.lanes, budget)
        remedy = "Raise memory_limit, or loosen tol."
        require_memory(f"A queue held at {self.name}", cycle_bytes(layout, nodes.lanes, steps), budget, remedy)
        self._queue = QueueSweep(self._drift, nodes, threads)
        self._records = records = self._queue.records
        self._hidden = 1 / (1 - analysis.load) if self._queue.node_emphasis is None else 1.0
        """The error for each unit of a residual that shifts the queue's drift. A single step does not show it."""
        self._seconds = step_seconds(layout, nodes.lanes)
        self._rounding = tail_rounding(nodes.decay)
        self._wanted = max(analysis.request.tol - self._rounding, self._rounding / 4) / 2  # the nodes get the rest
        self.allowed, self._overflow, self._has_improved = self._wanted, math.inf, False
        self._sensitivity = 30 + 3 / (1 - nodes.decay)  # the error for each unit of residual: a guess, until it is seen
        if earlier is None:
            self.flow = records.geometric(self._drift.tail_flow, analysis.load)
            self._last_overflow = math.inf
            self.sweeps = [0]
            corrected = not analysis.scales.forgets_in_a_few_cycles(nodes.decay)
        else:
            self.sweeps = earlier.sweeps
            corrected = bool(earlier._corrector)
            self._last_overflow = earlier._overflow
            del earlier._solver, earlier._queue
            self.flow = earlier._records.converted(earlier.flow, records)
        self._solver = FixedPoint(Krylov(self.flow.size, steps), records.size, 2 * layout.width)
        self._corrector: QueueCorrection | None = None
        if corrected or self._queue.rare_emphasis is not None or self._queue.node_emphasis is not None:
            self._add_correction()
        self._update_residual()

    def _sweep(self, source: Floats, change: Floats, tallying: bool = False) -> None:
        self.sweeps[0] += 1
        self._analysis.budget.spend(self._seconds)
        self._analysis.request.progress(f"cycle: {self.name}, sweep {self.sweeps[0]}")
        self._queue.run(source, change, tallying)

    def _correct(self, residual: Floats, step: Floats) -> None:
        assert self._corrector is not None
        self._corrector(self._queue.without_emphasis(residual, step), step)

    def _update_residual(self, tallying: bool = False) -> None:
        image = self._solver.krylov.basis[0]
        self._sweep(self.flow, image, tallying)
        self._latest = _relative_norm(image, self.flow)

    def _improve(self, goal: float) -> None:
        """One cycle of GMRES toward this residual; a second, with the coarse correction, if the first is slow."""
        krylov = self._solver.krylov
        if self._corrector is None:
            reduction = self._reduction(goal)
            reached = self._solver.add_step(self._sweep, self.flow, reduction, _SLOWEST_PLAIN_STEP)
            if reached <= max(reduction, _NOISE / self._latest) or krylov.taken == krylov.max_steps:
                return
            self._update_residual()
            self._add_correction()
        step = aligned_empty(self.flow.size)
        self._solver.corrected_step(self._sweep, self._correct, self.flow, step, self._reduction(goal))
        self.flow += step

    def _reduction(self, goal: float) -> float:
        """A cycle that is pushed into its own rounding builds a singular basis."""
        return max(1e-12, goal / max(self._latest, 3 * goal))

    def _add_correction(self) -> None:
        self._corrector = QueueCorrection(self._drift.coarse_space(), self._records, self._analysis.load)
        self._solver.krylov.amplification = 1.0

    def advance(self, error: float) -> float:
        self._has_improved = not self._has_improved
        if self._has_improved:
            if error < math.inf and self.residual:
                self._sensitivity = max(
                    (4 if self.residual > _NOISE else 1e3) * error / self.residual, 3 * self._hidden
                )
            # A slow mode can hide below the rounding.
            goal = max(self._wanted / self._sensitivity, min(EPSILON, self._latest / 1e5))
            if self._latest > goal:
                self._improve(goal)
            return math.inf
        self.residual, residual = self._latest, self._solver.krylov.basis[0]
        if self._corrector is not None:
            self._correct(residual, residual)
        self.flow += residual
        # The most by which the error exceeds that step: as GMRES has seen it, and as the model's rates suggest.
        decay = self._records.nodes.decay
        unseen = self._drift.unresolved_slowness if self._corrector else self._analysis.scales.slowness(decay)
        return 2 * max(self._solver.krylov.amplification, 2 + min(unseen, 100))

    def measure(self) -> CycleDistribution:
        layout, records, budget = self._drift.tables.layout, self._records, self._analysis.request.memory_limit
        self.flow /= total_mass(self.flow, records.size, 2 * layout.width)
        self._update_residual(tallying=True)
        solution = CycleDistribution(self._drift.tables, records, self._queue.wavefront, budget)
        # Over a floor for the chain's total flow: class 1's arrivals, and the services down to the reorder point.
        events = self._analysis.scales.arrival_rates[0] * solution.mass + layout.max_level - layout.reorder_point
        imbalance = self._queue.without_emphasis(*self._solver.krylov.basis[:2]).reshape(-1, records.size)
        solution.known_residual = float(np.abs(imbalance[:, : 2 * layout.width]).sum()) / events
        return solution

    def refined(self, solution: Distribution, error: float) -> Stage | None:
        if not self._has_improved:
            return None
        assert isinstance(solution, CycleDistribution)
        nodes = self._records.nodes
        wanted = self._wanted
        overflow = overflow_error(self._analysis.subject, solution)
        self._overflow = overflow
        self.allowed = max(wanted / 2, min(wanted, 2 * wanted - overflow))
        at_rounding = self._last_overflow / 2 < overflow < 1e-6
        if not overflow > max(1.5 * wanted, 4 * self._rounding) or at_rounding or nodes.lanes >= MAX_LANES:
            return None
        # The digits grow in proportion to the nodes, at best. A second miss doubts the forecast of the poles.
        growth = min(2.5, math.log(wanted / 10) / math.log(min(overflow, 1e-3)))
        spread = nodes.next_decay if self._last_overflow == math.inf else min(nodes.decay, (3 + nodes.next_decay) / 4)
        return NodeStage(self._analysis, nodes.finer(growth, spread), self._threads, self)

    def at_rounding(self, change: float, error: float) -> float | None:
        return error if self.residual < _NOISE else None

    def finished(self, solution: Distribution, error: float) -> float:
        assert isinstance(solution, CycleDistribution)
        solution.flow = self.flow
        return error + self._overflow + self._rounding + moment_rounding(solution) + self.residual * self._hidden


def solve_on_nodes(analysis: WavefrontModel, threads: int) -> tuple[Distribution, float, int]:
    """The last result is the number of sweeps."""
    decay = analysis.decay.rate
    next_decay = analysis.scales.next_decay(decay)
    stage = NodeStage(
        analysis, Nodes(decay, next_decay, lanes_for(decay, next_decay, analysis.request.tol)), threads, None
    )
    return *iterate(analysis, stage), stage.sweeps[0]
