"""The moves of a listed chain at six bytes each, and the kernels that go through them.

A move is its target, and the *code* of its rate among the few that are distinct. Where there are no codes, each has
a rate of its own, as in CSR. A state's moves to earlier states come before those to later ones.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core.compiling import CompileAccount
from .._core.jit import kernel
from .._core.typing import Floats, Sparse

_MOST_PASSES = 40  # to and fro, of a search backward: only a chain of long zigzags needs more


class PackedMoves(NamedTuple):
    starts: Any
    """Where each state's moves begin, and then their number."""
    splits: Any
    """Where its moves to later states begin."""
    targets: Any
    codes: Any
    rates: Floats

    @classmethod
    def of(cls, moves: Sparse) -> "PackedMoves":
        """A view of a CSR matrix that has no diagonal."""
        moves = moves if moves.has_sorted_indices else moves.sorted_indices()
        starts, targets = (array.astype(np.int32, copy=False) for array in (moves.indptr, moves.indices))
        splits = np.empty(moves.shape[0], np.int32)
        _find_splits(starts, targets, splits)
        return cls(starts, splits, targets, None, np.ascontiguousarray(moves.data))

    @property
    def size(self) -> int:
        return len(self.splits)

    @property
    def nnz(self) -> int:
        return int(self.starts[-1])

    def to_csr(self) -> Sparse:
        rates = self.rates if self.codes is None else self.rates[self.codes]
        moves = sp.csr_array((rates, self.targets, self.starts), (self.size,) * 2, copy=True)
        moves.sum_duplicates()
        return moves

    def row_sums(self) -> Floats:
        """Each state's rates of moves to earlier states and to later ones, as two rows."""
        sums = np.empty((2, self.size))
        _sum_rows(*self, sums)
        return sums

    def add_inflow(self, x: Floats, scale: float, result: Floats) -> Floats:
        """result += scale·x·moves."""
        _add_inflow(self.starts, self.targets, self.codes, self.rates, x, scale, result)
        return result

    def all_lead_to(self, state: int) -> bool:
        """True if every state does. False if some do not, or if that would take long to tell."""
        leads = np.zeros(self.size, bool)
        leads[state] = True
        count = 1
        for turn in range(_MOST_PASSES):
            found = _mark_leading(self.starts, self.targets, leads, turn % 2 == 1)
            count += found
            if count == self.size or (turn and not found):
                break
        return count == self.size


def as_csr(moves: Any) -> Sparse:
    return moves.to_csr() if isinstance(moves, PackedMoves) else moves


@partial(kernel, allocates=False, inline=True)
def rate_of_move(codes: Any, rates: Floats, move: Any) -> Any:
    if codes is None:
        return rates[move]
    return rates[codes[move]]


@partial(kernel, allocates=False)
def _find_splits(starts: Any, targets: Any, splits: Any) -> None:
    for state in range(len(splits)):
        move = starts[state]
        while move < starts[state + 1] and targets[move] < state:
            move += 1
        splits[state] = move


@partial(kernel, allocates=False)
def _sum_rows(starts: Any, splits: Any, targets: Any, codes: Any, rates: Floats, sums: Floats) -> None:
    for state in range(len(splits)):
        earlier = later = 0.0
        for move in range(np.uint32(starts[state]), np.uint32(splits[state])):
            earlier += rate_of_move(codes, rates, move)
        for move in range(np.uint32(splits[state]), np.uint32(starts[state + 1])):
            later += rate_of_move(codes, rates, move)
        sums[0, state], sums[1, state] = earlier, later


@partial(kernel, allocates=False, fused=True)
def _add_inflow(starts: Any, targets: Any, codes: Any, rates: Floats, x: Floats, scale: float, result: Floats) -> None:
    for state in range(len(x)):
        mass = scale * x[state]
        for move in range(np.uint32(starts[state]), np.uint32(starts[state + 1])):
            result[np.uint32(targets[move])] += mass * rate_of_move(codes, rates, move)


@partial(kernel, allocates=False)
def _mark_leading(starts: Any, targets: Any, leads: Any, downward: bool) -> int:
    """Mark, in one pass, the states that have a move to a marked one. Returns how many."""
    found = 0
    for place in range(len(leads)):
        state = len(leads) - 1 - place if downward else place
        move = starts[state]
        while not leads[state] and move < starts[state + 1]:
            leads[state] = leads[targets[move]]
            found += leads[state]
            move += 1
    return found


PACKED_KERNELS = CompileAccount((_sum_rows.is_at_hand, 6.0))
"""The account of the kernels that search, assemble and sweep a listed chain."""
UNCOMPILED_SECONDS_PER_STATE = 3e-6  # more than with them, for a whole solve
