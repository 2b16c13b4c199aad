"""Banded M-matrices, factored with no subtraction, for solving x·M = b.

M is given by its `moves`, as [row, column − row + down], and its row sums. A row of the factors holds `up`
weights of the earlier states, `down` weights of the later ones, and the pivot's reciprocal.
"""

from functools import partial

import numpy as np

from .jit import kernel
from .typing import Floats

NARROW = 3
"""Bands of exactly this width on both sides are solved in registers."""


def _factor(moves: Floats, exits: Floats, up: int, down: int, factors: Floats) -> bool:
    """Factor M, spoiling `moves` and `exits`.

    False if M is no M-matrix. A state that is never left is left at rate 1.
    """
    size = exits.size
    width = up + down + 1
    for row in range(size):
        later = moves[row, down + 1 :]
        pivot = exits[row]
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


@partial(kernel, allocates=False, reorder=True, inline=True)
def _substitute(factors: Floats, base: int, pitch: int, start: int, size: int, reach: int, way: int, x: Floats) -> None:
    """Substitute through one triangle.

    Going `way` from `start`, x[i] gains each of the `reach` x[j] before it, times factors[base + i·pitch + j].

    Four go at once, since each would otherwise wait for the last one's store.
    """
    at = np.uint64
    grouped = size // 4 * 4 if reach >= 3 else 0
    for i in range(start, start + way * grouped, 4 * way):
        p = base + i * pitch
        q = p + way * pitch
        r = p + 2 * way * pitch
        s = p + 3 * way * pitch
        shared = i - reach + 3 if way > 0 else i + 1
        a = 0.0
        b = 0.0
        c = 0.0
        d = 0.0
        for j in range(shared, shared + reach - 3):
            known = x[at(j)]
            a, b = a + factors[at(p + j)] * known, b + factors[at(q + j)] * known
            c, d = c + factors[at(r + j)] * known, d + factors[at(s + j)] * known
        e = i - way * reach
        f = i - way * (reach - 1)
        g = i - way * (reach - 2)
        j = i + way
        k = i + 2 * way
        m = i + 3 * way
        a += x[at(i)] + factors[at(p + e)] * x[at(e)] + factors[at(p + f)] * x[at(f)] + factors[at(p + g)] * x[at(g)]
        b += x[at(j)] + factors[at(q + f)] * x[at(f)] + factors[at(q + g)] * x[at(g)] + factors[at(q + i)] * a
        c += x[at(k)] + factors[at(r + g)] * x[at(g)] + factors[at(r + i)] * a + factors[at(r + j)] * b
        d += x[at(m)] + factors[at(s + i)] * a + factors[at(s + j)] * b + factors[at(s + k)] * c
        x[at(i)], x[at(j)], x[at(k)], x[at(m)] = a, b, c, d
    for i in range(start + way * grouped, start + way * size, way):
        a = x[at(i)]
        for j in range(i - way * reach, i, way):
            a += factors[at(base + i * pitch + j)] * x[at(j)]
        x[at(i)] = a


@partial(kernel, allocates=False, inline=True, fused=True)
def _solve_narrow(factors: Floats, first: int, size: int, x: Floats) -> None:
    """The sums must keep their order, in which each row waits only one operation for the last."""
    width = 2 * NARROW + 1
    far = middle = near = 0.0
    for row in range(size):
        at = np.uint64(first + row * width)
        place = np.uint64(NARROW + row)
        older = x[place] + factors[at] * far + factors[at + np.uint64(1)] * middle
        far = middle
        middle = near
        near = older + factors[at + np.uint64(2)] * near
        x[place] = near
    far = middle = near = 0.0
    for row in range(size - 1, -1, -1):
        at = np.uint64(first + row * width + NARROW)
        place = np.uint64(NARROW + row)
        older = x[place] * factors[at + np.uint64(3)] + factors[at + np.uint64(2)] * far
        older += factors[at + np.uint64(1)] * middle
        far = middle
        middle = near
        near = older + factors[at] * near
        x[place] = near


def _solve(factors: Floats, first: int, size: int, up: int, down: int, x: Floats) -> None:
    """Solve x·M = b in place, on x[up : up + size], with the factors from `first` on. x has room for `down` more."""
    width = up + down + 1
    if up == NARROW and down == NARROW:
        _solve_narrow(factors, first, size, x)
        return
    for edge in range(up):
        x[edge] = 0.0
    for edge in range(down):
        x[up + size + edge] = 0.0
    _substitute(factors, first - up * (width - 1), width - 1, up, size, up, 1, x)
    for row in range(size):
        x[np.uint64(up + row)] *= factors[np.uint64(first + row * width + width - 1)]
    _substitute(factors, first - up * (width - 1) - 1, width - 1, up + size - 1, size, down, -1, x)


factor_band = kernel(_factor, allocates=False, reorder=True)
solve_band = kernel(_solve, allocates=False, reorder=True)


@partial(kernel, allocates=False, fused=True)
def solve_band_from_the_right(factors: Floats, size: int, up: int, down: int, x: Floats) -> None:
    """M·x = b, in place on x[:size]."""
    width = up + down + 1
    at = np.uint64
    if up == NARROW and down == NARROW:  # in registers
        near = middle = far = 0.0
        for row in range(size):
            own = x[at(row)] + near
            first = at(row * width + NARROW)
            near = middle + factors[first] * own
            middle = far + factors[first + at(1)] * own
            far = factors[first + at(2)] * own
            x[at(row)] = own * factors[first + at(3)]
        near = middle = far = 0.0
        for row in range(size - 1, -1, -1):
            own = x[at(row)] + near
            first = at(row * width)
            near, middle = middle + factors[first + at(2)] * own, far + factors[first + at(1)] * own
            far = factors[first] * own
            x[at(row)] = own
        return
    for row in range(size):
        own = x[at(row)]
        for step in range(min(down, size - 1 - row)):
            x[at(row + 1 + step)] += factors[at(row * width + up + step)] * own
        x[at(row)] = own * factors[at(row * width + width - 1)]
    for row in range(size - 1, 0, -1):
        own = x[at(row)]
        for step in range(max(0, up - row), up):
            x[at(row - up + step)] += factors[at(row * width + step)] * own


def _factor_by_rows(moves: Floats, exits: Floats, up: int, down: int, factors: Floats) -> bool:
    size, width = moves.shape
    band = np.pad(moves, ((0, down), (0, 0)))
    given_exits, exits = exits, np.pad(exits, (0, down))
    rows = factors[: moves.size]
    rows = rows.reshape(size, width)
    whole = np.lib.stride_tricks.as_strided(band.ravel()[down:], (size + down, size + up), (8 * (width - 1), 8))
    for row in range(size):
        later = whole[row, row + 1 : row + 1 + up]
        below = slice(row + 1, row + 1 + down)
        pivot = exits[row] + later.sum()
        if not pivot >= 0:
            return False
        rows[row, -1] = scale = 1 / pivot if pivot > 1e-300 else 1.0
        rows[row, up:-1] = weights = whole[below, row] * scale
        exits[below] += weights * (exits[row] if pivot > 1e-300 else 1.0)
        whole[below, row + 1 : row + 1 + up] += weights[:, None] * later
    given_exits[:] = exits[:size]
    for step in range(min(up, size - 1)):
        rows[1 + step :, up - 1 - step] = (band[:size, down + 1 + step] * rows[:, -1])[: size - 1 - step]
    return True


def _solve_by_blas(factors: Floats, size: int, up: int, down: int, x: Floats, right: bool) -> None:
    from scipy.linalg.blas import dtbsv

    rows = factors[: size * (up + down + 1)].reshape(size, -1)
    earlier = partial(dtbsv, up, -rows[:, : up + 1].T, lower=0, trans=not right, diag=1)
    later = partial(dtbsv, down, -rows[:, up - 1 : -1].T, lower=1, trans=not right, diag=1)
    x[:size] = earlier(later(x[:size]) * rows[:, -1]) if right else later(earlier(x[:size]) * rows[:, -1])


factor_band.uncompiled(_factor_by_rows, lambda _, exits, up, down, __: len(exits) * (6e-6 + 2e-9 * up * down))
solve_band.uncompiled(lambda f, first, size, up, down, x: _solve_by_blas(f[first:], size, up, down, x[up:], False))
solve_band_from_the_right.uncompiled(partial(_solve_by_blas, right=True))
