"""The iteration on a truncation, by any method; and when to go deeper."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.errors import ConvergenceError
from .._core.typing import EPSILON
from .._qbd.distribution import Distribution, Geometric
from .analysis import Analysis
from .depth import MAX_LEVELS, LeftOut, beside_the_tail, beyond_the_cut, enough_count, next_count
from .iteration import Stage
from .method import Given, Method
from .truncation import PartsApart, Truncation

Prepare = Callable[[int], tuple[Truncation, Method]]
"""From a count of levels."""
_DISCREDIT = 200  # over varied chains, the error fell by up to so much less than the residual
_NEIGHBOUR = 1e-2  # about how far off a similar process's answer is
_LEAST_REDUCTION = 1e-6  # in one round: the coarse chain must keep up, and a lack of depth show early


class _Shallower(NamedTuple):
    solution: Distribution
    error: float
    """With what its truncation was thought to leave out."""


class LevelStage(Stage):
    def __init__(
        self,
        analysis: Analysis,
        prepare: Prepare,
        count: int,
        guess: Distribution | None,
        shallower: _Shallower | None = None,
    ) -> None:
        self._analysis, self._prepare, self._tol = analysis, prepare, analysis.request.tol
        while True:
            try:
                self._chain, self._method = prepare(count)
                break
            except PartsApart:
                count *= 2
        self.name, self.allowed, self._vector = f"{count:,} levels", self._tol / 4, self._chain.vector(guess)
        self._shallower = shallower
        self._left, self._reached, self._error, self._rounds = LeftOut(math.nan, 1.0), 1.0, math.inf, 0
        self._first_error = min(1.0, shallower.error) if shallower else 1.0 if guess is None else _NEIGHBOUR
        self._is_doubted = analysis.model is None

    def advance(self, error: float) -> float:
        likely = error if error < math.inf else self._first_error * (10 * self._reached if self._rounds else 1)
        reduction = float(np.clip(self.allowed / 2 / _DISCREDIT / (likely + 1e-300), _LEAST_REDUCTION, 1e-3))
        self._vector, reached = self._method.improve(self._vector, reduction)
        self._reached, self._rounds = self._reached * reached, self._rounds + 1
        self.residual = self._reached if np.isfinite(self._vector.sum()) else math.nan
        return min(3.0, _DISCREDIT * reached) if reached < 0.1 else 10 / max(1 - reached, 0.01)

    def measure(self) -> Distribution:
        return self._chain.distribution(self._vector)

    def at_rounding(self, change: float, error: float) -> float | None:
        return 3 * change if change < max(self._analysis.rounding_limit, self.allowed / 4) else None

    def _left_out(self, solution: Distribution, error: float) -> LeftOut:
        analysis, chain = self._analysis, self._chain
        if isinstance(solution, Geometric):
            left = beside_the_tail(solution, chain.decay or 0.0, chain.boundary)
        else:
            left = beyond_the_cut(solution.law)
        if self._shallower is None or error > self.allowed:
            return left
        change = analysis.contract.difference(self._shallower.solution, solution)
        if change < 100 * (error + chain.count * EPSILON) + 10 * analysis.rounding_limit / 1e3:
            return left._replace(error=min(left.error, 3 * change))  # only noise is left
        # The change that deepening made shows how good the forecast of it was.
        return left._replace(error=left.error * max(1.0, change / (self._shallower.error + 1e-300)))

    def refined(self, solution: Distribution, error: float) -> Stage | None:
        analysis, chain, before = self._analysis, self._chain, self._left.error
        if chain.is_whole:
            self._left = LeftOut(0.0, 0.0)
            return None
        self._left = left = self._left_out(solution, error)
        self._error = 100 * error if error < math.inf else 1e3 * self._reached
        is_settled = error <= self.allowed
        missing = left.error
        if is_settled and chain.decay is None:
            solution.known_residual = chain.residual(self._vector)
            missing += analysis.far_drift.second_mode(solution.law) + (
                self._tol if (solution.known_residual or 0) > self._tol else 0
            )
        # What is far larger than the iteration's error, or was hardly changed by a round of it, is no noise.
        at_the_top = solution.law.at_least(chain.count - chain.count // 4)
        is_large = self._error < 10 * min(missing, 1e-3) and self._error < 1e4 * at_the_top
        is_telling = is_settled or is_large or before / 1.5 < missing < 1.5 * before
        if missing <= self._tol / 2 or not is_telling:
            return None
        if chain.count >= (deepest := analysis.most_levels or MAX_LEVELS):
            hint = " If the rules repeat from some level on, say so with repeats_from." * (
                analysis.model is None and chain.decay is None
            )
            raise ConvergenceError(
                f"The levels beyond {chain.count:,} may still move the measures by {missing:.1e}.{hint}"
            )
        # Only a geometric tail can be foreseen far ahead.
        count = min(
            deepest,
            next_count(chain.count, left, self._tol / 8, 4 if analysis.has_drift and chain.decay is None else 2.5),
        )
        if chain.decay is not None:  # on a cut every other backend must go as deep, so depth is no reason to give way
            budget, wanted = (
                analysis.budget,
                next_count(chain.count, left, self._tol, MAX_LEVELS if self._shallower else 4),
            )
            budget.foresee(budget.estimate * wanted / analysis.likely_levels / 2)
            budget.spend(budget.estimate * count / analysis.likely_levels / 4)
        else:
            analysis.budget.extend(count / chain.count)
        del self._method, self._vector
        return LevelStage(
            analysis, self._prepare, count, solution, _Shallower(solution, min(error, self._error) + left.error)
        )

    def _from_a_second_start(self, solution: Distribution, error: float) -> None:
        """No residual shows a wrong split between parts that seldom communicate, but two starts do."""
        tilt = np.random.default_rng(0).random(len(self._vector)) * np.linspace(0.1, 1, len(self._vector))
        vector, reached = self._vector * (0.1 + tilt), 1.0
        for _ in range(40):
            vector, fall = self._method.improve(vector, float(np.clip(1e-6 / reached, 1e-6, 1e-2)))
            difference = self._analysis.contract.difference(self._chain.distribution(vector), solution)
            if difference < 1e-5 + 10 * error:
                return
            if (reached := reached * min(fall, 0.5)) < 1e-12:
                break
        raise ConvergenceError(
            f"Two starts gave answers {difference:.1e} apart: parts of the chain seldom communicate."
        )

    def finished(self, solution: Distribution, error: float) -> float | None:
        analysis, chain = self._analysis, self._chain
        allowed = max(self.allowed, analysis.rounding_limit)
        if (misplaced := self._method.misplaced(allowed)) > allowed and self._rounds < 30:
            return None
        solution.known_residual = solution.known_residual or chain.residual(self._vector)
        imbalance = chain.misplaced(solution) if isinstance(self._method, Given) else 0.0
        if not imbalance <= max(self._tol, error):
            raise ConvergenceError(
                f"A probability of {imbalance:.1e} lies in the wrong levels: the chain passes between some of them too "
                "rarely for this backend. Solve each side alone, or loosen tol."
            )
        if self._is_doubted and self._reached:
            self._from_a_second_start(solution, error)
        analysis.memory.count = enough_count(chain.count, self._left, self._tol / 4)
        of_the_tail = 0.0 if chain.decay is None else 2 * analysis.decay.error / (1 - chain.decay)
        return max(error + misplaced, imbalance, 200 * EPSILON) + self._left.error + of_the_tail
