"""The cycle backend's iteration: GMRES on the flow into stock S, at one depth after another."""

import math

import numpy as np

from .._core.errors import ConvergenceError
from .._core.jit import summing_kernel
from .._core.krylov import Krylov
from .._core.machine import require_memory
from .._core.typing import EPSILON, Floats
from .._cycle.drift import drift_bytes
from .._cycle.solution import CycleDistribution
from .._cycle.sweeper import NOTHING, Sweeper, level_inverses, one_level, with_geometric_tail
from .._model.layout import Layout
from .._model.model import Model
from .depth import TYPICAL_LEVELS, deepen
from .problem import Problem
from .protocol import Answer

_FEWEST_STEPS, _USUAL_STEPS, _MOST_STEPS = 4, 10, 400
_ROOMY_BASIS_BYTES = 700e6
_TYPICAL_SWEEPS = 20
_MAX_STALLS = 6
_MAX_ROUNDS = 300


def _bytes(layout: Layout, levels: int, steps: int) -> float:
    """The Krylov basis, the flow and the wavefront."""
    return drift_bytes(layout) + 8.0 * levels * layout.slab * (steps + 3)


def basis_steps(layout: Layout, levels: int, budget: int) -> int:
    vector = 8.0 * levels * layout.slab
    wanted = min(_MOST_STEPS, max(_USUAL_STEPS, _ROOMY_BASIS_BYTES / vector))
    return max(_FEWEST_STEPS, int(min(wanted, (budget - _bytes(layout, levels, 0)) / vector)))


def typical_bytes(model: Model, budget: int) -> float:
    """Only the part of the basis that is used takes memory. A saturated buffer that outlasts a cycle needs more."""
    layout = model._layout
    queues = zip(layout.capacities, model.arrivals.rates[1:], layout.service_rates[1:], strict=True)
    saturated = max((room for room, arriving, served in queues if arriving > 0.8 * served), default=0)
    steps = _FEWEST_STEPS + 1 + 5 * saturated // (layout.max_level - layout.reorder_point)
    return _bytes(layout, TYPICAL_LEVELS, min(steps, basis_steps(layout, TYPICAL_LEVELS, budget)))


@summing_kernel
def _complete_operator(vector: Floats, guess: Floats, image: Floats) -> None:
    """From image = C(v) to v − C(v) + (Σv)·guess, which is regular."""
    total = 0.0
    for at in range(vector.size):
        total += vector[at]
    for at in range(vector.size):
        image[at] = vector[at] - image[at] + total * guess[at]


@summing_kernel
def _subtract(image: Floats, vector: Floats) -> float:
    """image −= vector; returns its 1-norm."""
    norm = 0.0
    for at in range(vector.size):
        image[at] -= vector[at]
        norm += abs(image[at])
    return norm


@summing_kernel
def _make_distribution(vector: Floats) -> None:
    total = 0.0
    for at in range(vector.size):
        vector[at] = vector[at] if vector[at] > 1e-250 else 0.0
        total += vector[at]
    scale = 1 / total
    for at in range(vector.size):
        vector[at] *= scale


class CycleIteration:
    def __init__(self, problem: Problem, layout: Layout, threads: int) -> None:
        self._problem, self._layout, self._threads = problem, layout, threads
        self._decay = problem.decay_rate
        self._tables = problem._drift.tables
        self._inverses = level_inverses(self._tables)
        self._flow, self._levels = NOTHING, 0
        self._sweeps = 0
        self._amplification = 1.0
        self._sensitivity = 30 / (1 - self._decay)
        """The measures' error for each unit of residual: a guess, until it has been seen."""

    def run(self) -> Answer:
        distribution, error = deepen(self._problem, self._solve_at)
        assert isinstance(distribution, CycleDistribution)
        distribution.flow = self._flow
        return Answer(distribution=distribution, error_estimate=error, iterations=self._sweeps)

    def _solve_at(self, levels: int, accuracy: float) -> tuple[CycleDistribution, float]:
        problem, layout = self._problem, self._layout
        steps = basis_steps(layout, levels, problem.memory_limit)
        remedy = "Raise memory_limit, or loosen tol."
        require_memory(f"A depth of {levels} levels", _bytes(layout, levels, steps), problem.memory_limit, remedy)
        tail = one_level(self._flow, self._levels, self._levels - 1) if self._levels else problem._drift.flow
        flow = self._flow = with_geometric_tail(self._flow, self._levels, tail, self._decay, levels)
        del tail  # a view, which would keep the shallower flow alive
        self._levels = levels
        sweeper = Sweeper(self._tables, self._inverses, levels, self._decay, threads=self._threads)
        krylov = Krylov(sweeper.size, steps)
        work = levels / TYPICAL_LEVELS / _TYPICAL_SWEEPS

        def sweep(source: Floats, delivered: Floats, tally: Floats = NOTHING) -> None:
            self._sweeps += 1
            problem._spend(work * (1 + min(krylov.steps, steps) / layout.max_level / 4))
            problem.progress(f"cycle: {levels} levels, sweep {self._sweeps}")
            sweeper.run(source, delivered, tally)

        def operator(vector: Floats, result: Floats) -> None:
            sweep(vector, result)
            _complete_operator(vector, flow, result)

        def measure() -> tuple[CycleDistribution, float]:
            _make_distribution(flow)
            image, total = krylov.basis[:2]
            sweep(flow, image, total)
            solution = CycleDistribution(layout, sweeper, total, self._decay, problem.memory_limit)
            residual = _subtract(image, flow)
            solution.residual = residual / self._events_per_cycle(solution.mass)
            return solution, residual

        sweep(flow, krylov.basis[0])
        residual, best, stalls = _subtract(krylov.basis[0], flow), math.inf, 0
        for _ in range(_MAX_ROUNDS):
            goal = max(accuracy / self._sensitivity, 2 * EPSILON)
            if residual > goal:
                krylov.solve(operator, min(0.3, goal / residual), flow)
                self._amplification = max(self._amplification, krylov.amplification)
            # One more cycle moves the measures by their error, but for the factor that GMRES has seen.
            earlier, earlier_residual = measure()
            np.add(flow, krylov.basis[0], out=flow)
            solution, residual = measure()
            error = problem._distance(earlier, solution) * self._amplification
            if earlier_residual > 0:
                self._sensitivity = max(3.0, 2 * error / earlier_residual)
            stalls = 0 if residual < 0.7 * best else stalls + 1
            best = min(best, residual)
            if error <= accuracy or residual < 4 * EPSILON or (stalls and residual < 1e-13):
                return solution, error
            if stalls > _MAX_STALLS:
                break
        raise ConvergenceError(
            f"The residual stalled at {best:.1e}, with {levels} levels, after {self._sweeps} sweeps."
        )

    def _events_per_cycle(self, length: float) -> float:
        """A lower bound on the chain's total flow: class 1's arrivals, and the services down to the reorder point."""
        assert self._problem.model is not None
        return self._problem.model.arrivals.rates[0] * length + self._layout.max_level - self._layout.reorder_point
