"""Read a caller's matrix as a clean CSR block, and check its signs."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.errors import ModelError
from .._core.fields import show
from .._core.typing import EPSILON, Floats, Sparse

MAX_PHASES = 2**31 - 1  # SciPy's graph routines and SuperLU index with 32 bits
MAX_ENTRY = 1e150  # the product of two entries must be a double


class RatesOutOfRange(ModelError):
    """A rate is too large to work with, or is no number."""


def as_array(name: str, value: Any) -> Any:
    try:
        array = np.asarray(value)
        if array.dtype == object and value is not None:
            array = array.astype(np.float64)
    except (ValueError, TypeError, OverflowError):
        raise ModelError(f"{name} is not a matrix of numbers; give rows of equal length.") from None
    return array.reshape(1, 1) if array.size == 1 else array


def precision_of(matrix: Any) -> float:
    return float(np.finfo(matrix.dtype).eps) if matrix.dtype.kind == "f" else EPSILON


def read_block(name: str, value: Any) -> tuple[Sparse, float]:
    """A float64 copy without duplicates or stored zeros, and the precision of the type that it came in."""
    matrix = value if sp.issparse(value) else as_array(name, value)
    if matrix.dtype.kind not in "iuf":
        raise ModelError(f"{name} is {show(value)}, of type {matrix.dtype}; give a matrix of real numbers.")
    if matrix.ndim != 2 or 0 in matrix.shape or max(matrix.shape) > MAX_PHASES:
        raise ModelError(f"{name} has shape {matrix.shape}; give a matrix of 1 to {MAX_PHASES:,} rows and columns.")
    block = sp.csr_array((matrix.copy() if sp.issparse(matrix) else matrix).astype(np.float64, copy=False))
    block.sum_duplicates()
    block.eliminate_zeros()
    rule = f"entries must be finite and below {MAX_ENTRY:g}"
    _refuse_entry(name, block, ~(np.abs(block.data) <= MAX_ENTRY), rule, RatesOutOfRange)
    return block, precision_of(matrix)


def row_of_entries(block: Sparse) -> Any:
    return np.repeat(np.arange(block.shape[0], dtype=block.indices.dtype), np.diff(block.indptr))


def _refuse_entry(name: str, block: Sparse, bad: Any, rule: str, kind: type[ModelError] = ModelError) -> None:
    if bad.any():
        at = int(bad.argmax())
        raise kind(f"{name}[{row_of_entries(block)[at]}, {block.indices[at]}] is {block.data[at]:g}; {rule}.")


def check_signs(name: str, block: Sparse, *, has_diagonal: bool) -> None:
    """Raise if an entry has the wrong sign.

    `has_diagonal` marks a continuous-time local block, whose diagonal is minus the outflow.
    """
    negative = block.data < 0
    if has_diagonal:
        diagonal = row_of_entries(block) == block.indices
        rule = "in continuous time the diagonal of local is negative. Was a minus sign lost?"
        _refuse_entry(name, block, diagonal & ~negative, rule + " If these are probabilities, none may be negative")
        negative &= ~diagonal
    _refuse_entry(name, block, negative, "only the diagonal of local, in continuous time, may be negative")


def row_sums(block: Sparse) -> Floats:
    return block @ np.ones(block.shape[1])


def for_products(block: Sparse) -> Any:
    """The block, made dense if that multiplies a dense matrix faster."""
    return block.toarray() if block.nnz > 0.1 * block.shape[0] * block.shape[1] else block


def diagonal_matrix(values: Floats) -> Sparse:
    return sp.csr_array(sp.diags(values))


def off_diagonal(block: Sparse) -> Sparse:
    moves = block.copy()
    moves.data[row_of_entries(moves) == moves.indices] = 0
    moves.eliminate_zeros()
    return moves


def with_outflow(local: Sparse, *others: Sparse) -> Sparse:
    """`local` with the diagonal that makes each row of it and `others` sum to zero."""
    moves = off_diagonal(local)
    return moves - diagonal_matrix(np.sum([row_sums(block) for block in (moves, *others)], axis=0))
