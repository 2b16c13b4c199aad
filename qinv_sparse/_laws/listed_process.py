"""A process on a list of the states that it can reach."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._chain.grid import Grid, ListedGrid
from .._chain.search import LEVEL_0, Reached
from .._chain.tables import require_sound
from .._core.krylov import Operator
from .._core.machine import require_memory
from .._core.typing import Floats, Integers, Sparse
from .._qbd.blocks import diagonal_matrix, row_sums
from .._qbd.cuts import reached_from
from .functionals import weighted_sums
from .process import Condition, Process


class ListedProcess(Process):
    def __init__(
        self,
        reached: Reached,
        start: tuple[Any, Floats],
        width: float,
        budget: int,
        until: Condition | None,
        may_never_end: bool,
    ) -> None:
        """`start` holds keys, and their probabilities."""
        (grid, moves, escaping, self._rise), self.levels, self.width, self.budget = reached, LEVEL_0, width, budget
        ended, live = np.zeros(grid.phases, bool), np.ones(grid.phases, bool)
        if until is not None:
            require_sound(grid, LEVEL_0, [stop := until(grid, LEVEL_0)], live[None])
            ended |= stop.rates[0] > 0
            live = ~ended
            if may_never_end:
                live &= reached_from(moves.T, ended.nonzero()[0]) if ended.any() else False
        self.grid, self._states, self.live, self.places = grid, grid, live[None], np.arange(np.count_nonzero(live))
        self._moves, self.mask = moves if live.all() else moves[live][:, live], np.ones(len(self.places))
        self.outflow, self.ending = (row_sums(moves) + escaping)[live], (moves @ (1.0 * ended))[live]
        self.losing, masses = (escaping + moves @ (1.0 * (~live & ~ended)))[live], np.zeros(grid.phases)
        masses[grid.find(start[0])] = start[1]
        self.start = masses[live]
        self.ended_at_once, self.lost_at_once = float(masses[ended].sum()), float(masses[~live & ~ended].sum())

    def vector(self) -> Floats:
        return np.zeros(len(self.places))

    def tick(self, rate: float) -> Operator:
        inflows = (
            sp.csr_array((self._moves / rate + diagonal_matrix(1 - self.outflow / rate)).T)
            if self.live.any()
            else self._moves
        )
        return lambda x, result: np.copyto(result, inflows @ x)

    def moves(self) -> Sparse:
        return self._moves

    def block_sweep(self) -> None:
        return None

    def functionals(self, weights: Sequence[Floats]) -> Callable[[Floats], Floats]:
        require_memory("The variables' means", 16.0 * len(weights) * len(self.mask), self.budget, "Raise memory_limit.")
        rows = np.array(
            [self.mask, *(np.broadcast_to(row, self.live.shape)[self.live] for row in weights), self.losing]
        )
        return functools.partial(weighted_sums, rows, len(rows))

    def beyond(self) -> tuple[Grid, Integers]:
        box, keys = self._states.box, self._states.keys
        return ListedGrid(box, np.unique(keys % box.phases)), np.array([keys[-1] // box.phases + self._rise])
