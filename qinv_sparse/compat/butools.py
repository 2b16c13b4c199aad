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
    """Find G, R or U of a QBD, as BuTools' function of this name does.

    The process need not be stable, and its rows may sum to less than they should: then G is substochastic.

    Parameters
    ----------
    B, L, F : array_like
        The blocks down, local and up.
    matrices : str
        Any of the letters "G", "R" and "U".
    precision, maxNumIt, method, shift
        BuTools' settings. The result is accurate to rounding whatever they are.

    Returns
    -------
    np.matrix, or list of np.matrix
        For one letter, or for several.

    Raises
    ------
    ModelError, ConvergenceError
        If the blocks are bad; if G's equation is not met.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> from qinv_sparse.compat import butools
    >>> butools.QBDFundamentalMatrices([[2]], [[-3]], [[1]], "R").round(9).tolist()
    [[0.5]]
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
    """Find the matrix-geometric steady state of a QBD, as BuTools' function of this name does.

    Parameters
    ----------
    B, L, F, L0 : array_like
        The blocks down, local and up, and level 0's local block.
    prec
        BuTools' setting. The result is accurate to rounding whatever it is.

    Returns
    -------
    pi0, R : np.matrix
        Level 0's vector, as a row, and R.

    Raises
    ------
    ModelError, UnstableError, ConvergenceError
        As for `solve`.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> from qinv_sparse.compat import butools
    >>> butools.QBDSolve([[2]], [[-3]], [[1]], [[-1]])[0].round(9).tolist()
    [[0.5]]
    """
    solution = solve(QBD(down=B, local=L, up=F, boundary=[Level(local=L0)]), "logarithmic-reduction")
    law: Any = distribution_of(solution).law
    return _matrix(solution.level(0)), _matrix(law.tail.matrix)


def QBDStationaryDistr(pi0: Any, R: Any, K: int) -> Any:
    """List the first levels of a matrix-geometric steady state, as BuTools' function of this name does.

    Parameters
    ----------
    pi0, R : array_like
        As `QBDSolve` returns them.
    K : int
        The last level.

    Returns
    -------
    np.matrix
        The vectors of levels 0 to K, side by side in one row.

    Raises
    ------
    ModelError
        If the arguments do not fit together.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> from qinv_sparse.compat import butools
    >>> butools.QBDStationaryDistr([[0.5]], [[0.5]], 2).tolist()
    [[0.5, 0.25, 0.125]]
    """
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
