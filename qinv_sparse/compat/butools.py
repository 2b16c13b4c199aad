"""Stand-ins for BuTools' QBD functions, with their arguments, return types and shapes.

B is `down`, L is `local` and F is `up`, in continuous or discrete time; sparse blocks are accepted too.
Every answer is computed to rounding and checked, so the arguments that tune BuTools' iteration have no
effect. Bad input raises, as does asking for the steady state of an unstable process.
"""

import contextlib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._core.errors import ModelError, UnstableError
from .._core.fields import as_list, integer, show
from .._core.machine import memory_budget, require_memory
from .._qbd.blocks import read_block
from .._qbd.distribution import distribution_of
from .._qbd.generator import Level
from .._qbd.process import QBD
from .._solver.fundamental import fundamental_matrices
from .._solver.solve import solve
from .._solver.unstable import RawBlocks, minimal_matrices

__all__ = ["QBDFundamentalMatrices", "QBDSolve", "QBDStationaryDistr"]


def _matrix(array: Any) -> Any:
    return np.atleast_2d(array).view(np.matrix)


def QBDFundamentalMatrices(
    B: Any,
    L: Any,
    F: Any,
    matrices: Iterable[str] = "G",
    precision: float = 1e-14,
    maxNumIt: int = 50,
    method: str = "CR",
    shift: bool = True,
) -> Any:
    """The np.matrix that `matrices` names ("G", "R" or "U"), or a list of them for several letters.

    The process need not be stable, and its rows may sum to less than they should: then G is substochastic.
    """
    letters = list(matrices) if isinstance(matrices, Iterable) else []
    if not letters or not all(letter in ("G", "R", "U") for letter in letters):
        raise ModelError(f'matrices is {show(matrices)}; use the letters G, R and U, such as "GR".')
    found = None
    blocks = RawBlocks(down=B, local=L, up=F)
    if not blocks.is_killed:
        with contextlib.suppress(UnstableError):
            found = fundamental_matrices(QBD(down=B, local=L, up=F))
    found = found or minimal_matrices(blocks)
    wanted = [_matrix(getattr(found, letter)) for letter in letters]
    return wanted[0] if len(wanted) == 1 else wanted


def QBDSolve(B: Any, L: Any, F: Any, L0: Any, prec: float = 1e-14) -> tuple[Any, Any]:
    """(pi0, R): level 0's vector as a 1×m np.matrix, and R. `L0` is level 0's local block."""
    solution = solve(QBD(down=B, local=L, up=F, boundary=[Level(local=L0)]), "logarithmic-reduction")
    law: Any = distribution_of(solution).law
    return _matrix(solution.level(0)), _matrix(law.tail.matrix)


def QBDStationaryDistr(pi0: Any, R: Any, K: int) -> Any:
    """The vectors of levels 0 to K, side by side in a 1×(K + 1)m np.matrix."""
    ratio = read_block("R", R)[0].toarray()
    listed = as_list(pi0)
    is_flat = listed is not None and len(listed) and as_list(listed[0]) is None
    first = read_block("pi0", [listed] if is_flat else pi0)[0].toarray()
    if ratio.shape != (first.size, first.size):
        raise ModelError(f"pi0 has {first.size} entries and R has shape {ratio.shape}; give them the same size.")
    shape = (integer("K", K) + 1, first.size)
    require_memory("The levels' vectors", 8.0 * math.prod(shape), memory_budget(None), "Lower K.")
    levels = np.empty(shape)
    levels[0] = first.ravel()
    for number in range(1, len(levels)):
        levels[number] = levels[number - 1] @ ratio
    return _matrix(levels.ravel())
