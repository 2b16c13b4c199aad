"""The matrices G, R and U of a QBD."""

from typing import NamedTuple

import numpy as np

from .._backends.builtin import LogarithmicReduction
from .._backends.problem import Problem
from .._backends.reduction import careful_g, shifted_g, sojourn_times, u_matrix
from .._core.errors import ConvergenceError
from .._core.machine import require_memory
from .._core.typing import DEFAULT_TOL, Floats
from .._model.model import Model
from .._qbd.process import QBD

_RESIDUAL = 1e-13


class FundamentalMatrices(NamedTuple):
    G: Floats
    R: Floats
    U: Floats


def _residual(qbd: QBD, g_columns: Floats) -> float:
    """How far G is from the fixed point G = (−local − up·G)⁻¹·down."""
    sojourns = sojourn_times(qbd, qbd.up @ g_columns)
    return float(np.abs(sojourns @ qbd.down[:, qbd._down_columns] - g_columns).sum(axis=1).max())


def _checked_g(problem: Problem) -> tuple[Floats, Floats]:
    qbd, residual = problem.qbd, np.inf
    for method in (shifted_g, careful_g):
        try:
            g_columns, sojourns, _ = method(problem)
            residual = _residual(qbd, g_columns)
        except ConvergenceError:
            continue
        if residual <= _RESIDUAL * qbd.phases**0.5:
            return g_columns, sojourns
    raise ConvergenceError(f"G could not be computed: its equation misses by {residual:.1e}.")


def fundamental_matrices(qbd: QBD | Model, *, memory_limit: float | str | None = None) -> FundamentalMatrices:
    """The dense matrices (G, R, U) of a stable QBD, by logarithmic reduction.

    G is the law of the phase on first reaching the level below, U = local + up·G, and
    R = up·(−U)⁻¹, or up·(I − U)⁻¹ in discrete time.
    """
    problem = Problem(qbd, DEFAULT_TOL, memory_limit, None)
    needed = LogarithmicReduction().assess(problem).memory
    require_memory("Forming G, R and U", needed, problem.memory_limit, "solve() finds the steady state without them.")
    problem._require_stable()
    process = problem.qbd
    with np.errstate(all="ignore"):
        g_columns, sojourns = _checked_g(problem)
    g = np.zeros((process.phases, process.phases))
    g[:, process._down_columns] = g_columns
    u = process.local + process.up @ g if process.time == "discrete" else u_matrix(process, process.up @ g_columns)
    return FundamentalMatrices(g, process.up @ sojourns, np.asarray(u))
