"""A `LevelMatrix` that needs no compiling: it lists every move, as a sparse matrix between its vectors' places."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._core.cached import cached_property
from .._core.typing import Floats, Sparse
from .._qbd.blocks import row_sums
from .grid import summed
from .level_matrix import LEVEL_KERNELS, LevelMatrix
from .links import SHIFT, LinkTable, listed_moves


class SparseLevels(LevelMatrix):
    is_compiled = False

    @cached_property
    def _parts(self) -> tuple[Sparse, Floats]:
        """The moves within the levels, and each state's rate of those beyond them."""
        with LEVEL_KERNELS.charged():
            numbers, levels, rates = listed_moves(self.links, self.profiles)
            size = self.phases * self.pitch
            rows = self.sources[numbers] * self.pitch + levels
            levels += self.profiles.spans[self.links.profiles, SHIFT][numbers]
            kept = (rates > 0) & (levels >= 0) & (levels < self.depth)
            beyond = levels >= self.depth
            columns = (self.links.targets[numbers] * self.pitch + levels)[kept]
            moves = sp.csr_array((rates[kept], (rows[kept].astype(np.intc), columns.astype(np.intc))), (size, size))
            return moves, summed(rows[beyond], rates[beyond], size)

    @cached_property
    def moves(self) -> Sparse:
        """All moves, with those in which the top level stays."""
        moves, staying = self._parts[0], self.profiles.staying[self.links.profiles]
        ends = [(phases * self.pitch + self.depth - 1).astype(np.intc) for phases in (self.sources, self.links.targets)]
        return moves + sp.csr_array((staying, ends), moves.shape) if staying.any() else moves

    @cached_property
    def _inflows(self) -> Sparse:
        return sp.csr_array(self.moves.T)

    def outflow(self, *, beyond: bool = False) -> Floats:
        return self._parts[1] + (0.0 if beyond else row_sums(self.moves))

    def rates_into(self, marked: Any) -> Floats:
        return self._parts[0] @ self.vector(marked)

    def product(self, own: Floats, x: Floats, result: Floats) -> Floats:
        with LEVEL_KERNELS.charged():
            return np.add(self._inflows @ x, own * x, out=result)

    def reached(self, marked: Any, *, backward: bool = False) -> Any:
        moves = self._parts[0]
        seeds = self.vector(marked).nonzero()[0].astype(np.intc)
        with LEVEL_KERNELS.charged():
            moves, root = sp.csr_array(moves.T) if backward else moves, moves.shape[0]
            targets = np.append(moves.indices, seeds)  # one more state leads to all that are marked
            starts = np.append(moves.indptr, len(targets)).astype(np.intc)
            graph = sp.csr_array((np.ones(len(targets)), targets, starts), (root + 1,) * 2)
            found = np.zeros(root, bool)
            found[csgraph.breadth_first_order(graph, root, True, False)[1:]] = True
            return np.array(self.by_level(found).T, order="C").T


def matrix_of(link_table: LinkTable) -> LevelMatrix:
    kind = LevelMatrix if link_table.is_compiled else SparseLevels
    return kind(link_table.links(), link_table.profiles, link_table.depth)
