"""A sparse chain reordered into a band, and eliminated with no subtraction: slow, but right however stiff it is."""

import math

import numpy as np
from scipy.sparse import csgraph

from .._core.banded import factor_band, solve_band, solve_band_from_the_right
from .._core.errors import ConvergenceError
from .._core.jit import kernel
from .._core.typing import Floats, Sparse
from .cuts import as_graph

_MOST_WORK, _MOST_BYTES = 1e10, 2e9


@kernel
def _unwind(factors: Floats, width: int, mantissas: Floats, exponents: Floats) -> None:
    """Each state's mass from the later ones'. Each has an exponent of its own, as a valley may be beyond any range."""
    size, pitch = len(mantissas), 2 * width + 1
    mantissas[-1] = 1.0
    for row in range(size - 2, -1, -1):
        reach, first = min(width, size - 1 - row), row * pitch + width
        scale, total = -1e18, 0.0
        for step in range(reach):
            if factors[first + step] > 0:
                scale = max(scale, exponents[row + 1 + step])
        for step in range(reach):
            total += (
                factors[first + step] * mantissas[row + 1 + step] * 2.0 ** min(0, exponents[row + 1 + step] - scale)
            )
        parts = math.frexp(total)
        mantissas[row], exponents[row] = parts[0], scale + parts[1]


_unwind.uncompiled(_unwind.function, lambda factors, *_: 1e-6 * len(factors))


class ExactBand:
    def __init__(self, moves: Sparse, exits: Floats, budget: float = _MOST_BYTES) -> None:
        self._order = csgraph.reverse_cuthill_mckee(as_graph(moves + moves.T), symmetric_mode=True)
        self._entries, self._exits = moves[self._order][:, self._order].tocoo(), exits[self._order]
        self._width = int(np.abs(self._entries.col - self._entries.row).max(initial=1))
        self._shift, self._factors = math.nan, np.empty(0)
        if len(exits) * self._width**2 > _MOST_WORK or 32 * len(exits) * self._width > budget:
            raise ConvergenceError(
                f"A chain of {len(exits):,} states makes some moves too rarely, beside its fastest, for its size."
            )

    def _factor(self, shift: float) -> Floats:
        width, entries = self._width, self._entries
        if shift != self._shift:
            band = np.zeros((len(self._exits), 2 * width + 1))
            band[entries.row, entries.col - entries.row + width] = entries.data
            self._shift, self._factors = shift, np.zeros(band.size)
            self._is_regular = factor_band(band, self._exits + shift, width, width, self._factors)
        return self._factors

    def is_regular(self, shift: float) -> bool:
        """False if shift − Q is no M-matrix, as it may be where some exits are negative."""
        self._factor(shift)
        return bool(self._is_regular)

    def solve(self, shift: float, source: Floats, *, right: bool = False) -> Floats:
        """x·(shift − Q) = source, or (shift − Q)·x = source."""
        line, x, width = np.pad(source[self._order], self._width), np.empty(len(source)), self._width
        if right:
            solve_band_from_the_right(self._factor(shift), len(x), width, width, line[width:])
        else:
            solve_band(self._factor(shift), 0, len(x), width, width, line)
        x[self._order] = line[width:-width]
        return x

    def stationary(self) -> Floats:
        """Of an irreducible chain with no exits."""
        mantissas, exponents, x = np.zeros((3, len(self._exits)))
        _unwind(self._factor(0.0), self._width, mantissas, exponents)
        if not mantissas.all():
            raise ConvergenceError("The probabilities span more orders of magnitude than double precision holds.")
        with np.errstate(under="ignore"):
            x[self._order] = mantissas * 2.0 ** (exponents - exponents.max())
        return x / x.sum()
