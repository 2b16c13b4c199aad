"""Solve a chain whose levels do not repeat: whole if it is finite, and otherwise on ever longer cuts."""

import math
from collections.abc import Callable

import numpy as np

from .._core.errors import ConvergenceError, ModelError
from .._core.typing import EPSILON, Floats, Sparse
from .._qbd.distribution import Distribution, LevelLaw
from .._qbd.ladder import OnCut
from .._qbd.level_balance import level_imbalance
from .._qbd.structure import require_one_class
from .depth import MAX_LEVELS, SolveAt, deepen
from .problem import Problem
from .truncation import Truncation

_SAFETY = 10
_MEETING_DEPTH = 512


class CutChain:
    """A cut, offered to the backends as a `Truncation` is."""

    def __init__(self, problem: Problem, count: int) -> None:
        self._cut = cut = problem._facts.cut(count)
        self.levels, self.states, self.entries = count, len(cut.states), float(cut.moves.nnz + len(cut.states))

    def moves(self) -> Sparse:
        return self._cut.moves

    def distribution(self, vector: Floats) -> Distribution:
        return OnCut.of(self._cut, vector)

    def vector(self, shallower: Distribution) -> Floats:
        assert isinstance(shallower, OnCut)
        known = self._cut.states[self._cut.states < len(shallower.vector)]
        vector = 1e-30 + 0.0 * self._cut.states
        vector[: len(known)] += shallower.vector[known]
        return vector


def finite_chain(problem: Problem, levels: int) -> Truncation | CutChain:
    return Truncation(problem, levels) if problem._facts.ladder is None else CutChain(problem, levels)


def has_one_class(problem: Problem, count: int) -> bool:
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


def beyond_the_cut(law: LevelLaw) -> tuple[float, float]:
    """The error that the levels left out may cause, and the factor by which each further level should lessen it.

    It goes by the top three eighths of the levels. Mass that piles up in the last is a sign of a long way to go.
    """
    count = law.held
    width = max(1, count // 8)
    lower, middle, top = law.pmf(count)[count - 3 * width :].reshape(3, width).sum(axis=1).tolist()
    if middle + top < 1e-200:
        return 0.0, 0.0
    if not 0 < middle < lower:
        return math.inf, 1.0
    ratio = middle / lower
    reach = max(1 / (1 - ratio), 1 + top / middle)
    effect = max(1e3, (count + 2 * width * reach) ** 2 / max(law.moment(2), 1e-3))
    return _SAFETY * effect * (top + middle * ratio) * (reach - 1 + 1 / width), ratio ** (1 / width)


def _next_count(count: int, error: float, ratio: float, tol: float, most: float) -> int:
    wanted = count + 1.1 * math.log(tol / 4 / error) / math.log(ratio) if tol < error and 0 < ratio < 1 else 2 * count
    return 8 * math.ceil(np.clip(wanted, 1.25 * count, most) / 8)


def grow(problem: Problem, first: int, solve_at: Callable[[int], tuple[OnCut, float] | None]) -> tuple[OnCut, float]:
    """`solve_at` gives a cut's solution and its error, or None while the cut has several closed classes."""
    tol, count, shallow, foreseen, left = problem.tol, first, None, math.inf, math.inf
    facts = problem._facts
    deepest = (facts.ladder.levels if facts.ladder else None) or MAX_LEVELS
    while True:
        ratio = 1.0
        if (found := solve_at(count)) is not None:
            deep, error = found
            if deep.is_whole:
                return found
            beyond, ratio = beyond_the_cut(deep.law)
            left = beyond
            if shallow is not None:
                change, noise = (
                    problem._facts.gauge.difference(shallow, deep),
                    100 * (min(error, tol) + count * EPSILON),
                )
                left = min(left, change) if change < noise else left * max(1.0, change / (foreseen + 1e-300))
            if left + error + _second_mode(problem, deep, count) <= tol and (deep.known_residual or 0) <= tol:
                return deep, left + error
            # A rough answer would make the next change look like the cut's doing.
            shallow, foreseen = deep, beyond + error
        if count >= deepest:
            raise ConvergenceError(
                f"The levels beyond {count:,} may still move the measures by {left:.1e}. If the rules repeat from some "
                "level on, say so with repeats_from."
            )
        # Only a geometric tail can be foreseen far ahead.
        count = min(deepest, _next_count(count, left, ratio, tol, count * (4 if facts.has_drift else 2.5)))


def _on_cuts(problem: Problem, solve_at: SolveAt) -> tuple[Distribution, float]:
    facts = problem._facts

    def solve_cut(count: int) -> tuple[OnCut, float] | None:
        if not has_one_class(problem, count):
            return None
        solution, error = solve_at(count, problem.tol / 4)
        assert isinstance(solution, OnCut)
        solution.known_residual = solution.residual(facts.cut(count))
        return solution, error

    solution, error = grow(problem, facts.first_count, solve_cut)
    if not (imbalance := level_imbalance(facts.cut(solution.law.held), solution.vector)) <= max(problem.tol, error):
        raise ConvergenceError(
            f"A probability of {imbalance:.1e} lies in the wrong levels: the chain passes between some of them too "
            "rarely for this backend. Solve each side alone, or loosen tol."
        )
    return solution, max(error, imbalance)


def settle(problem: Problem, solve_at: SolveAt) -> tuple[Distribution, float]:
    """The solution on enough levels, and its error estimate."""
    return deepen(problem, solve_at) if problem._facts.ladder is None else _on_cuts(problem, solve_at)
