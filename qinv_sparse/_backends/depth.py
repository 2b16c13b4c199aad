"""Choose a truncation depth: deepen the chain until the measures stop moving.

The top level of each chain stands for the whole geometric tail, so the error falls with R's second
eigenvalue. That is not known, so the error is extrapolated at the first one's slower rate.
"""

import math
from collections.abc import Callable

from .._core.errors import ConvergenceError
from .._core.typing import EPSILON
from .._qbd.distribution import Distribution
from .problem import Problem

STEP = 16
MAX_LEVELS = 2**17
_FIRST_ACCURACY = 1e-6
_SAFETY = 3

SolveAt = Callable[[int, float], tuple[Distribution, float]]
"""From a number of repeating levels and the accuracy wanted, to that chain's solution and the accuracy reached."""


def _following(levels: int) -> int:
    return STEP * math.ceil(1.5 * levels / STEP)


def _extrapolation(ratio: float) -> float:
    """The error that remains, over the last change, if each deepening multiplies the error by `ratio`."""
    return _SAFETY * ratio / (1 - ratio) if ratio < 1 else math.inf


def deepen(problem: Problem, solve_at: SolveAt) -> tuple[Distribution, float]:
    """The solution at the first sufficient depth, and its error estimate."""
    decay, tol = problem._facts.decay, problem.tol
    rounding = 32 * EPSILON / (1 - decay.rate)
    levels, change = STEP, math.inf
    seconds_per_level = (
        problem._work_budget.estimate / problem._facts.likely_levels / 2.4
    )  # the estimate covers every depth tried
    shallow, shallow_error = solve_at(levels, max(tol / 4, _FIRST_ACCURACY))
    while (deeper := _following(levels)) <= MAX_LEVELS:
        ratio = decay.rate ** (deeper - levels)
        problem._work_budget.spend(deeper * seconds_per_level)
        deep, deep_error = solve_at(deeper, tol / 4 / min(max(1, _extrapolation(ratio)), 100))
        change, earlier_change = problem._facts.gauge.difference(shallow, deep), change
        # The tail may thin out more slowly than ηⁿ at first: a burst must last long enough to get there.
        masses = [deep.law.at_least(solution.law.held - 1) for solution in (shallow, deep)]
        if masses[1] > EPSILON:
            ratio = max(ratio, masses[1] / masses[0])
        error = change * _extrapolation(ratio) if change else 0.0
        noise = rounding + shallow_error + deep_error
        # Where rounding hides the change, and has for two steps or after a steep fall, depth adds nothing.
        stuck = change <= noise and earlier_change < math.inf and (shallow_error <= max(tol, 10 * rounding))
        if stuck:
            error = min(error, 3 * change)
        error += deep_error + 2 * decay.error / (1 - decay.rate)
        if error <= tol or stuck:
            return deep, error
        if noise < change and earlier_change < math.inf:
            fall = min(ratio, change / earlier_change)
            needed = (deeper - levels) * math.log(tol / change) / math.log(fall) if fall < 1 else MAX_LEVELS
            problem._work_budget.foresee((deeper + needed) * seconds_per_level)
        levels, shallow, shallow_error = deeper, deep, deep_error
    raise ConvergenceError(f"The measures still moved by {change:.1e} at {levels:,} levels.")
