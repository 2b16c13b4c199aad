"""R = up·(−U)⁻¹ as sparse factors and a low-rank correction, so that no m×m array exists."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.errors import ConvergenceError
from .._core.jit import summing_kernel
from .._core.typing import Floats, Sparse
from .blocks import diagonal_matrix
from .sparse_lu import SparseLU
from .tails import Tail


class SparseSolver:
    """An M-matrix's factors as plain arrays: picklable, and fast on many right-hand sides at once."""

    def __init__(self, matrix: Sparse, budget: int) -> None:
        factors = SparseLU(matrix, budget=budget)
        pivots = factors.U.diagonal()
        lower = sp.csr_array(sp.tril(factors.L, -1))
        upper = sp.csr_array(sp.triu(factors.U, 1))
        self.arrays = (*_csr_arrays(lower), *_csr_arrays(upper), pivots, factors.perm_r, factors.perm_c)

    def right(self, columns: Floats) -> Floats:
        """A⁻¹·columns."""
        work = np.empty(columns.shape)
        work[self.arrays[7]] = columns
        _substitute(self.arrays, work)
        return work[self.arrays[8]]


def _csr_arrays(matrix: Sparse) -> tuple[Any, ...]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


@summing_kernel
def _substitute(factors: Any, work: Floats) -> None:
    size = len(work)
    for step in range(2 * size):
        row = step if step < size else 2 * size - 1 - step
        starts, columns, values = factors[:3] if step < size else factors[3:6]
        target = work[row]
        for entry in range(starts[row], starts[row + 1]):
            source, weight = work[columns[entry]], values[entry]
            for at in range(target.size):
                target[at] -= weight * source[at]
        if step >= size:
            for at in range(target.size):
                target[at] /= factors[6][row]


@summing_kernel
def _walk(up: Any, factors: Any, columns: Any, correction: Floats, vector: Floats, masses: Floats) -> None:
    """Repeat vector ← vector·up·(I + correction·E)·A⁻¹, where E selects `columns`."""
    size = vector.size
    pivots, row_order, column_order = factors[6:]
    raised = np.empty(size)
    work = np.empty(size)
    extra = np.empty(columns.size)
    for step in range(masses.size):
        masses[step] = vector.sum()
        raised[:], extra[:] = 0.0, 0.0
        for row in range(size):
            for entry in range(up[0][row], up[0][row + 1]):
                raised[up[1][entry]] += vector[row] * up[2][entry]
        for row in range(size):
            work[column_order[row]] = raised[row]
            for at in range(extra.size):
                extra[at] += raised[row] * correction[row, at]
        for at in range(extra.size):
            work[column_order[columns[at]]] += extra[at]
        for turn in range(2 * size):
            row = turn if turn < size else 2 * size - 1 - turn
            starts, targets, values = factors[3:6] if turn < size else factors[:3]
            if turn < size:
                work[row] /= pivots[row]
            for entry in range(starts[row], starts[row + 1]):
                work[targets[entry]] -= work[row] * values[entry]
        for row in range(size):
            vector[row] = work[row_order[row]]


def _solve_triangles(factors: Any, work: Floats, transposed: bool) -> Floats:
    size = len(work)
    lower, upper = (sp.csr_array(factors[first : first + 3][::-1], shape=(size, size)) for first in (0, 3))
    triangles = [lower + diagonal_matrix(np.ones(size)), upper + diagonal_matrix(factors[6])]
    for triangle in triangles[:: -1 if transposed else 1]:
        work = SparseLU(triangle, "NATURAL").solve(work, "T" if transposed else "N")
    return work


_substitute.uncompiled(lambda factors, work: np.copyto(work, _solve_triangles(factors, work, False)))


@_walk.uncompiled
def _(up: Any, factors: Any, columns: Any, correction: Floats, vector: Floats, masses: Floats) -> None:
    rising = sp.csr_array(up[::-1], shape=(vector.size,) * 2)
    work = np.empty(vector.size)
    for step in range(masses.size):
        masses[step] = vector.sum()
        raised = vector @ rising
        raised[columns] += raised @ correction
        work[factors[8]] = raised
        vector[:] = _solve_triangles(factors, work, True)[factors[7]]


class LowRankUpdate:
    """(A − P·E)⁻¹ = (I + correction·E)·A⁻¹, by Woodbury's identity. P is m×r, and E selects r rows."""

    def __init__(self, solver: SparseSolver, returns: Floats, columns: Any) -> None:
        self.solver, self.columns = solver, columns
        reached = solver.right(returns)
        try:
            self.correction = reached @ np.linalg.inv(np.eye(len(columns)) - reached[columns])
        except np.linalg.LinAlgError:
            raise ConvergenceError("The level is left too rarely for double precision.") from None

    def right(self, vectors: Floats) -> Floats:
        result = self.solver.right(vectors)
        result += self.correction @ result[self.columns]
        return result

    def walk(self, up: Sparse, vector: Floats, masses: Floats) -> Floats:
        vector = vector.copy()
        _walk(_csr_arrays(up), self.solver.arrays, self.columns, self.correction, vector, masses)
        return vector


class FactoredTail(Tail):
    def __init__(self, up: Sparse, staying: LowRankUpdate, climbing: LowRankUpdate) -> None:
        """`staying` inverts −U, and `climbing` inverts −U − up."""
        self._up, self._staying, self._climbing = up, staying, climbing

    def summed(self, vector: Floats) -> Floats:
        # (I − R)⁻¹ = I + up·(−U − up)⁻¹
        return vector + self._climbing.walk(self._up, vector, np.empty(1))

    def walk(self, vector: Floats, masses: Floats) -> Floats:
        return np.maximum(self._staying.walk(self._up, vector, masses), 0)
