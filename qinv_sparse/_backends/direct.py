"""The truncated chain by sparse LU: order it, count the fill, and only then factor."""

import dataclasses
import importlib
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from .._core.errors import ResourceError
from .._core.fields import optional_module
from .._core.jit import kernel
from .._core.machine import require_memory
from .._core.typing import Floats, Integers, Sparse
from .._engine.sizes import direct_bytes
from .._qbd.blocks import diagonal_matrix, row_sums
from .._qbd.stationary import MAX_FACTOR_ENTRIES, stationary, superlu_input
from .protocol import Answer, Improve, Problem

_FILL_SHARE = 1.2
"""The entries of L and U together, over those of the symmetric pattern's Cholesky factor, at the least."""


@kernel
def _cholesky_entries(starts: Any, columns: Any, parent: Integers, seen: Integers, most: int) -> int:
    """Count a symmetric pattern's fill, row by row up the elimination tree, but only as far as `most`."""
    count = 0
    for row in range(parent.size):
        seen[row], parent[row] = row, -1
        for entry in range(starts[row], starts[row + 1]):
            node = columns[entry]
            while node < row and seen[node] != row:
                seen[node] = row
                count += 1
                if parent[node] < 0:
                    parent[node] = row
                node = parent[node]
        if count > most:
            break
    return count + parent.size


_cholesky_entries.uncompiled(_cholesky_entries.function, lambda starts, *_: 2e-7 * len(starts) ** 1.5)


def _order(pattern: Sparse, ordering: str) -> Any:
    definite = superlu_input(diagonal_matrix(row_sums(pattern) + 1) - pattern)
    if ordering == "nested-dissection":
        cholmod = optional_module("sksparse.cholmod", "suitesparse", "The nested-dissection ordering", "scikit-sparse")
        if not hasattr(cholmod, "analyze"):  # from scikit-sparse 0.5 on
            return cholmod.metis(sp.csc_array(definite))
        return cholmod.analyze(sp.csc_matrix(definite), mode="simplicial", ordering_method="metis").P()
    # SciPy gives SuperLU's ordering only with a factorisation, so ask for one that keeps next to nothing.
    sketch = spilu(definite, 1.0, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return sketch.perm_c.argsort()


def _available_ordering() -> str:
    try:
        importlib.import_module("sksparse.cholmod")
    except ImportError:
        return "minimum-degree"
    return "nested-dissection"


def solve_directly(problem: Problem, ordering: str) -> Answer:
    ordering = _available_ordering() if ordering == "auto" else ordering
    depths = 0

    def prepare(moves: Sparse) -> Improve:
        nonlocal depths
        states = moves.shape[0]
        depths = depths + 1
        what = f"Factoring {states:,} states"
        remedy = "Try truncated-amg, or raise memory_limit."
        problem.progress(f"truncated-direct: ordering {states:,} states")
        pattern = sp.csr_array((moves + moves.T) > 0, dtype=np.float64)
        order = _order(pattern, ordering)
        pattern = pattern[order][:, order]
        work = np.empty((2, states), np.int64)
        starts, columns = (np.asarray(own, np.int64) for own in (pattern.indptr, pattern.indices))  # one compiled form
        fill = _FILL_SHARE * _cholesky_entries(starts, columns, *work, MAX_FACTOR_ENTRIES)
        if fill > MAX_FACTOR_ENTRIES:
            raise ResourceError(
                f"{what} needs over {MAX_FACTOR_ENTRIES:,} entries, SuperLU's limit. Try truncated-amg."
            )
        require_memory(what, direct_bytes(moves.nnz + states, fill), problem.memory_limit, remedy)
        problem.progress(f"truncated-direct: factoring {states:,} states")
        vector: Floats = np.empty(states)
        vector[order] = stationary(moves[order][:, order], "NATURAL")
        return lambda *_: (vector, 0.0)

    answer = problem.by_truncation(prepare, lambda _, entries: direct_bytes(entries, 0))
    return dataclasses.replace(answer, iterations=depths, details={"factorisation": "SuperLU", "ordering": ordering})
