"""Stand-ins for BuTools' QBD functions, with their arguments, return types and shapes.

B is `down`, L is `local` and F is `up`, in continuous or discrete time; sparse blocks are accepted too.
Every answer is computed to rounding and checked, so the arguments that tune BuTools' iteration have no
effect. Bad or unstable input raises, as elsewhere in this library.
"""

import math
from typing import Any

import numpy as np

from .._core.errors import ModelError
from .._core.fields import integer, show
from .._core.machine import memory_budget, require_memory
from .._qbd.blocks import read_block
from .._qbd.process import QBD, Level
from .._solver.fundamental import fundamental_matrices
from .._solver.solve import solve

__all__ = ["QBDFundamentalMatrices", "QBDSolve", "QBDStationaryDistr"]


def _matrix(array: Any) -> Any:
    return np.atleast_2d(array).view(np.matrix)


def QBDFundamentalMatrices(
    B: Any,
    L: Any,
    F: Any,
    matrices: str = "G",
    precision: float = 1e-14,
    maxNumIt: int = 50,
    method: str = "CR",
    shift: bool = True,
) -> Any:
    """The np.matrix that `matrices` names ("G", "R" or "U"), or a list of them for several letters."""
    if not isinstance(matrices, str) or not matrices or set(matrices) - set("GRU"):
        raise ModelError(f'matrices is {show(matrices)}; use the letters G, R and U, such as "GR".')
    found = fundamental_matrices(QBD(down=B, local=L, up=F))
    wanted = [_matrix(getattr(found, letter)) for letter in matrices]
    return wanted[0] if len(wanted) == 1 else wanted


def QBDSolve(B: Any, L: Any, F: Any, L0: Any, prec: float = 1e-14) -> tuple[Any, Any]:
    """(pi0, R): level 0's vector as a 1×m np.matrix, and R. `L0` is level 0's local block."""
    solution = solve(QBD(down=B, local=L, up=F, boundary=[Level(local=L0)]), "logarithmic-reduction")
    law: Any = solution._distribution.law
    return _matrix(solution.level(0)), _matrix(law.tail.matrix)


def QBDStationaryDistr(pi0: Any, R: Any, K: int) -> Any:
    """The vectors of levels 0 to K, side by side in a 1×(K + 1)m np.matrix."""
    ratio = read_block("R", R)[0].toarray()
    first = read_block("pi0", pi0[None] if isinstance(pi0, np.ndarray) and pi0.ndim == 1 else pi0)[0].toarray()
    if ratio.shape != (first.size, first.size):
        raise ModelError(f"pi0 has {first.size} entries and R has shape {ratio.shape}; give them the same size.")
    shape = (integer("K", K) + 1, first.size)
    require_memory("The levels' vectors", 8.0 * math.prod(shape), memory_budget(None), "Lower K.")
    levels = np.empty(shape)
    levels[0] = first.ravel()
    for number in range(1, len(levels)):
        levels[number] = levels[number - 1] @ ratio
    return _matrix(levels.ravel())
