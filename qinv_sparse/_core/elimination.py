"""Dense M-matrix algebra with no subtraction, so that every entry of a result is accurate.

An M-matrix is given by its `moves` (minus its off-diagonal entries; the diagonal is not read) and
its row sums, the `exits`. Pivots are rebuilt from those, as in the Grassmann-Taksar-Heyman method.
Large matrices are halved recursively, which leaves the work to matrix products.
"""

import itertools

import numpy as np

from .deadline import check_time
from .errors import ConvergenceError
from .jit import kernel
from .typing import Floats

_SMALL = 48  # rows: below it, plain loops beat the matrix products of halving
_BLOCK = 256  # states that are eliminated at once: enough for matrix products to run at full speed


@kernel
def invert_many(moves: Floats, exits: Floats, out: Floats) -> bool:
    """out[case] = M⁻¹, for M with moves[case] and the row sums exits[case]. False if some M is no M-matrix."""
    width = moves.shape[1]
    work = np.empty((width, width))
    sums = np.empty(width)
    for case in range(len(moves)):
        for row in range(width):
            sums[row] = exits[case, row]
            for column in range(width):
                work[row, column] = moves[case, row, column]
                out[case, row, column] = 1.0 if row == column else 0.0
        for step in range(width):
            pivot = sums[step]
            for column in range(step + 1, width):
                pivot += work[step, column]
            if not pivot > 0:
                return False
            sums[step] /= pivot
            for column in range(width):
                work[step, column] /= pivot
                out[case, step, column] /= pivot
            for row in range(width):
                if row != step:
                    weight = work[row, step]
                    sums[row] += weight * sums[step]
                    for column in range(width):
                        work[row, column] += weight * work[step, column]
                        out[case, row, column] += weight * out[case, step, column]
    return True


@invert_many.uncompiled
def _(moves: Floats, exits: Floats, out: Floats) -> bool:
    width = moves.shape[1]
    work = np.empty((*exits.shape, 2 * width + 1))  # the moves, the row sums and the inverse, side by side
    work[..., :width] = moves
    work[..., width] = exits
    work[..., width + 1 :] = np.eye(width)
    for step in range(width):
        pivots = work[..., step, step + 1 : width + 1].sum(axis=-1)
        if not (pivots > 0).all():
            return False
        row = work[..., step, :] / pivots[..., None]
        work += work[..., step, None] * row[..., None, :]
        work[..., step, :] = row
    out[:] = work[..., width + 1 :]
    return True


def m_inverse(moves: Floats, exits: Floats) -> Floats:
    size = len(moves)
    inverse = np.empty((size, size))
    if size <= _SMALL:
        if not invert_many(moves[None].copy(), exits[None].copy(), inverse[None]):
            raise ConvergenceError("Some states are left too rarely for double precision; rescale the smallest rates.")
        return inverse
    check_time()
    a = slice(size // 2)
    b = slice(size // 2, None)
    first = m_inverse(moves[a, a], exits[a] + moves[a, b].sum(axis=1))
    entering = moves[b, a] @ first
    leaving = first @ moves[a, b]
    inverse[b, b] = m_inverse(moves[b, b] + entering @ moves[a, b], exits[b] + entering @ exits[a])
    inverse[b, a] = inverse[b, b] @ entering
    inverse[a, b] = leaving @ inverse[b, b]
    inverse[a, a] = first + leaving @ inverse[b, a]
    return inverse


def gth_stationary(rates: Floats) -> Floats:
    """π with π·Q = 0, accurate in every entry. Q is irreducible; its diagonal is not read."""
    work = np.array(rates, dtype=np.float64)
    size = len(work)
    exits = np.ones(size)
    for state in range(size - 1, 0, -1):
        exits[state] = work[state, :state].sum()
        work[:state, :state] += np.outer(work[:state, state], work[state, :state] / exits[state])
    vector = np.ones(size)
    for state in range(1, size):
        vector[state] = vector[:state] @ work[:state, state] / exits[state]
        vector[: state + 1] /= vector[: state + 1].sum()  # keeps long products of ratios in range
    return vector


def dense_work_space(size: int) -> float:
    """The bytes that `dense_stationary` takes, beside its argument."""
    return 8.0 * size * (size + 6 * min(_BLOCK, size))


def dense_stationary(moves: Floats) -> Floats:
    """The stationary vector of an irreducible chain, by GTH elimination of a block of states at a time.

    Watched only on its states a, the chain has the moves Q_aa + V·Q_ba, where V = Q_ab·(−Q_bb)⁻¹. Then π_b = π_a·V.
    """
    work = np.array(moves, np.float64)
    ends = [len(work)]
    while ends[-1] > _SMALL:
        end = ends[-1]
        first = max(end - _BLOCK, end // 2)
        a, b = slice(first), slice(first, end)
        work[a, b] = work[a, b] @ m_inverse(work[b, b], work[b, a].sum(axis=1))  # V takes the place of Q_ab
        for row in range(0, first, 2 * _BLOCK):  # in strips, so that no product needs a whole matrix of room
            check_time()
            strip = slice(row, min(row + 2 * _BLOCK, first))
            work[strip, a] += work[strip, b] @ work[b, a]
        ends.append(first)
    vector = gth_stationary(work[: ends[-1], : ends[-1]])
    for first, end in itertools.pairwise(reversed(ends)):
        vector = np.append(vector, vector @ work[:first, first:end])
        vector /= vector.sum()
    return vector
