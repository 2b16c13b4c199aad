"""Logarithmic reduction: G by repeatedly watching the chain on every second level only.

Only the columns in which `down` is nonzero are carried, for G and for each step down. All dense work
goes through NumPy: SciPy ships a second BLAS, and alternating sets their threads against each other.
"""

from typing import Any

import numpy as np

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
_PROBES = 4
_NEGLIGIBLE = 1e-100


def _norm(matrix: Floats) -> float:
    return float(np.abs(matrix).sum(axis=1).max())


def _flushed(matrix: Floats) -> Floats:
    """Entries that no longer count are zeroed, before their products become slow denormals."""
    matrix[np.abs(matrix) < _NEGLIGIBLE] = 0
    return matrix


def _solve(matrix: Floats, right: Floats) -> Floats:
    try:
        return _flushed(np.linalg.solve(matrix, right))
    except np.linalg.LinAlgError:
        raise ConvergenceError("A step of the reduction is singular in double precision.") from None


def _add_to_columns(matrix: Floats, columns: Any, addend: Floats) -> None:
    """Run by run, which is many times faster than NumPy's indexed update."""
    starts = np.flatnonzero(np.diff(columns, prepend=-2) > 1)
    for start, end in zip(starts, [*starts[1:], len(columns)], strict=True):
        matrix[:, columns[start] : columns[start] + end - start] += addend[:, start:end]


def _first_step(qbd: QBD, weights: Floats) -> tuple[Floats, Floats]:
    level, columns = qbd._repeating, qbd._down_columns
    matrix = -level.local.toarray()
    _add_to_columns(matrix, columns, np.outer(row_sums(level.up), -weights))
    inverse = _solve(matrix, np.eye(len(matrix)))
    down = inverse @ level.down[:, columns] - np.outer(inverse @ row_sums(level.down), weights)
    return down, np.ascontiguousarray(inverse @ level.up)


def shifted_g(problem: Problem) -> tuple[Floats, int]:
    """G's eigenvalue 1 is moved to 0 first, by G = X + 1·u, so that heavy traffic costs no more steps."""
    qbd = problem.qbd
    columns = qbd._down_columns
    weights = np.full(len(columns), 1 / len(columns))
    down, up = _first_step(qbd, weights)
    total, reach = down + weights, up
    for doubling in range(1, _MAX_DOUBLINGS):
        problem.progress(f"logarithmic-reduction: step {doubling}")
        matrix = down @ up[columns]
        _add_to_columns(matrix, columns, up @ down)
        np.negative(matrix, out=matrix)
        matrix.flat[:: len(matrix) + 1] += 1
        down = _solve(matrix, _flushed(down @ down[columns]))
        total += reach @ down
        # The next term is about reach·matrix⁻¹·up²·down². A few probes size it, at no matrix product's cost.
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(columns), _PROBES))
        fall = down @ (down[columns] @ probes)
        rest = np.abs(reach @ (up @ (up @ fall))).max() if np.abs(fall).max() < 1e-3 else np.abs(fall).max()
        if rest <= EPSILON / 100:
            return stochastic(total), doubling
        if not rest < 1e30:
            break
        up = _solve(matrix, _flushed(up @ up))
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
        _add_to_columns(returning, columns, up @ down)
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
    _add_to_columns(matrix, qbd._down_columns, qbd.up @ g_columns)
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
