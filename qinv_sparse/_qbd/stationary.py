"""The stationary vector of a finite chain, by a direct method."""

import contextlib
import math
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.elimination import dense_stationary, dense_work_space
from .._core.errors import ConvergenceError
from .._core.jit import kernel
from .._core.machine import memory_budget, require_memory
from .._core.typing import EPSILON, Floats, Sparse
from .blocks import diagonal_matrix, off_diagonal, row_sums
from .exact_band import MOST_BAND_BYTES, exact_stationary
from .sparse_lu import SingularError, with_factors
from .structure import closed_classes

_ALWAYS_DENSE = 200  # states: a dense elimination of so few is quicker than SuperLU, and exact
_DENSE_FALLBACK = 4000  # states: 128 MB and a few seconds
_SHIFT = 2e-14  # about a hundred roundings: enough to keep the last pivot positive
_MAX_REFINEMENTS = 12  # two or three suffice, unless the chain is all but split
_MAX_FOR_THE_RAREST = 24  # further refinements, which reach the end of the range of doubles
_RELATIVE_STEP = 1e-3  # a mass that moves by less in a refinement has gained all its digits by it
_TINY = 1e-290  # a mass near the denormals has no digits to gain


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


def _by_inverse_iteration(moves: Sparse, factors: Any) -> Floats | None:
    """With the factors of Q, shifted just off its singularity, refine two starts until they meet.

    Unlike pinning one state, this cannot overflow when that state turns out to be very unlikely.
    """
    starts = (np.ones(moves.shape[0]), scattered_start(moves.shape[0]))
    vectors = [np.abs(factors.solve(start * _SHIFT, "T")) for start in starts]
    is_settled, worst = False, math.inf
    for turn in range(_MAX_REFINEMENTS + _MAX_FOR_THE_RAREST):
        change = 0.0
        for vector in vectors:
            vector /= vector.sum()
            refined = np.abs(vector + factors.solve(net_inflow(moves, vector), "T"))
            refined /= refined.sum()
            steps = np.abs(refined - vector)
            change = max(change, steps.sum())
            vector[:] = refined
        if not is_settled and change + np.abs(vectors[0] - vectors[1]).sum() <= 200 * EPSILON:
            is_settled, vectors = True, vectors[:1]
        if not is_settled and turn + 1 == _MAX_REFINEMENTS:
            return None
        # What is left of the start falls some thirteen decades a turn, and may still hide the rarest states' own mass.
        before, worst = worst, float(steps.max(initial=0, where=steps > _RELATIVE_STEP * refined))
        if is_settled and not _TINY < worst < before / 10:
            break
    return vectors[0]


def _irreducible_stationary(moves: Sparse, ordering: str, budget: float | None) -> Floats:
    size = moves.shape[0]
    if size > _ALWAYS_DENSE and moves.nnz < size**2 / 10:
        try:
            shifted = diagonal_matrix(row_sums(moves) * (1 + _SHIFT)) - moves
            vector = with_factors(shifted, ordering, budget, partial(_by_inverse_iteration, moves))
        except SingularError:
            vector = None
        if vector is not None:
            return vector
        with contextlib.suppress(*[ConvergenceError] * (size <= _DENSE_FALLBACK)):
            return exact_stationary(moves, budget or MOST_BAND_BYTES)
    if size > _ALWAYS_DENSE:
        needed = 8.0 * size**2 + dense_work_space(size)
        require_memory(
            f"Eliminating {size:,} states", needed, int(budget or memory_budget(None)), "Raise memory_limit."
        )
    return dense_stationary(moves.toarray())


def recurrent_states(moves: Sparse) -> Any:
    states, *others = closed_classes(moves)
    if others:
        raise ConvergenceError("Parts of the chain communicate too rarely for double precision to weigh them.")
    return states


def stationary(rates: Sparse, ordering: str = "COLAMD", budget: float | None = None) -> Floats:
    """π with π·Q = 0 to rounding, for a chain with one closed class. Q's diagonal is not read."""
    moves = off_diagonal(sp.csr_array(rates))
    states = recurrent_states(moves)
    vector = np.zeros(moves.shape[0])
    with np.errstate(all="ignore"):
        vector[states] = _irreducible_stationary(
            moves if len(states) == len(vector) else moves[states][:, states], ordering, budget
        )
    if not np.isfinite(vector).all():
        raise ConvergenceError("The probabilities span more orders of magnitude than double precision holds.")
    return vector
