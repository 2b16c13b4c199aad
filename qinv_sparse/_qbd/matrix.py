"""Read a square generator or stochastic matrix, with the checks and repairs that a QBD's blocks get."""

import warnings
from typing import Any

from .._core.errors import InputWarning, ModelError
from .._core.fields import choose
from .._core.typing import Sparse
from .balance import looks_continuous
from .blocks import off_diagonal, read_block
from .generator import Level
from .validation import checked_level

_NAME = "the matrix"


def read_matrix(matrix: Any, time: str | None) -> tuple[Sparse, str]:
    """The rates between its states, or the probabilities; and whether its time is "continuous" or "discrete"."""
    block, epsilon = read_block("matrix", matrix)
    if block.shape[0] != block.shape[1]:
        raise ModelError(f"The matrix has shape {block.shape}; give a square generator or stochastic matrix.")
    inferred = "continuous" if looks_continuous({"local": block}) or not block.nnz else "discrete"
    kind = inferred if time is None else choose("time", time, ("continuous", "discrete"))
    repairs: list[str] = []
    try:
        level = checked_level("", Level(local=block), kind, epsilon, repairs)
    except ModelError as error:
        message = str(error).replace("local[", "matrix[").replace("local", _NAME)
        message = message.replace("the matrices look", "it looks").replace("the moves up and down", "every move")
        raise ModelError(message) from None
    if repairs:
        message = f"{repairs[0]}. Rounding explains this and any other miss, so the rows were rebalanced."
        warnings.warn(message.replace("local", _NAME), InputWarning, stacklevel=4)
    return off_diagonal(level.local), kind
