"""x·(σ − Q) = b by an elimination with no subtraction: slow, but right however rarely the chain ends."""

import math

import numpy as np
from scipy.sparse import csgraph

from .._core.banded import factor_band, solve_band
from .._core.errors import ConvergenceError
from .._core.typing import Floats, Sparse
from .._qbd.ladder import as_graph

_MOST_WORK = 1e10


class ExactBand:
    def __init__(self, moves: Sparse, exits: Floats, budget: int) -> None:
        self._order = csgraph.reverse_cuthill_mckee(as_graph(moves + moves.T), symmetric_mode=True)
        self._entries, self._exits = moves[self._order][:, self._order].tocoo(), exits[self._order]
        self._width = int(np.abs(self._entries.col - self._entries.row).max(initial=1))
        self._shift, self._factors = math.nan, np.empty(0)
        if len(exits) * self._width**2 > _MOST_WORK or 32 * len(exits) * self._width > budget:
            raise ConvergenceError("The chain ends too rarely, beside its fastest rates, for its size.")

    def solve(self, shift: float, right: Floats) -> Floats:
        size, width, entries = len(right), self._width, self._entries
        if shift != self._shift:
            band = np.zeros((size, 2 * width + 1))
            band[entries.row, entries.col - entries.row + width] = entries.data
            self._shift, self._factors = shift, np.zeros(band.size)
            factor_band(band, self._exits + shift, width, width, self._factors)
        line, x = np.pad(right[self._order], width), np.empty(size)
        solve_band(self._factors, 0, size, width, width, line)
        x[self._order] = line[width:-width]
        return x
