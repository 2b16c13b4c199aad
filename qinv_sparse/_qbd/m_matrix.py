"""Direct solves with a sparse M-matrix, which is given by a chain's moves and its exits.

The matrix is diag(the moves' row sums + exits) − moves. SuperLU is quick, but forms each pivot by a subtraction, which
loses an exit that is slow beside the moves. So its factors are tested, and refined or replaced if they fail.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.cached import cached_property
from .._core.errors import ConvergenceError
from .._core.typing import Floats, Sparse
from .blocks import diagonal_matrix, row_of_entries, row_sums
from .exact_band import BandedGTH
from .sparse_lu import SingularError, SparseLU, sparsest_ordering
from .stationary import net_inflow

Solve = Callable[[Floats, bool], Floats]
"""From b, and whether it stands on the right, to the x with M·x = b or with x·M = b."""
_MOST_REFINABLE_LEAK = 1e-3  # each refinement gains about this factor, so a few give every digit
_MAX_REFINEMENTS = 12  # twice what that leak needs
_NEAR_A_POLE = 1e-9  # negative exits cancel in any method, so refinement may stall this far from the answer
_CLEARLY_NEGATIVE = 1e-9  # a pivot, beside the largest outflow; rounding leaves far less


class _Refined:
    """SuperLU's factors under iterative refinement, with residuals in which no large flows cancel."""

    def __init__(self, moves: Sparse, exits: Floats, factors: Any, accuracy: float, budget: float) -> None:
        self._moves, self._exits, self._factors = moves, exits, factors
        self._accuracy, self._budget = accuracy, budget

    @cached_property
    def _band(self) -> BandedGTH:
        return BandedGTH(self._moves, self._exits, self._budget)

    def _residual(self, x: Floats, source: Floats, right: bool) -> Floats:
        moves = self._moves
        if not right:
            return source + net_inflow(moves, x) - self._exits * x
        rows = row_of_entries(moves)
        return source + np.bincount(rows, moves.data * (x[moves.indices] - x[rows]), len(x)) - self._exits * x

    def __call__(self, source: Floats, right: bool) -> Floats:
        side = "N" if right else "T"
        x: Floats = self._factors.solve(source, side)
        for _ in range(_MAX_REFINEMENTS):
            step = self._factors.solve(self._residual(x, source, right), side)
            x += step
            if np.abs(step).sum() <= self._accuracy * np.abs(x).sum():
                return x
        if self._exits.min() < 0 and np.abs(step).sum() <= _NEAR_A_POLE * np.abs(x).sum():
            return x
        return self._band.solve(source, right)


def direct_solver(moves: Sparse, exits: Floats, accuracy: float, budget: float) -> Solve | None:
    """A solve by sparse factors, by those with refinement, or by elimination: the first that has this relative
    accuracy.

    Exits may be negative. If they are so negative that this is no M-matrix, the result is None.
    """
    outflow = row_sums(moves) + exits
    is_idle = outflow == 0  # such a state stands for none, as the padding of a vector does
    exits, outflow = np.where(is_idle, 1.0, exits), np.where(is_idle, 1.0, outflow)
    has_gains = exits.min() < 0
    least_pivot = 0.0
    leak = np.inf
    try:
        factors = SparseLU(diagonal_matrix(outflow) - moves, sparsest_ordering(moves), budget)
        least_pivot = factors.U.diagonal().min() if has_gains else 1.0
    except SingularError:
        pass
    if least_pivot < -_CLEARLY_NEGATIVE * np.abs(outflow).max():
        return None
    if least_pivot > 0:
        leak = np.abs(factors.solve(exits) - 1).max()  # from every state, all the mass must leave by the exits
    if leak <= accuracy:
        return lambda source, right: factors.solve(source, "N" if right else "T")
    if leak <= _MOST_REFINABLE_LEAK:
        return _Refined(moves, exits, factors, accuracy, budget)
    try:
        band = BandedGTH(moves, exits, budget)
    except ConvergenceError:
        if not has_gains:
            raise
        return _Refined(moves, exits, factors, accuracy, budget) if least_pivot > 0 else None
    return band.solve if band.is_regular else None
