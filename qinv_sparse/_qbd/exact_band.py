"""A sparse chain reordered into a band, and eliminated with no subtraction: slow, but right however stiff it is."""

import math

import numpy as np
from scipy.sparse import csgraph

from .._core.banded import factor_band, solve_band, solve_band_from_the_right
from .._core.errors import ConvergenceError
from .._core.jit import kernel
from .._core.typing import Floats, Sparse
from .cuts import as_graph

_MOST_WORK = 1e10  # multiplications: some ten seconds
MOST_BAND_BYTES = 2e9  # for a caller that has no memory limit at hand


@kernel
def _unwind(factors: Floats, width: int, mantissas: Floats, exponents: Floats) -> None:
    """Each state's mass from the later ones'. Each has an exponent of its own, as a valley may be beyond any range."""
    size = len(mantissas)
    pitch = 2 * width + 1
    mantissas[-1] = 1.0
    for row in range(size - 2, -1, -1):
        reach = min(width, size - 1 - row)
        first = row * pitch + width
        scale, total = -1e18, 0.0
        for step in range(reach):
            if factors[first + step] > 0:
                scale = max(scale, exponents[row + 1 + step])
        for step in range(reach):
            total += (
                factors[first + step] * mantissas[row + 1 + step] * 2.0 ** min(0, exponents[row + 1 + step] - scale)
            )
        parts = math.frexp(total)
        mantissas[row] = parts[0]
        exponents[row] = scale + parts[1]


_unwind.uncompiled(_unwind.function, lambda factors, *_: 1e-6 * len(factors))


class BandedGTH:
    """Grassmann–Taksar–Heyman (GTH) elimination, in the band that the reverse Cuthill–McKee order gives."""

    def __init__(self, moves: Sparse, exits: Floats, budget: float = MOST_BAND_BYTES) -> None:
        self._order = csgraph.reverse_cuthill_mckee(as_graph(moves + moves.T), symmetric_mode=True)
        entries = moves[self._order][:, self._order].tocoo()
        self._exits = exits[self._order]
        self._width = width = int(np.abs(entries.col - entries.row).max(initial=1))
        if len(exits) * width**2 > _MOST_WORK or 32 * len(exits) * width > budget:
            raise ConvergenceError(
                f"A chain of {len(exits):,} states makes some moves too rarely, beside its fastest, for its size."
            )
        band = np.zeros((len(exits), 2 * width + 1))
        band[entries.row, entries.col - entries.row + width] = entries.data
        self._factors = np.zeros(band.size)
        self.is_regular = bool(factor_band(band, self._exits, width, width, self._factors))
        """False if −Q is no regular M-matrix, as it may be where some exits are negative."""

    def solve(self, source: Floats, right: bool) -> Floats:
        """The x with −Q·x = source, or with −x·Q = source."""
        width = self._width
        line = np.pad(source[self._order], width)
        if right:
            solve_band_from_the_right(self._factors, len(source), width, width, line[width:])
        else:
            solve_band(self._factors, 0, len(source), width, width, line)
        x = np.empty(len(source))
        x[self._order] = line[width:-width]
        return x

    def stationary(self) -> Floats:
        """The steady state of an irreducible chain with no exits."""
        mantissas, exponents, x = np.zeros((3, len(self._exits)))
        _unwind(self._factors, self._width, mantissas, exponents)
        if not mantissas.all():
            raise ConvergenceError("The probabilities span more orders of magnitude than double precision holds.")
        with np.errstate(under="ignore"):
            x[self._order] = mantissas * 2.0 ** (exponents - exponents.max())
        return x / x.sum()
