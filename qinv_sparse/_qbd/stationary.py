"""Sparse factors of M-matrices, and the stationary vector of a finite chain."""

import contextlib
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._core.deadline import has_deadline, require_time
from .._core.elimination import dense_stationary
from .._core.errors import ConvergenceError, ResourceError
from .._core.fill import factoring_seconds, likely_fill
from .._core.jit import kernel
from .._core.typing import EPSILON, Floats, Sparse
from .blocks import diagonal_matrix, off_diagonal, row_sums
from .cuts import as_graph
from .exact_band import exact_stationary
from .structure import closed_classes, graph_width

MAX_FACTOR_ENTRIES = 70_000_000
"""SuperLU counts its work space with 32 bits, and gives out near here."""
_ALWAYS_DENSE = 200  # states: a dense elimination of so few is quicker than SuperLU, and exact
_DENSE_FALLBACK = 4000  # states: 128 MB and a few seconds
_SHIFT = 2e-14  # about a hundred roundings: enough to keep the last pivot positive
_MAX_REFINEMENTS = 12  # two or three suffice, unless the chain is all but split
_SURELY_QUICK = 20_000  # entries: the worst fill of so few is factored within a second
_WIDE = 150  # states that cut a graph in two: below it, the two orderings fill in alike
_MOSTLY_TWO_WAY = 0.5  # of the moves: a stock's levels have under 0.25, and grids of queues over 0.65


class SingularError(ConvergenceError):
    """A pivot vanished."""


def superlu_input(matrix: Sparse) -> Any:
    if max(matrix.nnz, matrix.shape[0]) > MAX_FACTOR_ENTRIES:
        raise ResourceError(f"A matrix of {matrix.nnz:,} entries is beyond SuperLU's 32-bit indices.")
    columns = sp.csc_array(matrix)
    return sp.csc_array((columns.data, columns.indices.astype(np.intc), columns.indptr.astype(np.intc)), columns.shape)


def sparsest_ordering(matrix: Sparse) -> str:
    """SuperLU's ordering that is likely to leave the least fill.

    Minimum degree takes every move as two-way. That halves the fill of a grid, but where the graph is wide and most
    moves go one way, as a stock's do, it leaves up to eight times as much as COLAMD.
    """
    if matrix.nnz <= _SURELY_QUICK:
        return "MMD_AT_PLUS_A"
    graph = as_graph(off_diagonal(sp.csr_array(matrix)))
    is_one_way = graph.multiply(graph.T).nnz < _MOSTLY_TWO_WAY * graph.nnz
    return "COLAMD" if is_one_way and graph_width(graph, directed=False) >= _WIDE else "MMD_AT_PLUS_A"


def factor(matrix: Sparse, ordering: str = "COLAMD") -> Any:
    """SuperLU's factors of an M-matrix, which needs no pivoting."""
    if has_deadline() and matrix.nnz > _SURELY_QUICK:
        size = matrix.shape[0]
        fill = likely_fill(size, matrix.nnz, graph_width(abs(matrix), directed=False))
        require_time(f"Factoring {size:,} states", factoring_seconds(size, matrix.nnz, fill))
    try:
        # Relaxed supernodes are padded with zeros: where most moves go one way, to thirty times the true fill.
        return splu(superlu_input(matrix), ordering, diag_pivot_thresh=0, relax=1, options={"SymmetricMode": True})
    except (MemoryError, RuntimeError, SystemError) as error:
        if "singular" in str(error):
            raise SingularError("A matrix is singular in double precision; the rates are too far apart.") from None
        raise ResourceError(
            f"SuperLU ran out of memory, or of its 32-bit indices, on {matrix.shape[0]:,} states."
        ) from error


@kernel
def _net_inflow(starts: Any, columns: Any, rates: Floats, vector: Floats, net: Floats, lost: Floats) -> None:
    for row in range(vector.size):
        for entry in range(starts[row], starts[row + 1]):
            flow = vector[row] * rates[entry]
            for state, term in ((np.int64(columns[entry]), flow), (np.int64(row), -flow)):
                total = net[state] + term
                kept = total - net[state]
                lost[state] += (net[state] - (total - kept)) + (term - kept)
                net[state] = total


@_net_inflow.uncompiled
def _(starts: Any, columns: Any, rates: Floats, vector: Floats, net: Floats, lost: Floats) -> None:
    """Each term is split at a power of two above its state's whole flow, so that the upper parts add exactly."""
    rows = np.repeat(np.arange(vector.size), np.diff(starts))
    flows = vector[rows] * rates
    states = np.append(columns, rows)
    terms = np.append(flows, -flows)
    ceilings = np.ldexp(4.0, np.frexp(np.bincount(states, np.abs(terms), vector.size))[1])[states]
    upper = (ceilings + terms) - ceilings
    net[:] = np.bincount(states, upper, vector.size)
    lost[:] = np.bincount(states, terms - upper, vector.size)


def net_inflow(moves: Sparse, vector: Floats) -> Floats:
    """π·Q from the off-diagonal rates, in compensated sums: a slow flow is not lost beside a fast one."""
    net, lost = np.zeros(vector.size), np.zeros(vector.size)
    _net_inflow(moves.indptr, moves.indices, moves.data, vector, net, lost)
    return net + lost


def scattered_start(size: int) -> Floats:
    """A fixed, uneven distribution: a second start, from which an iteration must reach the same answer."""
    weights = np.random.default_rng(0).random(size) * np.linspace(0.1, 1, size) + 0.01
    return weights / weights.sum()


def _by_inverse_iteration(moves: Sparse, ordering: str) -> Floats | None:
    """Factor Q, shifted just off its singularity, and refine two starts until they meet.

    Unlike pinning one state, this cannot overflow when that state turns out to be very unlikely.
    """
    outflow = row_sums(moves)
    factors = factor(diagonal_matrix(outflow * (1 + _SHIFT)) - moves, ordering)
    starts = (np.ones(len(outflow)), scattered_start(len(outflow)))
    vectors = [np.abs(factors.solve(start * _SHIFT, "T")) for start in starts]
    for _ in range(_MAX_REFINEMENTS):
        change = 0.0
        for vector in vectors:
            vector /= vector.sum()
            refined = np.abs(vector + factors.solve(net_inflow(moves, vector), "T"))
            refined /= refined.sum()
            change = max(change, np.abs(refined - vector).sum())
            vector[:] = refined
        if change + np.abs(vectors[0] - vectors[1]).sum() <= 200 * EPSILON:
            return vectors[0]
    return None


def _irreducible_stationary(moves: Sparse, ordering: str) -> Floats:
    size = moves.shape[0]
    if size > _ALWAYS_DENSE and moves.nnz < size**2 / 10:
        try:
            vector = _by_inverse_iteration(moves, ordering)
        except SingularError:
            vector = None
        if vector is not None:
            return vector
        with contextlib.suppress(*[ConvergenceError] * (size <= _DENSE_FALLBACK)):
            return exact_stationary(moves)
    return dense_stationary(moves.toarray())


def recurrent_states(moves: Sparse) -> Any:
    states, *others = closed_classes(moves)
    if others:
        raise ConvergenceError("Parts of the chain communicate too rarely for double precision to weigh them.")
    return states


def stationary(rates: Sparse, ordering: str = "COLAMD") -> Floats:
    """π with π·Q = 0 to rounding, for a chain with one closed class. Q's diagonal is not read."""
    moves = off_diagonal(sp.csr_array(rates))
    states = recurrent_states(moves)
    vector = np.zeros(moves.shape[0])
    with np.errstate(all="ignore"):
        vector[states] = _irreducible_stationary(
            moves if len(states) == len(vector) else moves[states][:, states], ordering
        )
    if not np.isfinite(vector).all():
        raise ConvergenceError("The probabilities span more orders of magnitude than double precision holds.")
    return vector
