"""A chain of events as a ladder: its first levels, less the states that cannot be reached."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._qbd.blocks import off_diagonal
from .._qbd.ladder import FIRST_LEVELS, Cut, Ladder, Pull, Rungs, reached_from
from .events import Event
from .functions import describe
from .grid import Grid
from .moves import Moves, require_room


class Unrolled(Ladder):
    def __init__(self, grid: Grid, events: Sequence[Event], start: tuple[int, int]) -> None:
        self._grid, self._events, self._start = grid, events, start
        self.levels, self.phases, self.first_count = grid.levels, grid.phases, max(FIRST_LEVELS, 2 * start[0] + 2)

    def rungs(self, count: int, budget: int) -> Rungs:
        grid, size = self._grid, count * self._grid.phases
        require_room(grid, self._events, count, budget)
        moves = Moves(grid, self._events, np.arange(count), np.arange(grid.phases))
        sources, levels, phases, rates = moves.joined()
        inside = levels < count
        places = (sources[inside], levels[inside] * grid.phases + phases[inside])
        matrix = sp.csr_array((rates[inside], places), shape=(size, size))
        alive = reached_from(matrix, self._start[0] * grid.phases + self._start[1])
        moves.require_sound(alive)
        escaping = np.bincount(sources[~inside], rates[~inside], size)
        return Rungs(matrix, np.arange(count + 1) * grid.phases, np.asarray(escaping, np.float64), alive)

    def pull(self, level: int, cut: Cut) -> Pull | None:
        """For the phases that the cut's upper levels have, and those that they lead to."""
        size = self._grid.phases
        moves = Moves(self._grid, self._events, np.array([level]), np.arange(size))
        sources, levels, phases, rates = moves.joined()
        between = off_diagonal(sp.csr_array((rates, (sources, phases)), shape=(size, size)))
        by_level: Any = cut.alive.reshape(-1, size)
        highest = by_level.any(axis=1).nonzero()[0][-1]
        kept = reached_from(between, by_level[highest // 2 :].any(axis=0).nonzero()[0])
        if any(kept[fault.states].any() for fault in moves.faults):
            return None  # whether those states can be reached shows once a cut gets there
        jumps = rates * (levels - level)
        up, down = (np.bincount(sources, np.maximum(sign * jumps, 0), size)[kept] for sign in (1, -1))
        return Pull(between[kept][:, kept], up.astype(np.float64), down.astype(np.float64))

    def state_name(self, level: int, phase: int) -> str:
        return describe(self._grid.states(np.array([level]), np.array([phase])), 0)
