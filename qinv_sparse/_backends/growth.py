"""Solve a chain whose levels do not repeat: whole if it is finite, and otherwise on ever longer cuts."""

import math

from .._core.errors import ConvergenceError, ModelError
from .._core.typing import EPSILON, Floats, Sparse
from .._model.gauge import difference
from .._qbd.distribution import Distribution
from .._qbd.ladder import OnCut
from .._qbd.level_balance import level_imbalance
from .._qbd.structure import require_one_class
from .depth import MAX_LEVELS, SolveAt, deepen
from .problem import Problem
from .truncation import Truncation

_SAFETY = 3
_MEETING_DEPTH = 512


class CutChain:
    """A cut, offered to the backends as a `Truncation` is."""

    def __init__(self, problem: Problem, count: int) -> None:
        self._cut = cut = problem._facts.cut(count)
        self.levels, self.states, self.entries = count, len(cut.states), float(cut.moves.nnz + len(cut.states))

    def moves(self) -> Sparse:
        return self._cut.moves

    def distribution(self, vector: Floats) -> Distribution:
        return OnCut(self._cut, vector)

    def vector(self, shallower: Distribution) -> Floats:
        assert isinstance(shallower, OnCut)
        known = self._cut.states[self._cut.states < len(shallower.vector)]
        vector = 1e-30 + 0.0 * self._cut.states
        vector[: len(known)] += shallower.vector[known]
        return vector


def finite_chain(problem: Problem, levels: int) -> Truncation | CutChain:
    return Truncation(problem, levels) if problem._facts.ladder is None else CutChain(problem, levels)


def _has_one_class(problem: Problem, count: int) -> bool:
    """Parts that are apart in a short cut may meet higher up."""
    cut = problem._facts.cut(count)
    try:
        require_one_class(cut)
    except ModelError:
        if cut.is_whole or count >= _MEETING_DEPTH:
            raise
        return False
    return True


def _second_mode(problem: Problem, solution: Distribution, count: int) -> float:
    """What the mass beyond a stretch of next to none could add to the measures."""
    if not (regained := problem._facts.far_drift.regained(count)):
        return 0.0
    top = solution.law.at_least(count - count // 8) + 1e-300
    return math.exp(min(0.0, math.log(top) + regained)) * problem._facts.far_drift.levels[-1] ** 2


def _balanced(problem: Problem, solution: Distribution, count: int, error: float) -> float:
    assert isinstance(solution, OnCut)
    if not (imbalance := level_imbalance(problem._facts.cut(count), solution.vector)) <= max(problem.tol, error):
        raise ConvergenceError(
            f"A probability of {imbalance:.1e} lies in the wrong levels: the chain passes between some of them too "
            "rarely for this backend. Solve each side alone, or loosen tol."
        )
    return max(error, imbalance)


def _grow(problem: Problem, solve_at: SolveAt) -> tuple[Distribution, float]:
    facts, tol = problem._facts, problem.tol
    count, shallow, change = facts.cut().count, None, math.inf
    while count <= MAX_LEVELS or facts.cut().is_whole:
        if _has_one_class(problem, count):
            deep, error = solve_at(count, tol / 4)
            if facts.cut(count).is_whole:
                return deep, _balanced(problem, deep, count, error)
            if shallow is not None:
                change, earlier = difference(None, shallow, deep), change
                fall = change / earlier if 0 < earlier < math.inf else 0.5
                noise = 100 * (error + count * EPSILON)
                left = change if change < noise else change * _SAFETY * fall / (1 - fall) if fall < 1 else math.inf
                if left + error + _second_mode(problem, deep, count) <= tol:
                    return deep, _balanced(problem, deep, count, left + error)
            shallow = deep
        count *= 2
    raise ConvergenceError(f"The measures still moved by {change:.1e} at {count // 2:,} levels.")


def settle(problem: Problem, solve_at: SolveAt) -> tuple[Distribution, float]:
    """The solution on enough levels, and its error estimate."""
    return deepen(problem, solve_at) if problem._facts.ladder is None else _grow(problem, solve_at)
