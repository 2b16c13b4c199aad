"""SuperLU's factors of a sparse M-matrix, within the limits on time and memory.

A factorisation cannot be stopped once begun. So one that might pass a limit is first run on the pattern alone, which
counts its entries and its operations exactly.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu, splu

from .._core.cached import cached_property
from .._core.deadline import longest_step, require_time
from .._core.errors import ConvergenceError, QinvError, ResourceError
from .._core.jit import kernel
from .._core.machine import memory_budget, require_memory
from .._core.threads import interruptibly
from .._core.typing import Floats, Integers, Sparse
from .blocks import off_diagonal
from .cuts import as_graph
from .structure import graph_width

_Result = TypeVar("_Result")
MAX_FACTOR_ENTRIES = 70_000_000
"""SuperLU counts its work space with 32 bits, and gives out near here."""
_SURELY_QUICK = 20_000  # entries: the worst fill of so few is factored within a second
_WIDE = 150  # states that cut a graph in two: below it, the two orderings fill in alike
_TOO_WIDE_FOR_MINIMUM_DEGREE = 4000  # its time grows as the square of the width, to a second here, deaf to Ctrl-C
_MOSTLY_TWO_WAY = 0.5  # of the moves: a stock's levels have under 0.25, and grids of queues over 0.65
_BYTES_PER_ENTRY = 24  # of the factors: a value and an index, in SuperLU's arrays and in our copy
_SECONDS_PER_ENTRY, _SECONDS_PER_PRODUCT = 5e-8, 2e-10  # measured on grids and on random graphs
_FIRST_ROOM = 1 << 20  # entries of U's pattern: a few hundredths of a second of counting
_PRODUCTS_PER_CALL = 5e8  # counting visits no more entries than this, so Ctrl-C waits under a second
_NO_PIVOTING: dict[str, Any] = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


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
    too_wide = _WIDE if is_one_way else _TOO_WIDE_FOR_MINIMUM_DEGREE
    return "COLAMD" if graph_width(graph, directed=False) >= too_wide else "MMD_AT_PLUS_A"


def elimination_order(matrix: Sparse, ordering: str) -> Integers:
    """The states in the order in which SuperLU would eliminate them."""
    size = matrix.shape[0]
    if ordering == "NATURAL":
        return np.arange(size)
    # SciPy gives the order only with a factorisation, so ask for one that drops all but a dominant diagonal.
    pattern = superlu_input(as_graph(abs(matrix)) + size * sp.identity(size))
    return interruptibly(lambda: spilu(pattern, 1.0, 1, permc_spec=ordering, **_NO_PIVOTING).perm_c.argsort())


class _Rows(NamedTuple):
    """The pattern of U so far. Row k has the columns[starts[k] : starts[k + 1]] beyond its diagonal."""

    starts: Integers
    followed: Integers
    """Where the columns of each row end that a search must follow."""
    columns: Any


@partial(kernel, allocates=False)
def _count_rows(pattern: Any, upper: _Rows, first: int, work: Any, counts: Floats) -> int:
    """Find the pattern of the factors' rows from `first` on, as far as `upper` has room. Returns the next row.

    Row i has what row i of the matrix reaches through the earlier rows of U. `counts` gains the entries, and the
    multiplications. Once L[i, k] and U[k, i] both exist, all that row k has beyond i is reached by way of i, and need
    not be followed: Eisenstat and Liu's symmetric pruning.
    """
    (starts, columns), (seen, stack) = pattern, work
    size, products_before = len(seen), counts[1]
    for i in range(first, size):
        end = upper.starts[i]
        if end + size - i > len(upper.columns) or counts[1] > products_before + _PRODUCTS_PER_CALL:
            return i
        seen[i], height = i, 0
        for entry in range(starts[i], starts[i + 1]):
            if seen[columns[entry]] != i:
                seen[columns[entry]], stack[height] = i, columns[entry]
                height += 1
        while height:
            height -= 1
            k = stack[height]
            counts[0] += 1
            if k > i:
                upper.columns[end] = k
                end += 1
                continue
            counts[1] += upper.starts[k + 1] - upper.starts[k]
            is_symmetric, kept = False, upper.starts[k]
            for entry in range(upper.starts[k], upper.followed[k]):
                j = upper.columns[entry]
                is_symmetric |= j == i
                if j <= i:  # these go to the front, to be all that is followed if the row is pruned
                    upper.columns[entry], upper.columns[kept] = upper.columns[kept], j
                    kept += 1
                if seen[j] != i:
                    seen[j], stack[height] = i, j
                    height += 1
            if is_symmetric:
                upper.followed[k] = kept
        upper.starts[i + 1] = upper.followed[i] = end
    return size


_count_rows.uncompiled(_count_rows.function, lambda pattern, *_: 1e-5 * len(pattern[1]))


def _seconds(entries: float, products: float) -> float:
    return _SECONDS_PER_ENTRY * entries + _SECONDS_PER_PRODUCT * products


def counted_factors(matrix: Sparse, budget: float) -> tuple[float, float]:
    """The factors' entries and multiplications, in the matrix's own order. Raises once those pass a limit."""
    size, rows = matrix.shape[0], sp.csr_array(matrix)
    pattern = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
    upper = _Rows(np.zeros(size + 1, np.int64), np.zeros(size, np.int64), np.empty(_FIRST_ROOM + size, np.int32))
    work, counts = (np.full(size, -1), np.empty(size, np.int64)), np.array([size, 0.0])
    what, row = f"Factoring {size:,} states", 0
    while row < size:
        if upper.starts[row] + size > len(upper.columns):
            upper = upper._replace(columns=np.pad(upper.columns, (0, len(upper.columns) // 2)))
        row = _count_rows(pattern, upper, row, work, counts)
        if counts[0] > 2 * MAX_FACTOR_ENTRIES:
            raise ResourceError(f"{what} needs over {MAX_FACTOR_ENTRIES:,} entries in each factor, SuperLU's limit.")
        require_memory(what, _BYTES_PER_ENTRY * counts[0], int(budget), "It may need more still; raise memory_limit.")
        require_time(what, _seconds(*counts))
    return float(counts[0]), float(counts[1])


def _require_affordable(matrix: Sparse, ordering: str, budget: float) -> None:
    size = matrix.shape[0]

    def is_safe(width: float) -> bool:
        """Whether even a full band of this width on each side is within the limits."""
        entries = size * min(2.0 * width, size)
        fits = entries < min(budget / _BYTES_PER_ENTRY, 10 * MAX_FACTOR_ENTRIES)
        return fits and _seconds(entries, size * width**2) < longest_step()

    if not (is_safe(size) or is_safe(graph_width(abs(matrix), directed=False))):
        order = elimination_order(matrix, ordering)
        counted_factors(sp.csr_array(matrix)[order][:, order], budget)


def with_factors(matrix: Sparse, ordering: str, budget: float | None, use: Callable[[Any], _Result]) -> _Result:
    """What `use` makes of SciPy's factors of an M-matrix, which may take `budget` bytes or else the usual share.

    It must not keep them. They leak unless the thread that made them frees them (scipy#15921), and while they last they
    spoil a fork by any other thread.
    """

    def factor_and_use() -> _Result:
        # Relaxed supernodes are padded with zeros: where most moves go one way, to thirty times the true fill.
        with np.errstate(all="ignore"):
            return use(splu(superlu_input(matrix), ordering, relax=1, **_NO_PIVOTING))

    if matrix.nnz > _SURELY_QUICK:
        _require_affordable(matrix, ordering, budget or memory_budget(None))
    try:
        return interruptibly(factor_and_use) if matrix.nnz > _SURELY_QUICK else factor_and_use()
    except QinvError:
        raise
    except (MemoryError, RuntimeError, SystemError) as error:
        if "singular" in str(error):
            raise SingularError("A matrix is singular in double precision; the rates are too far apart.") from None
        raise ResourceError(
            f"SuperLU ran out of memory, or of its 32-bit indices, on {matrix.shape[0]:,} states."
        ) from error


class SparseLU:
    """Factors that may be kept, as they are plain arrays: A[i, j] = (L·U)[perm_r[i], perm_c[j]]."""

    def __init__(self, matrix: Sparse, ordering: str = "COLAMD", budget: float | None = None) -> None:
        self.L, self.U, self.perm_r, self.perm_c = with_factors(
            matrix, ordering, budget, lambda lu: (lu.L, lu.U, lu.perm_r.astype(np.intp), lu.perm_c.astype(np.intp))
        )

    @cached_property
    def _by_rows(self) -> tuple[Sparse, Sparse]:
        return self.L.tocsr(), self.U.tocsr()

    def solve(self, source: Any, side: str = "N") -> Any:
        """A⁻¹·source; or with the side "T", source·A⁻¹."""
        from pyamg.amg_core import gauss_seidel  # it takes a while to load

        if source.ndim > 1:
            return np.column_stack([self.solve(column, side) for column in source.T])
        # The columns of a triangle are the rows of its transpose.
        lower, upper = self._by_rows if side == "N" else (self.U, self.L)
        entering, leaving = (self.perm_r, self.perm_c) if side == "N" else (self.perm_c, self.perm_r)
        size = len(source)
        x = np.empty(size, lower.data.dtype)
        x[entering] = source
        # On a triangle, one Gauss–Seidel step in the right direction is substitution.
        gauss_seidel(lower.indptr, lower.indices, lower.data, x, x, 0, size, 1)
        gauss_seidel(upper.indptr, upper.indices, upper.data, x, x, size - 1, -1, -1)
        return x[leaving]
