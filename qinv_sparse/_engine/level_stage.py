"""The iteration for a steady state on one truncation, by any method; and when to go deeper.

A *truncation* is the finite chain of a process's first levels. Where the levels repeat, its top stands for a geometric
tail; otherwise it is a *cut*. A *second mode* is a range of levels far out at which mass gathers again.
"""

import math
import weakref
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import NamedTuple

import numpy as np

from .._core.errors import ConvergenceError
from .._core.typing import DEFAULT_TOL, EPSILON, Floats
from .._qbd.distribution import Distribution, Geometric
from .._qbd.stationary import scattered_start
from .analysis import Analysis
from .iteration import Stage
from .method import BackendMethod, Method
from .truncation import SeveralClosedClasses, Truncation
from .truncation_error import MAX_LEVELS, TruncationError, cut_error, enough_count, next_count, tail_closure_error

Prepare = Callable[[int], tuple[Truncation, Method]]
"""Makes the truncation of so many levels, and the method that solves it."""
_ERROR_PER_RESIDUAL = 200  # over varied chains, the error fell by up to so much less than the residual
_BEYOND_A_MODE = 2.1  # a cut trusts only its lower half
_SPREAD = 1e3  # tolerances: a thousandth of this still shows if it stays at a mode, and the rest soon drains
_NEIGHBOUR = 1e-2  # about how far off a similar process's answer is
_LEAST_REDUCTION = 1e-6  # at first: the coarse chain must keep up, and a lack of depth show early


_SECOND_REDUCTION = 1e-6  # brings a second start well within the five digits to which it must agree


class _Shallower(NamedTuple):
    solution: Distribution
    error: float
    """Its error, with what its truncation was thought to leave out."""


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
                self._truncation, self._method = prepare(count)
                break
            except SeveralClosedClasses:
                count *= 2
        far_drift = analysis.drift_beyond(count)
        if far_drift and far_drift.has_modes_apart(count):
            guess, self._vector = None, self._truncation.chain.mask
        else:
            self._vector = self._truncation.vector(guess)
        self.name = f"{count:,} levels"
        self.allowed = self._tol / 4
        self._shallower = shallower
        self._had_a_guess = guess is not None
        self._left = TruncationError(math.nan, 1.0)
        self._reached = 1.0
        self._rounds = 0
        self._is_exact = False
        self._second_start: Future[tuple[Floats, float]] | None = None
        self._first_error = min(1.0, shallower.error) if shallower else 1.0 if guess is None else _NEIGHBOUR

    def advance(self, error: float) -> float:
        likely = error if error < math.inf else self._first_error * (10 * self._reached if self._rounds else 1)
        least = _LEAST_REDUCTION / (50 if self._rounds else 1)
        reduction = float(np.clip(self.allowed / 2 / _ERROR_PER_RESIDUAL / (likely + 1e-300), least, 1e-3))
        self._vector, reached = self._method.improve(self._vector, reduction)
        self._reached = self._reached * reached
        self._rounds = self._rounds + 1
        if self._rounds == 1 and self._truncation.is_whole and not self._analysis.has_one_mode:
            self._begin_a_second_start()
        self._is_exact = not reached
        self.residual = max(self._reached, 4 * EPSILON) if np.isfinite(self._vector.sum()) else math.nan
        return min(3.0, _ERROR_PER_RESIDUAL * reached) if reached < 0.1 else 10 / max(1 - reached, 0.01)

    def measure(self) -> Distribution:
        return self._truncation.distribution(self._vector)

    def at_rounding(self, change: float, error: float) -> float | None:
        return 3 * change if change < max(self._analysis.rounding_limit, self.allowed / 4) else None

    def _left_out(self, solution: Distribution, error: float) -> TruncationError:
        analysis, truncation = self._analysis, self._truncation
        if isinstance(solution, Geometric):
            left = tail_closure_error(solution, truncation.decay or 0.0, truncation.boundary)
        else:
            left = cut_error(solution.law)
            if error <= self.allowed:  # a measure may grow faster than the moments do
                left = left._replace(error=max(left.error, analysis.declared(solution)[1]))
        if self._shallower is None or error > self.allowed:
            return left
        change = analysis.contract.difference(self._shallower.solution, solution)
        if change < 100 * (error + truncation.count * EPSILON) + analysis.rounding_limit / 100:
            return left._replace(error=min(left.error, 3 * change))  # only noise is left
        # The change that deepening made shows how good the forecast of it was.
        return left._replace(error=left.error * max(1.0, change / (self._shallower.error + 1e-300)))

    def refined(self, solution: Distribution, error: float) -> Stage | None:
        truncation = self._truncation
        before = self._left.error
        is_settled = error <= self.allowed
        self._left = TruncationError(0.0, 0.0) if truncation.is_whole else self._left_out(solution, error)
        missing = self._left.error
        noise = 100 * error if error < math.inf else 1e3 * self._reached
        if is_settled and truncation.decay is None and not truncation.is_whole:
            solution.known_residual = held_back = truncation.residual(self._vector)
            missing += self._tol * ((held_back or 0) > self._tol)
            second_mode = self._second_mode(solution)
            if second_mode:
                return self._reaching(second_mode)
        if missing <= self._tol / 2:
            return None
        # What is far larger than the iteration's error, or was hardly changed by a round of it, is no noise.
        is_large = noise < min(
            10 * missing, 1e-2, 1e4 * solution.law.at_least(truncation.count - truncation.count // 4)
        )
        if not (is_settled or is_large or before / 1.5 < missing < 1.5 * before):
            return None
        count = self._next_count(missing)
        shallower = _Shallower(solution, min(error, noise) + self._left.error)
        del self._method, self._vector
        return LevelStage(self._analysis, self._prepare, count, solution, shallower)

    def _second_mode(self, solution: Distribution) -> int | None:
        """The level of a second mode or a trap that this cut has not weighed."""
        analysis, count = self._analysis, self._truncation.count
        far_drift = analysis.drift_beyond(count)
        if far_drift is None:
            return None
        # A cut drops the states of its upper half that have no way down, as that may lead over the top.
        dropped = self._truncation.highest_left_out(min(count, analysis.first_count))
        return far_drift.second_mode(solution.law, self._tol / 4) or (dropped if dropped >= count // 2 else None)

    def _reaching(self, second_mode: int) -> "LevelStage":
        """The stage that takes in a second mode or a trap. What was found so far is no guide there."""
        analysis, count = self._analysis, self._truncation.count
        if _BEYOND_A_MODE * second_mode >= MAX_LEVELS:
            raise ConvergenceError(
                f"The process may be caught as far out as level {second_mode:,}, which is too far to solve. "
                "Make it fall faster than it rises there, or give its level an end."
            )
        deeper = 8 * math.ceil(_BEYOND_A_MODE * (second_mode + 1) / 8)
        analysis.budget.extend(deeper / count)
        del self._method, self._vector
        return LevelStage(analysis, self._prepare, deeper, None)

    def _next_count(self, missing: float) -> int:
        analysis = self._analysis
        count = self._truncation.count
        is_cut = self._truncation.decay is None
        deepest = analysis.most_levels or MAX_LEVELS
        if count >= deepest:
            hint = " If the rules repeat from some level on, give repeats_from." * (
                is_cut and not analysis.has_one_mode
            )
            raise ConvergenceError(f"The levels beyond {count:,} may still move the measures by {missing:.1e}.{hint}")
        # Only a geometric tail can be foreseen far ahead.
        deeper = min(deepest, next_count(count, self._left, self._tol / 8, 4 if is_cut and analysis.has_drift else 2.5))
        if is_cut:  # every other backend must go as deep, so depth is no reason to give way
            analysis.budget.extend(deeper / count)
        else:
            per_level = analysis.budget.estimate / analysis.likely_levels / 2
            analysis.budget.foresee(
                per_level * next_count(count, self._left, self._tol, MAX_LEVELS if self._shallower else 4)
            )
            analysis.budget.spend(per_level * deeper / 2)
        return deeper

    def _disturbed(self) -> Floats:
        """The present vector, far off. It has some mass at every state, in case a guess had next to none at a mode."""
        tilt = scattered_start(len(self._vector))
        vector = self._vector * (0.1 + tilt / tilt.max())
        if self._had_a_guess:
            even = self._truncation.chain.mask
            vector += even * (min(1.0, _SPREAD * max(self._tol, DEFAULT_TOL)) * vector.sum() / even.sum())
        return vector

    def _begin_a_second_start(self) -> None:
        """Make its first round on another core, while this one goes on. That ends if this stage is given up."""
        stage = weakref.ref(self)

        def go_on(_: float) -> None:
            if stage() is None:
                raise ConvergenceError("The solve has ended.")

        twin = self._method.twin(go_on) if self._analysis.request.threads > 1 else None
        if twin is not None:
            pool = ThreadPoolExecutor(1)
            self._second_start = pool.submit(copy_context().run, twin.improve, self._disturbed(), _SECOND_REDUCTION)
            pool.shutdown(wait=False)

    def _from_a_second_start(self, solution: Distribution, error: float) -> None:
        """No residual shows a wrong split between parts that seldom communicate, but two starts do."""
        begun, self._second_start = self._second_start, None
        vector = self._vector if begun else self._disturbed()
        reached = 1.0
        for _ in range(40):
            reduction = float(np.clip(_SECOND_REDUCTION / reached, _SECOND_REDUCTION, 1e-2))
            vector, fall = begun.result() if begun else self._method.improve(vector, reduction)
            begun = None
            difference = self._analysis.contract.difference(self._truncation.distribution(vector), solution)
            if difference < 1e-5 + 10 * error:
                return
            reached = reached * min(fall, 0.5)
            if reached < 1e-12:
                break
        raise ConvergenceError(
            f"Two starts gave answers {difference:.1e} apart: parts of the chain seldom communicate."
        )

    def finished(self, solution: Distribution, error: float) -> float | None:
        analysis, truncation = self._analysis, self._truncation
        allowed = max(self.allowed, analysis.rounding_limit)
        misplaced = self._method.misplaced(allowed)
        if misplaced > allowed and self._rounds < 30:
            return None
        solution.known_residual = solution.known_residual or truncation.residual(self._vector)
        imbalance = truncation.misplaced(solution) if isinstance(self._method, BackendMethod) else 0.0
        if not imbalance <= max(self._tol, error):
            raise ConvergenceError(
                f"A probability of {imbalance:.1e} lies in the wrong levels: the chain passes between some of them too "
                "rarely for this backend. Solve each side alone, or loosen tol."
            )
        if (not analysis.has_one_mode or isinstance(self._method, BackendMethod)) and not self._is_exact:
            self._from_a_second_start(solution, error)
        analysis.warm_start.count = enough_count(truncation.count, self._left, self._tol / 4)
        of_the_tail = 0.0 if truncation.decay is None else 2 * analysis.decay.error / (1 - truncation.decay)
        return max(error + misplaced, imbalance, 200 * EPSILON) + self._left.error + of_the_tail
