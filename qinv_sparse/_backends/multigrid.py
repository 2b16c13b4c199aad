"""The truncated chain by GMRES, preconditioned from the right with aggregation multigrid."""

import math

import numpy as np

from .._core.errors import ConvergenceError, ResourceError
from .._core.krylov import Krylov
from .._core.machine import require_memory
from .._core.typing import EPSILON, Floats
from .._qbd.blocks import diagonal_matrix, row_sums
from .._qbd.distribution import Distribution
from .._qbd.stationary import net_inflow, recurrent_states, scattered_start
from .footprint import multigrid_bytes
from .growth import finite_chain, settle
from .hierarchy import Hierarchy
from .problem import Problem
from .protocol import Answer

_STEPS = 30
_MAX_ROUNDS, _MAX_STALLS = 60, 4


class _Depth:
    """One truncated chain, on its recurrent states."""

    def __init__(self, problem: Problem, levels: int) -> None:
        self._problem = problem
        self.chain = chain = finite_chain(problem, levels)
        what = f"Multigrid on {chain.levels:,} levels"
        if chain.entries >= 2**31:
            raise ResourceError(f"{what} needs {chain.entries:.1e} entries, beyond 32-bit indices.")
        require_memory(what, multigrid_bytes(chain.states, chain.entries), problem.memory_limit, "Raise memory_limit.")
        moves = chain.moves()
        self.states = states = recurrent_states(moves)
        self._moves = moves if len(states) == chain.states else moves[states][:, states]
        self._matrix = (diagonal_matrix(row_sums(self._moves)) - self._moves).T.tocsr()
        self._hierarchy = Hierarchy(self._moves)
        self.krylov = Krylov(len(states), _STEPS)

    def _distribution(self, vector: Floats) -> Distribution:
        whole = np.zeros(self.chain.states)
        whole[self.states] = vector
        return self.chain.distribution(whole)

    def _operator(self, vector: Floats, image: Floats) -> None:
        self._problem.progress(f"truncated-amg: {self.chain.levels} levels, iteration {self.krylov.steps + 1}")
        image[:] = self._matrix @ self._hierarchy.cycle(vector)

    def solve(self, vector: Floats, accuracy: float) -> tuple[Distribution, float]:
        """Rounds of GMRES from `vector`. Each one's effect on the measures shows the error before it."""
        best, stalls, change, reduction = math.inf, 0, math.inf, 1e-2
        for _ in range(_MAX_ROUNDS):
            if change > 1e-3:
                vector = self._hierarchy.reweigh(vector)
            before = self._distribution(vector)
            self.krylov.basis[0] = net_inflow(self._moves, vector)
            combination = np.zeros(len(vector))
            reached = self.krylov.solve(self._operator, reduction, combination)
            vector = np.abs(vector + self._hierarchy.cycle(combination))
            vector /= vector.sum()
            if not np.isfinite(vector).all():
                break
            solution = self._distribution(vector)
            change = self._problem._facts.gauge.difference(before, solution)
            # A residual can fall faster than the error does, so only part of its fall is credited.
            error = change * (min(1.0, 30 * reached) if reached < 0.1 else 10 / max(1 - reached, EPSILON))
            stalls = 0 if change < best / 2 else stalls + 1
            best = min(best, change)
            if error <= accuracy and change < 1e-4:
                return solution, error
            if stalls and change < self._problem._facts.rounding_limit:
                return solution, 3 * change
            if stalls > _MAX_STALLS:
                break
            reduction = min(1e-2, max(1e-4, accuracy / (60 * change * max(reached, 1e-6))))
        raise ConvergenceError(
            f"Multigrid stalled at {self.chain.levels} levels, with the measures moving by {best:.1e}."
        )


def solve_by_multigrid(problem: Problem) -> Answer:
    latest: list[Distribution] = []
    iterations = 0

    def solve_at(levels: int, accuracy: float) -> tuple[Distribution, float]:
        nonlocal iterations
        depth = _Depth(problem, levels)
        if latest:
            solution, error = depth.solve(depth.chain.vector(latest[0])[depth.states], accuracy)
        else:
            # No residual shows a wrong split between parts that seldom communicate, but two starts do.
            accuracy = min(accuracy, 1e-7)
            solution, error = depth.solve(np.ones(len(depth.states)), accuracy)
            second, second_error = depth.solve(scattered_start(len(depth.states)), accuracy)
            if problem._facts.gauge.difference(second, solution) > 10 * (accuracy + error + second_error):
                raise ConvergenceError("Two starts gave different answers: parts of the chain seldom communicate.")
        latest[:] = [solution]
        iterations += depth.krylov.steps
        return solution, error

    with np.errstate(all="ignore"):
        distribution, error = settle(problem, solve_at)
    return Answer(distribution=distribution, error_estimate=error, iterations=iterations)
