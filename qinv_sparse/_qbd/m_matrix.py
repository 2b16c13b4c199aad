"""Solves with a sparse M-matrix, which is given by its moves and its exits."""

from collections.abc import Callable

import numpy as np

from .._core.errors import ConvergenceError
from .._core.typing import Floats, Sparse
from .blocks import diagonal_matrix, row_sums
from .exact_band import ExactBand
from .stationary import SingularError, factor

Solve = Callable[[Floats, bool], Floats]


def m_solver(moves: Sparse, exits: Floats, budget: int, most_leak: float) -> Solve | None:
    """From the left or the right; None if there is no M-matrix. SuperLU subtracts, so must show that nothing leaks."""
    outflow, leak = row_sums(moves) + exits, np.inf
    exits = np.where(outflow == 0, 1.0, exits)
    try:
        factors = factor(diagonal_matrix(np.where(outflow == 0, 1.0, outflow)) - moves, "MMD_AT_PLUS_A")
        if exits.min() >= 0 or (factors.U.diagonal() > 0).all():
            leak = np.abs(factors.solve(exits) - 1).max()
    except SingularError:
        pass
    if not leak <= most_leak:
        try:
            band = ExactBand(moves, exits, budget)
            return (lambda source, right: band.solve(0.0, source, right=right)) if band.is_regular(0.0) else None
        except ConvergenceError:
            if not leak <= 20 * most_leak:
                raise
    return lambda source, right: factors.solve(source, "N" if right else "T")
