"""The cycle backend's iteration: GMRES on the flow into stock S, with more nodes if the first prove too few."""

import math

import numpy as np

from .._core.errors import ConvergenceError
from .._core.fixed_point import FixedPoint, total_mass
from .._core.jit import aligned_empty, summing_kernel
from .._core.krylov import Krylov
from .._core.machine import require_memory
from .._core.typing import EPSILON, Floats
from .._cycle.correction import QueueCorrection
from .._cycle.nodes import MAX_LANES, Nodes, lanes_for
from .._cycle.queue_sweep import QueueSweep
from .._cycle.solution import CycleDistribution
from .._model.model import Model
from .cycle_accuracy import moment_rounding, overflow_error, tail_rounding
from .cycle_cost import basis_steps, cycle_bytes, step_seconds
from .problem import Problem
from .protocol import Answer

_MAX_STALLS, _MAX_ROUNDS = 6, 300
_NOISE = 1e-13
_SLOWEST_PLAIN_STEP = 0.25


@summing_kernel
def _relative_norm(change: Floats, vector: Floats) -> float:
    moved = whole = 0.0
    for at in range(vector.size):
        moved += change[at] * change[at]
        whole += vector[at] * vector[at]
    return math.sqrt(moved / whole)


class _Stage:
    """The iteration at one set of nodes. The residual of `flow` is kept in the first vector of the Krylov basis."""

    flow: Floats
    _solver: FixedPoint

    def __init__(self, problem: Problem, model: Model, nodes: Nodes, threads: int, earlier: "_Stage | None") -> None:
        self._problem, self._model, self._drift, layout = problem, model, problem._facts.drift, problem._facts.layout
        steps = basis_steps(layout, nodes.lanes, problem.memory_limit)
        needed, remedy = cycle_bytes(layout, nodes.lanes, steps), "Raise memory_limit, or loosen tol."
        require_memory(f"A queue held at {nodes.lanes} nodes", needed, problem.memory_limit, remedy)
        self._queue = QueueSweep(self._drift, nodes, threads)
        self._records = records = self._queue.records
        self.hidden = 1 / (1 - problem.load) if self._queue.node_emphasis is None else 1.0
        """The error for each unit of a residual that shifts the queue's drift. A single step does not show it."""
        self.step_seconds = step_seconds(layout, nodes.lanes)
        self._slowness = problem._facts.pace.slowness(nodes.decay)
        if earlier is None:
            self.flow = records.geometric(self._drift.tail_flow, problem.load)
            self.sweeps, corrected = 0, not problem._facts.pace.forgets_in_a_few_cycles(nodes.decay)
        else:
            self.sweeps, corrected = earlier.sweeps, earlier._corrector is not None
            del earlier._solver, earlier._queue
            self.flow = earlier._records.converted(earlier.flow, records)
        self._solver = FixedPoint(Krylov(self.flow.size, steps), records.size, 2 * layout.width)
        self._corrector: QueueCorrection | None = None
        if corrected or self._queue.rare_emphasis is not None or self._queue.node_emphasis is not None:
            self._add_correction()
        self._update_residual()

    def _sweep(self, source: Floats, change: Floats, tallying: bool = False) -> None:
        self.sweeps += 1
        self._problem._work_budget.spend(self.step_seconds)
        self._problem.progress(f"cycle: {self._records.nodes.lanes} nodes, sweep {self.sweeps}")
        self._queue.run(source, change, tallying)

    def _correct(self, residual: Floats, step: Floats) -> None:
        assert self._corrector is not None
        self._corrector(self._queue.without_emphasis(residual, step), step)

    def _update_residual(self, tallying: bool = False) -> None:
        image = self._solver.krylov.basis[0]
        self._sweep(self.flow, image, tallying)
        self.residual = _relative_norm(image, self.flow)

    def improve(self, goal: float) -> None:
        """One cycle of GMRES toward this residual; a second, with the coarse correction, if the first is slow."""
        krylov = self._solver.krylov
        if self._corrector is None:
            reduction = self._reduction(goal)
            reached = self._solver.add_step(self._sweep, self.flow, reduction, _SLOWEST_PLAIN_STEP)
            if reached <= max(reduction, _NOISE / self.residual) or krylov.taken == krylov.max_steps:
                return
            self._update_residual()
            self._add_correction()
        step = aligned_empty(self.flow.size)
        self._solver.corrected_step(self._sweep, self._correct, self.flow, step, self._reduction(goal))
        self.flow += step

    def _reduction(self, goal: float) -> float:
        """A cycle that is pushed into its own rounding builds a singular basis."""
        return max(1e-12, goal / max(self.residual, 3 * goal))

    def _add_correction(self) -> None:
        self._corrector = QueueCorrection(self._drift.coarse_space(), self._records, self._problem.load)
        self._solver.krylov.amplification = 1.0

    def polish(self) -> None:
        """One step of the plain iteration, which moves the flow by about its error."""
        residual = self._solver.krylov.basis[0]
        if self._corrector is not None:
            self._correct(residual, residual)
        self.flow += residual

    @property
    def amplification(self) -> float:
        """The most by which the error exceeds that step: as GMRES has seen it, and as the model's pace suggests."""
        unseen = self._slowness if self._corrector is None else self._drift.unresolved_slowness
        return 2 * max(self._solver.krylov.amplification, 2 + min(unseen, 100))

    def measure(self) -> CycleDistribution:
        layout, records = self._problem._facts.layout, self._records
        self.flow /= total_mass(self.flow, records.size, 2 * layout.width)
        self._update_residual(tallying=True)
        solution = CycleDistribution(self._drift.tables, records, self._queue.sweeper, self._problem.memory_limit)
        # Over a floor for the chain's total flow: class 1's arrivals, and the services down to the reorder point.
        events = self._model.arrivals.rates[0] * solution.mass + layout.max_level - layout.reorder_point
        imbalance = self._queue.without_emphasis(*self._solver.krylov.basis[:2]).reshape(-1, records.size)[
            :, : 2 * layout.width
        ]
        solution.known_residual = float(np.abs(imbalance).sum()) / events
        return solution


def solve_by_sweeps(problem: Problem, model: Model, threads: int) -> Answer:
    decay, tol = problem.decay_rate, problem.tol
    next_decay = problem._facts.pace.next_decay(decay)
    nodes = Nodes(decay, next_decay, lanes_for(decay, next_decay, tol))
    stage = _Stage(problem, model, nodes, threads, None)
    rounding = tail_rounding(decay)
    wanted = max(tol - rounding, rounding / 4) / 2  # of the iteration; the nodes get the other half, or a bit more
    sensitivity = 30 + 3 / (1 - decay)  # the measures' error for each unit of residual: a guess, until it is seen
    best = least_error = last_overflow = math.inf
    stalls = 0
    for _ in range(_MAX_ROUNDS):
        before, sweeps = stage.residual, stage.sweeps
        goal = max(wanted / sensitivity, min(EPSILON, before / 1e5))  # a slow mode can hide below the rounding
        if stage.residual > goal:
            stage.improve(goal)
        earlier, residual = stage.measure(), stage.residual
        overflow = overflow_error(model, earlier)
        at_rounding = last_overflow / 2 < overflow < 1e-6
        if overflow > max(1.5 * wanted, 4 * rounding) and not at_rounding and nodes.lanes < MAX_LANES:
            # The digits grow in proportion to the nodes, at best. A second miss doubts the forecast of the poles.
            nodes = nodes.finer(min(2.5, math.log(wanted / 10) / math.log(min(overflow, 1e-3))), next_decay)
            next_decay, last_overflow, best = min(decay, (3 + next_decay) / 4), overflow, math.inf
            stage = _Stage(problem, model, nodes, threads, stage)
            continue
        stage.polish()
        solution = stage.measure()
        error = problem._facts.gauge.difference(earlier, solution) * stage.amplification
        # Once rounding hides the residual, the steps between the measurements still improve a rare class.
        stalls = 0 if residual < 0.7 * best or (residual < _NOISE and error < 0.8 * least_error) else stalls + 1
        if error <= max(wanted / 2, min(wanted, 2 * wanted - overflow)) or (stalls and residual < _NOISE):
            solution.flow = stage.flow
            error += overflow + rounding + moment_rounding(solution) + residual * stage.hidden
            return Answer(distribution=solution, error_estimate=error, iterations=stage.sweeps)
        if stalls > _MAX_STALLS or not 0 < residual < math.inf:
            break
        best, least_error = min(best, residual), min(least_error, error)
        sensitivity = max((4 if residual > _NOISE else 1e3) * error / residual, 3 * stage.hidden)
        if _NOISE < residual < before and problem._work_budget.worth_guarding:
            rounds_left = math.log(error / wanted) / math.log(before / residual)
            problem._work_budget.foresee(rounds_left * (stage.sweeps - sweeps) * stage.step_seconds)
    raise ConvergenceError(
        f"The residual stalled at {best:.1e}, with {nodes.lanes} nodes, after {stage.sweeps} sweeps."
    )
