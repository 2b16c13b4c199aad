"""The cycle backend on any chain of events: sweeps on explicit levels, of which it takes ever more."""

import math
from typing import Any

import numpy as np

from .._core.errors import ConvergenceError
from .._core.typing import EPSILON, Floats
from .._oneway.steady import Steady
from .._qbd.distribution import Distribution, Geometric
from .._qbd.ladder import OnCut
from .._qbd.tails import ScalarTail
from .chain_cost import BYTES_PER_STATE, sweep_seconds
from .depth import deepen
from .growth import beyond_the_cut, grow, has_one_class
from .problem import Problem
from .protocol import Answer

_MAX_ROUNDS, _MAX_STALLS = 60, 4
_ROUGH = 1e-3


class _Depth:
    """The chain on `count` levels. It has no `steady` if they hold several closed classes."""

    def __init__(self, problem: Problem, count: int) -> None:
        self._problem, self._plan, self._count = problem, problem._facts.plan, count
        plan, ladder = self._plan, self._plan.forms.ladder
        ladder.require_room(count, BYTES_PER_STATE)
        _, self._open, alive = ladder.reach(count)
        self._decay = problem.decay_rate if plan.closes else None
        self._is_whole = not plan.closes and ladder.is_whole(count)
        bands, trusted = self._open.closed(self._decay), count if self._is_whole else (count + plan.boundary + 1) // 2
        self.steady: Steady | None = None
        if (recurrent := bands.closed_class(alive, ladder.start, max(trusted, ladder.start[0] + 1))) is None:
            return
        if plan.closes:  # the top is reached from above too
            recurrent[trusted:] |= recurrent[trusted - 1]
        if (order := plan.order(bands, alive.any(axis=0))) is None:
            raise ConvergenceError("No variable of the chain comes round in a cycle.")
        # On a ladder every other backend must go as deep, so depth alone is no reason to give way.
        levels = count if problem._facts.ladder is None else min(count, 2 * plan.first_count)
        self._seconds = sweep_seconds(levels * len(order.phases), order)
        self.steady = Steady(ladder.grid.shape, bands, order, recurrent, problem.memory_limit, self._report)

    def _report(self, turns: int) -> None:
        assert self.steady is not None
        self._problem._work_budget.spend(self._seconds * max(1, turns / 10))
        self._problem.progress(f"cycle: {self._count} levels, sweep {self.steady.sweeper.sweeps + 1}")

    def _distribution(self, steady: Steady) -> Distribution:
        masses = self._plan.as_given(steady.masses.T)
        masses = masses.copy() if np.may_share_memory(masses, steady.masses) else masses
        masses /= masses.sum()
        if self._decay is None:
            return OnCut(masses.ravel(), np.arange(len(masses) + 1) * masses.shape[1], self._is_whole)
        masses[-1] *= 1 - self._decay
        return Geometric(list(masses), ScalarTail(self._decay))

    def _with_residual(self, steady: Steady, solution: Distribution) -> Distribution:
        held_back = None if self._decay is not None or self._is_whole else self._open.outflow(beyond=True)
        solution.known_residual = steady.residual(held_back)
        return solution

    def _beyond(self, solution: Distribution) -> float:
        return 0.0 if self._decay is not None or self._is_whole else beyond_the_cut(solution.law)[0]

    def solve(self, flow: Floats | None, accuracy: float) -> tuple[Distribution, float]:
        """Rounds of GMRES. Each one's effect on the measures shows the error before it."""
        problem, steady = self._problem, self.steady
        assert steady is not None
        reduction, best, stalls, change = 1e-3 if flow is None else 1e-4, math.inf, 0, math.inf
        residual = steady.start(flow, 1e-5 if flow is None else 1e-9)
        solution = self._distribution(steady)
        beyond = self._beyond(solution)
        for _ in range(_MAX_ROUNDS):
            reached = steady.improve(reduction)
            loss = max(residual * reduction * 1e-5, min(accuracy, 1e-7) * 1e-5, EPSILON / 8)
            before, residual = residual, steady.measure(loss)
            misplaced, earlier, solution = steady.reweigh(), solution, self._distribution(steady)
            change = problem._facts.gauge.difference(earlier, solution)
            del earlier
            reached = max(reached, residual / before) if residual > 100 * EPSILON else reached
            # A residual can fall faster than the error does, so only part of its fall is credited.
            error = change * (min(1.0, 30 * reached) if reached < 0.1 else 10 / max(1 - reached, 0.01)) + misplaced
            foreseen, beyond = beyond, self._beyond(solution)
            # A tail that is far too heavy, or that a round has hardly changed, is no noise.
            is_telling = beyond > _ROUGH or foreseen / 2 < beyond < 2 * foreseen
            if beyond > problem.tol and is_telling and (error < _ROUGH or (reached < 0.01 and beyond < math.inf)):
                return solution, error + _ROUGH  # more levels are needed, so this will do
            stalls, best = 0 if change < best / 2 else stalls + 1, min(best, change)
            if error <= accuracy and change < max(1e-4, 100 * accuracy):
                return self._with_residual(steady, solution), error
            if stalls and max(change, misplaced) < max(problem._facts.rounding_limit, accuracy / 4):
                return self._with_residual(steady, solution), 3 * change + misplaced
            if stalls > _MAX_STALLS:
                break
            reduction = float(np.clip(accuracy / (3 * error + 1e-300), 1e-5, 1e-2))
        raise ConvergenceError(f"The sweeps stalled at {self._count} levels, with the measures moving by {best:.1e}.")


class _Iteration:
    def __init__(self, problem: Problem) -> None:
        self._problem, self.sweeps = problem, 0
        self._latest: tuple[Any, Floats] | None = None

    def _guess(self, steady: Steady) -> Floats | None:
        """The last depth's flow, with its top spread over the new levels."""
        if self._latest is None or not np.array_equal(self._latest[0], steady.sweeper.returns):
            return None
        known, ratio = self._latest[1], self._problem.decay_rate if self._problem._facts.has_drift else 0.7
        spread = (1 - ratio) * max(ratio, 1e-3) ** np.arange(steady.bands.depth - known.shape[1] + 1)
        spread[-1] /= 1 - ratio if self._problem._facts.plan.closes else 1
        return np.hstack([known[:, :-1], np.outer(known[:, -1], spread)])

    def at(self, count: int, accuracy: float) -> tuple[Distribution, float] | None:
        problem, depth = self._problem, _Depth(self._problem, count)
        if (steady := depth.steady) is None:
            if problem._facts.plan.forms is not problem._facts.forms:
                count = problem._facts.first_count
            if has_one_class(problem, count):
                raise ConvergenceError("The chain's closed class was not found.")
            return None
        solution, error = depth.solve(self._guess(steady), accuracy)
        first, self._latest = self._latest is None, (steady.sweeper.returns, steady.flow.copy())
        if first and problem.model is None:
            # No residual shows a wrong split between parts that seldom communicate, but two starts do.
            tilt = (
                np.random.default_rng(0).random((len(steady.flow), 1)) * np.linspace(0.2, 1, len(steady.flow))[:, None]
            )
            second, second_error = depth.solve(steady.flow * (0.1 + tilt), max(accuracy, 1e-6))
            if problem._facts.gauge.difference(second, solution) > 10 * (accuracy + error + second_error):
                raise ConvergenceError("Two starts gave different answers: parts of the chain seldom communicate.")
        self.sweeps += steady.sweeper.sweeps
        return solution, error


def solve_by_chain_sweeps(problem: Problem) -> Answer:
    plan, iteration = problem._facts.plan, _Iteration(problem)

    def closed(levels: int, accuracy: float) -> tuple[Distribution, float]:
        if (found := iteration.at(plan.boundary + levels, accuracy)) is None:
            raise ConvergenceError("The chain's parts meet only at higher levels.")
        return found

    def cut(count: int) -> Any:
        return iteration.at(count, problem.tol / 4)

    with np.errstate(all="ignore"):
        solution, error = deepen(problem, closed) if plan.closes else grow(problem, plan.first_count, cut)
    return Answer(distribution=solution, error_estimate=error, iterations=iteration.sweeps)
