"""Read a square generator or stochastic matrix, with the checks and repairs that a QBD's blocks get."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.deadline import check_time
from .._core.errors import InputWarning, ModelError
from .._core.fields import choose
from .._core.rounding import arithmetic_share
from .._core.typing import Floats, Sparse
from .balance import SMALL_SHARE, looks_continuous
from .blocks import MAX_ENTRY, as_array, diagonal_matrix, off_diagonal, precision_of, read_block
from .generator import Level
from .validation import TRANSPOSED, checked_level, wrong_sum

_NAME = "the matrix"
_FEW_STATES = 100  # a list of so few states' moves takes no time to speak of
_SHARE_PER_STATE = 4e-5  # a listed entry takes as long as some 8,000 products of a dense elimination
_ENTRIES_PER_STRIP = 100_000  # their checks take some ten megabytes
_BYTES_PER_ENTRY = 50  # of a sparse matrix: its copy, and those that the checks make


def _is_full(size: int, entries: int) -> bool:
    """Whether dense elimination, in size³/3 products, is quicker than sweeps over a list of the entries."""
    return size > _FEW_STATES and entries > size**2 * min(0.5, size * _SHARE_PER_STATE)


def bytes_to_read(matrix: Any) -> float:
    """The memory that `read_matrix` takes for a large array or sparse matrix."""
    entries = matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else 0
    is_full = isinstance(matrix, np.ndarray) and matrix.ndim == 2 and _is_full(len(matrix), int(entries))
    return float(8 * matrix.size if is_full else _BYTES_PER_ENTRY * entries)


def _checked(block: Sparse, time: str, epsilon: float, repairs: list[str]) -> Sparse:
    try:
        return checked_level("", Level(local=block), time, epsilon, repairs).local
    except ModelError as error:
        message = str(error).replace("local[", "matrix[").replace("local", _NAME)
        message = message.replace("the matrices look", "it looks").replace("the moves up and down", "every move")
        raise ModelError(message) from None


def _time(given: str | None, is_continuous: bool) -> str:
    inferred = "continuous" if is_continuous else "discrete"
    return inferred if given is None else choose("time", given, ("continuous", "discrete"))


def _read_sparse(matrix: Any, time: str | None, repairs: list[str]) -> tuple[Sparse | Floats, str]:
    block, epsilon = read_block("matrix", matrix)
    if block.shape[0] != block.shape[1]:
        raise ModelError(f"The matrix has shape {block.shape}; give a square generator or stochastic matrix.")
    time = _time(time, looks_continuous({"local": block}) or not block.nnz)
    moves = off_diagonal(_checked(block, time, epsilon, repairs))
    return moves.toarray() if _is_full(moves.shape[0], moves.nnz) else moves, time


def _read_full(matrix: Any, time: str | None, repairs: list[str]) -> tuple[Floats, str]:
    """A strip of rows at a time. Only one that is not plainly valid is listed, for the checks of a sparse matrix."""
    size, epsilon = len(matrix), precision_of(matrix)
    rates = np.array(matrix, np.float64, order="C")
    diagonal = rates.diagonal().copy()
    np.fill_diagonal(rates, 0.0)
    outflow = rates.sum(axis=1)
    time = _time(time, bool((diagonal < -SMALL_SHARE * (np.abs(diagonal) + outflow)).any()))
    target = float(time == "discrete")
    is_plain = np.abs(outflow + diagonal - target) <= arithmetic_share(epsilon) * (outflow + np.abs(diagonal))
    is_plain &= (rates.min(axis=1) >= 0) & (outflow <= MAX_ENTRY) & (diagonal * target >= 0)
    doubtful = (~is_plain).nonzero()[0]
    if doubtful.size and (np.abs(rates.sum(axis=0) + diagonal - target) <= 1e-9 * outflow).all():
        row = doubtful[0]
        message = wrong_sum(row, _NAME, outflow[row] + diagonal[row], time, TRANSPOSED)
        raise ModelError(message.replace("the matrices look", "it looks"))
    for rows in np.array_split(doubtful, 1 + doubtful.size * size // _ENTRIES_PER_STRIP) if doubtful.size else ():
        check_time("checking the matrix")
        own_diagonal = np.full(size, target)  # so that the other rows are valid
        own_diagonal[rows] = diagonal[rows]
        places = sp.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (size, len(rows)))
        strip = read_block("matrix", places @ sp.csr_array(rates[rows]) + diagonal_matrix(own_diagonal))[0]
        rates[rows] = off_diagonal(_checked(strip, time, epsilon, repairs))[rows].toarray()
    return rates, time


def read_matrix(matrix: Any, time: str | None) -> tuple[Sparse | Floats, str]:
    """The rates between its states, or the probabilities; and whether its time is "continuous" or "discrete".

    The rates are an array if the matrix is full, and otherwise sparse.
    """
    array = matrix if sp.issparse(matrix) else as_array("matrix", matrix)
    is_square = isinstance(array, np.ndarray) and array.dtype.kind in "iuf" and array.shape == array.shape[:1] * 2
    is_full = is_square and array.ndim and _is_full(len(array), int(np.count_nonzero(array)))
    repairs: list[str] = []
    found = _read_full(array, time, repairs) if is_full else _read_sparse(matrix, time, repairs)
    if repairs:
        message = f"{repairs[0]}. Rounding explains this and any other miss, so the rows were rebalanced."
        warnings.warn(message.replace("local", _NAME), InputWarning, stacklevel=4)
    return found
