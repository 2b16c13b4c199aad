"""The states that a matrix's chain can reach, from its graph."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.typing import Integers, Sparse
from .._qbd.cuts import reached_from
from .._qbd.structure import graph_width
from .events import Description
from .grid import Grid, ListedGrid
from .matrix_events import STATE, LawOfTheStart
from .search import ReachedStates


class MatrixSearch:
    """It answers as a `Search` does. It goes on beyond the states where the chain is stopped, which costs little."""

    def __init__(self, chain: Description, moves: Sparse, starts: Any) -> None:
        self._box, self._moves = Grid(chain.variables), moves
        start = chain.start
        own = start.law.nonzero()[0] if isinstance(start, LawOfTheStart) else [start[STATE]]
        self._starts = own if starts is None else starts
        self.width = 1.0

    def keys_if_few(self) -> Integers:
        size = self._moves.shape[0]
        return np.arange(size) if len(self._starts) == size else reached_from(self._moves, self._starts).nonzero()[0]  # type: ignore[no-any-return]

    def reached(self, keys: Integers) -> ReachedStates:
        moves = self._moves if len(keys) == self._moves.shape[0] else sp.csr_array(self._moves[keys][:, keys])
        self.width = graph_width(moves, directed=False)
        return ReachedStates(ListedGrid(self._box, keys), moves, np.zeros(len(keys)), 1)
