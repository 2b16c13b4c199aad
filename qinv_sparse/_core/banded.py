"""Banded M-matrices, factored with no subtraction, for solving x·M = b.

M is given by its `moves`, as [row, column − row + down], and its row sums. A row of the factors holds `up`
weights of the earlier states, `down` weights of the later ones, and the pivot's reciprocal.
"""

import numpy as np

from .jit import kernel
from .typing import Floats

NARROW = 3
"""Bands of exactly this width on both sides are solved in registers."""


def _factor(moves: Floats, exits: Floats, up: int, down: int, factors: Floats) -> bool:
    """It spoils `moves` and `exits`. False if M is no M-matrix. A state that is never left is left at rate 1."""
    size, width = exits.size, up + down + 1
    for row in range(size):
        later, pivot = moves[row, down + 1 :], exits[row]
        for step in range(up):
            pivot += later[step]
        if not pivot >= 0:
            return False
        scale = 1 / pivot if pivot > 1e-300 else 1.0
        factors[row * width + width - 1] = scale
        for step in range(min(up, size - 1 - row)):
            factors[(row + 1 + step) * width + up - 1 - step] = later[step] * scale
        for step in range(min(down, size - 1 - row)):
            weight = moves[row + 1 + step, down - 1 - step] * scale
            factors[row * width + up + step] = weight
            if weight:
                exits[row + 1 + step] += weight * (exits[row] if pivot > 1e-300 else 1.0)
                target = moves[row + 1 + step, down - step :]
                for column in range(up):
                    target[column] += weight * later[column]
    return True


def _solve(factors: Floats, first: int, size: int, up: int, down: int, x: Floats) -> None:
    """In place, on x[up : up + size], with the factors from `first` on. x has room for `down` more."""
    width = up + down + 1
    if up == NARROW and down == NARROW:
        far = middle = near = 0.0
        for row in range(size):
            at, place = np.uint64(first + row * width), np.uint64(up + row)
            older = x[place] + factors[at] * far + factors[at + np.uint64(1)] * middle
            far, middle, near = middle, near, older + factors[at + np.uint64(2)] * near
            x[place] = near
        far = middle = near = 0.0
        for row in range(size - 1, -1, -1):
            at, place = np.uint64(first + row * width + up), np.uint64(up + row)
            older = x[place] * factors[at + np.uint64(3)] + factors[at + np.uint64(2)] * far
            older += factors[at + np.uint64(1)] * middle
            far, middle, near = middle, near, older + factors[at] * near
            x[place] = near
        return
    for edge in range(up):
        x[edge] = 0.0
    for edge in range(down):
        x[up + size + edge] = 0.0
    for row in range(size):
        total = 0.0
        for step in range(up):
            total += factors[np.uint64(first + row * width + step)] * x[np.uint64(row + step)]
        x[up + row] += total
    for row in range(size - 1, -1, -1):
        total = 0.0
        for step in range(down):
            total += factors[np.uint64(first + row * width + up + step)] * x[np.uint64(up + row + 1 + step)]
        x[up + row] = total + x[up + row] * factors[first + row * width + width - 1]


factor_band = kernel(_factor, allocates=False, reorder=True)
solve_band = kernel(_solve, allocates=False, reorder=True)
