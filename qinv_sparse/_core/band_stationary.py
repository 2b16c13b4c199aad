"""The steady state of an irreducible chain whose moves lie in a band, accurate in every entry."""

import math

import numpy as np

from .banded import factor_band, solve_band
from .errors import ConvergenceError
from .jit import kernel
from .typing import Floats

_SAFE = 1e150  # while the masses stay within this factor of 1, whatever underflows beside them cannot count


@kernel
def _unwind(weights: Floats, mantissas: Floats, exponents: Floats) -> None:
    """Each state's mass from the later ones'. Each has an exponent of its own, as a valley may be beyond any range."""
    size, width = weights.shape
    mantissas[-1] = 1.0
    for row in range(size - 2, -1, -1):
        reach = min(width, size - 1 - row)
        scale, total = -1e18, 0.0
        for step in range(reach):
            if weights[row, step] > 0:
                scale = max(scale, exponents[row + 1 + step])
        for step in range(reach):
            total += weights[row, step] * mantissas[row + 1 + step] * 2.0 ** min(0, exponents[row + 1 + step] - scale)
        parts = math.frexp(total)
        mantissas[row] = parts[0]
        exponents[row] = scale + parts[1]


_unwind.uncompiled(_unwind.function, lambda weights, *_: 2e-6 * weights.size)


def band_stationary(band: Floats, up: int, down: int) -> Floats:
    """π, by Grassmann–Taksar–Heyman elimination. It spoils `band`, the rates as [row, column − row + down]."""
    size = len(band)
    exits, factors = np.zeros(size), np.zeros(band.size)
    is_regular = factor_band(band, exits, up, down, factors)
    if is_regular and not exits.any():  # a pivot that underflows leaves an exit behind
        line = np.zeros(up + size + down)
        masses = line[up : up + size]
        masses[-1] = 1.0
        solve_band(factors, 0, size, up, down, line)
        total = masses.sum()
        if total < _SAFE and masses.min() > 1 / _SAFE:
            return masses / total  # type: ignore[no-any-return]
        mantissas, exponents = np.zeros((2, size))
        _unwind(factors.reshape(size, -1)[:, up:-1].copy(), mantissas, exponents)
        if mantissas.all():
            with np.errstate(under="ignore"):
                masses = mantissas * 2.0 ** (exponents - exponents.max())
            return masses / masses.sum()  # type: ignore[no-any-return]
    raise ConvergenceError("The probabilities span more orders of magnitude than double precision holds.")
