"""A chain of events as a QBD's blocks. Where the level jumps by up to J, each J levels make one *group*.

A group has every phase of each of its levels. A state that cannot be reached has a single move, toward one that can.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.errors import ModelError
from .._core.fields import show
from .._core.typing import Integers, Sparse
from .._qbd.blocks import diagonal_matrix, with_outflow
from .._qbd.far_drift import FARTHEST_LEVEL
from .._qbd.generator import Generator, Level
from .._qbd.ladder import reached_from
from .events import Event
from .functions import describe
from .grid import Grid
from .moves import Fault, Moves, require_room

_NEAR_STATES, _MOST_NEAR, _FEWEST_NEAR = 200_000, 256, 4


class _LongJump(ModelError):
    """A move skips a group."""


class Survey:
    """The events at the levels from `first` on, and at ever farther ones, in the given phases."""

    def __init__(self, grid: Grid, events: Sequence[Event], first: int, phases: Integers) -> None:
        near = int(np.clip(_NEAR_STATES // len(phases), _FEWEST_NEAR, _MOST_NEAR))
        far = np.geomspace(near, FARTHEST_LEVEL, max(_FEWEST_NEAR, near // 4)).astype(np.int64)
        self._levels, self._events, self.width = first + np.union1d(np.arange(near), far), events, len(phases)
        self._moves = Moves(grid, events, self._levels, phases)
        self.reset: Event | None = None
        """An event whose jump grows with the level."""
        self.jump = 1
        for event, (sources, levels, _, _) in zip(events, self._moves.by_event, strict=True):
            jump = int(np.abs(levels - self._moves.levels[sources]).max(initial=0))
            if jump > FARTHEST_LEVEL // 8:
                self.reset = event
            else:
                self.jump = max(self.jump, jump)

    def require_repeats(self) -> None:
        """Each event must do the same at every level: move by as many levels, or to the same one."""
        moves = self._moves
        for event, (sources, levels, phases, rates) in zip(self._events, moves.by_event, strict=True):
            table: Any = np.zeros((4, len(moves.levels)))
            table[:, sources] = rates, phases, levels - moves.levels[sources], levels
            table = table.reshape(4, -1, self.width)
            same = np.isclose(table, table[:, :1], 1e-13, 0)
            differs = ~(same[0] & same[1] & (same[2] | same[3].all(axis=0)))
            if differs.any():
                state = int(differs.argmax())
                raise ModelError(
                    f"repeats_from is {self._levels[0]}, but the event {show(event.name)} differs between "
                    f"({describe(moves.states, state % self.width)}) and ({describe(moves.states, state)}). "
                    "Raise repeats_from, or leave it out."
                )


class Groups:
    def __init__(self, grid: Grid, events: Sequence[Event], jump: int) -> None:
        self._grid, self._events, self.jump, self.size = grid, events, jump, jump * grid.phases

    def moves(self, first: int, count: int) -> tuple[Moves, Sparse]:
        """From these groups, to them and to one more group on each side."""
        grid = self._grid
        levels = np.arange(first * self.jump, min((first + count) * self.jump, grid.levels or math.inf), dtype=np.int64)
        moves = Moves(grid, self._events, levels, np.arange(grid.phases))
        sources, targets, phases, rates = moves.joined()
        near = np.abs(targets // self.jump - moves.levels[sources] // self.jump) <= 1
        if not near.all():
            far = sources[~near]
            message = "the level jumps further than at the levels surveyed; give the chain itself to solve."
            moves.faults.append(Fault(far, lambda at: f"At {describe(moves.states, far[at])}, {message}", _LongJump))
            sources, targets, phases, rates = sources[near], targets[near], phases[near], rates[near]
        columns = (targets - (first - 1) * self.jump) * grid.phases + phases
        return moves, sp.csr_array((rates, (sources, columns)), shape=(count * self.size, (count + 2) * self.size))

    def level(self, band: Sparse, alive: Any, way_out: tuple[int, int]) -> Level:
        """From one group's rows. The states that are not `alive` move to `way_out`: a step, and a phase there."""
        dead = (~alive).nonzero()[0]
        column, pace = (way_out[0] + 1) * self.size + way_out[1], float(band.data.max(initial=0)) or 1.0
        exits = sp.csr_array((np.full(len(dead), pace), (dead, np.full(len(dead), column))), shape=band.shape)
        band = sp.csr_array(diagonal_matrix(1.0 * alive) @ band + exits)
        band.eliminate_zeros()
        down, local, up = (band[:, k * self.size : (k + 1) * self.size] for k in range(3))
        return Level(down=down, local=with_outflow(local, down, up), up=up)

    def levels(self, rates: Sparse, alive: Any, home: int) -> list[Level]:
        """Of the groups from 0, where the group `home` has a state that can be reached."""
        by_group, size = alive.reshape(-1, self.size), self.size
        return [
            self.level(
                rates[group * size : (group + 1) * size][:, group * size : (group + 3) * size],
                own,
                (0, int(own.argmax())) if own.any() else (1 if group < home else -1, 0),
            )
            for group, own in enumerate(by_group)
        ]

    def repeating(self, repeats_from: int, start: tuple[int, int], budget: int) -> tuple[Generator, Integers] | None:
        """The blocks, and the phases that the repeating levels have. None if the chain never gets to those.

        All repeating groups count as one here, so a few states that cannot be reached may be kept.
        """
        size, last = self.size, max(1, -(-repeats_from // self.jump), start[0] // self.jump + 1)
        require_room(self._grid, self._events, (last + 1) * self.jump, budget)
        moves, rates = self.moves(0, last + 1)
        entries = sp.coo_array(rates)
        rows, columns = entries.row, entries.col - size
        falling = (rows >= last * size) & (columns < last * size)
        rows = np.concatenate([rows, rows[falling]])
        columns = np.concatenate(
            [np.where(columns < (last + 1) * size, columns, columns - size), columns[falling] + size]
        )
        graph = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=((last + 1) * size,) * 2)
        alive = reached_from(graph, start[0] * self._grid.phases + start[1])
        if not alive[-size:].any():
            return None
        moves.require_sound(alive)
        first, *others, shared = self.levels(rates, alive, start[0] // self.jump)
        boundary = [Level(local=first.local, up=first.up), *others]
        boundary += [shared] * bool((boundary[-1].up != shared.up).nnz)
        return Generator(shared, boundary), alive[-size:].reshape(self.jump, -1).any(axis=0).nonzero()[0]
