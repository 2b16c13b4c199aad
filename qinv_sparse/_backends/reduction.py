"""Logarithmic reduction: G by repeatedly watching the chain on every second level only.

Only the columns in which `down` is nonzero are carried, for G and for each step down.
"""

import numpy as np
from scipy.linalg import lapack

from .._core.elimination import m_inverse
from .._core.errors import ConvergenceError
from .._core.typing import EPSILON, Floats
from .._qbd.blocks import row_sums
from .._qbd.process import QBD
from .._qbd.tails import DenseTail
from .matrix_geometric import distribution_from, propagated_error, rounding_error, stochastic
from .problem import Problem
from .protocol import Answer

_MAX_DOUBLINGS = 70
_NEGLIGIBLE = 1e-100


def _norm(matrix: Floats) -> float:
    return float(lapack.dlange("1", matrix.T))  # the largest row sum, without a copy


def _flushed(matrix: Floats) -> Floats:
    """Entries that no longer count are zeroed, before their products become slow denormals."""
    matrix[np.abs(matrix) < _NEGLIGIBLE] = 0
    return matrix


def _inverse(matrix: Floats) -> Floats:
    factors, pivots, singular = lapack.dgetrf(matrix.T, overwrite_a=True)
    if singular:
        raise ConvergenceError("A step of the reduction is singular in double precision.")
    return _flushed(lapack.dgetri(factors, pivots, lwork=64 * len(matrix), overwrite_lu=True)[0].T)


def shifted_g(problem: Problem) -> tuple[Floats, int]:
    """G's eigenvalue 1 is moved to 0 first, by G = X + 1·u, so that heavy traffic costs no more steps."""
    qbd = problem.qbd
    level, columns = qbd._repeating, qbd._down_columns
    weights = np.full(len(columns), 1 / len(columns))
    matrix = -level.local.toarray()
    matrix[:, columns] -= np.outer(row_sums(level.up), weights)
    inverse = _inverse(matrix)
    up = np.ascontiguousarray(inverse @ level.up)
    down = inverse @ level.down[:, columns] - np.outer(inverse @ row_sums(level.down), weights)
    del matrix, inverse
    total, reach = down + weights, up
    for doubling in range(_MAX_DOUBLINGS):
        # The next term is reach·(...)⁻¹·down², so it need not be computed to be found negligible.
        fall = _flushed(down @ down[columns])
        remaining = _norm(reach) * _norm(fall)
        problem.progress(f"logarithmic-reduction: step {doubling + 1}, remainder {remaining:.1e}")
        if remaining <= EPSILON:
            return stochastic(total), doubling
        if not remaining < 1e30:
            break
        matrix = down @ up[columns]
        matrix[:, columns if len(columns) < len(matrix) else slice(None)] += up @ down
        np.negative(matrix, out=matrix)
        matrix.flat[:: len(matrix) + 1] += 1
        inverse = _inverse(matrix)
        down = _flushed(inverse @ fall)
        term = reach @ down
        total += term
        if _norm(term) * _norm(down) * _norm(up) ** 2 * _norm(inverse) <= EPSILON:
            return stochastic(total), doubling + 1
        up = _flushed(inverse @ _flushed(up @ up))
        reach = _flushed(reach @ up)
    raise ConvergenceError("The shifted reduction did not converge.")


def careful_g(problem: Problem) -> tuple[Floats, int]:
    """The plain reduction, in which every quantity is a probability: slower, but accurate in each entry."""
    qbd = problem.qbd
    level, columns = qbd._repeating, qbd._down_columns
    inverse = m_inverse(level.local.toarray(), row_sums(level.up) + row_sums(level.down))
    up, down = inverse @ level.up, inverse @ level.down[:, columns]
    total, reach = down.copy(), up
    for doubling in range(1, _MAX_DOUBLINGS):
        returning = down @ up[columns]
        returning[:, columns] += up @ down
        up, down = up @ up, down @ down[columns]
        inverse = m_inverse(returning, up.sum(axis=1) + down.sum(axis=1))
        up, down = inverse @ up, inverse @ down
        term = reach @ down
        total += term
        reach = reach @ up
        problem.progress(f"logarithmic-reduction: careful step {doubling}")
        if not reach.any() or (_norm(reach) <= EPSILON and (term <= EPSILON * total).all()):
            return stochastic(total), doubling
    raise ConvergenceError(f"The reduction did not converge in {_MAX_DOUBLINGS} steps.")


def u_matrix(qbd: QBD, g_columns: Floats) -> Floats:
    """U = local + up·G, in continuous time."""
    matrix = qbd._repeating.local.toarray()
    matrix[:, qbd._down_columns] += qbd.up @ g_columns
    return matrix


def sojourn_times(qbd: QBD, g_columns: Floats) -> Floats:
    """(−U)⁻¹: the mean time in each phase of a level before the chain first goes below it."""
    return m_inverse(u_matrix(qbd, g_columns), row_sums(qbd.down))


def solve_by_reduction(problem: Problem) -> Answer:
    qbd = problem.qbd

    def tail_of(g_columns: Floats) -> DenseTail:
        return DenseTail(qbd.up @ sojourn_times(qbd, g_columns))

    with np.errstate(all="ignore"):
        try:
            g_columns, steps = shifted_g(problem)
            sojourns = sojourn_times(qbd, g_columns)
            moves_per_descent = float((sojourns @ -qbd._repeating.local.diagonal()).max())
            solution = distribution_from(qbd, g_columns, DenseTail(qbd.up @ sojourns))
            del sojourns
            g_error = EPSILON * (4 * moves_per_descent + g_columns.shape[1])
            error = rounding_error(problem) + propagated_error(problem, solution, g_error, tail_of)
            if error <= problem.tol:
                return Answer(
                    distribution=solution, error_estimate=error, iterations=steps, details={"form": "shifted"}
                )
        except ConvergenceError:
            problem.progress("logarithmic-reduction: starting again without the shift")
        g_columns, steps = careful_g(problem)
        solution = distribution_from(qbd, g_columns, tail_of(g_columns))
    error = rounding_error(problem, steps + qbd.phases**0.5)
    return Answer(distribution=solution, error_estimate=error, iterations=steps, details={"form": "subtraction-free"})
