"""A process on every combination of its variables, with the vectors of a `LevelMatrix`."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._chain.csr import entry_count, moves_between
from .._chain.functions import State
from .._chain.grid import Grid
from .._chain.links import SHIFT
from .._chain.space import LevelSpace
from .._chain.sparse_levels import matrix_of
from .._chain.tables import require_sound, require_states, table_of
from .._core.krylov import Operator
from .._core.typing import Floats, Integers, Sparse
from .._engine.ordering import find_ordering
from .._engine.slice_sweep import ordered_sweep
from .._engine.sweep import Sweep
from .functionals import Functionals
from .process import Condition, Process

_BYTES_PER_ENTRY = 60


def own_condition(holds: Callable[[Any], Any]) -> Condition:
    return lambda grid, levels: table_of(1.0 * grid.over(holds(State(grid.along_axes(levels)))))


class LevelProcess(Process):
    def __init__(
        self, space: LevelSpace, start: Floats, until: Condition | None = None, *, may_never_end: bool = False
    ) -> None:
        """`start` is [level, phase]. Its levels are all that the chain has, or else fill whole vectors."""
        self.space, count, shape = space, len(start), (len(start), *space.grid.shape)
        self._tables = tables = space.tabulator.at(levels := np.arange(count))
        stop = table_of(space.grid.over(0.0)) if until is None else until(space.grid, levels)
        ended = np.broadcast_to(stop.rates > 0, shape).reshape(count, -1)
        self._stop_at(stop.rates > 0, count)
        alive = self.matrix.reached(start > 0)
        live = alive & ~ended
        require_sound(space.grid, levels, [stop], alive.reshape(shape))
        require_sound(space.grid, levels, tables, live.reshape(shape))
        self.losing = self.matrix.outflow(beyond=True)
        if may_never_end:
            hopeless = live & ~self.matrix.reached(alive & ended, backward=True)
            if hopeless.any():
                self.losing += self.matrix.rates_into(hopeless)
                live &= ~hopeless
                self._stop_at(~live.reshape(shape), count)
        del self._tables
        self.live, self.mask = live, self.matrix.vector(live)
        self.ending, self.losing = self.matrix.rates_into(ended) * self.mask, self.losing * self.mask
        self.start = self.matrix.vector(start * live)
        self.ended_at_once, self.lost_at_once = float(start[ended].sum()), float(start[~ended & ~live].sum())
        self.outflow, (level, phase) = self.matrix.outflow() * self.mask, live.nonzero()
        self.grid, self.levels, self.budget, self.places = (
            space.grid,
            levels,
            space.budget,
            phase * self.matrix.pitch + level,
        )
        self.width = len(self.places) / max(shape)

    def _stop_at(self, stopped: Any, count: int) -> None:
        sizes = (math.prod(np.broadcast_shapes(table.rates.shape, stopped.shape)) for table in self._tables)
        require_states(sum(sizes), _BYTES_PER_ENTRY, self.space.budget)
        masked = [table_of(t.rates * ~stopped, t.offsets, t.shifts) for t in self._tables]
        self._link_table = self.space.link_table(np.arange(count), masked)
        self.matrix = matrix_of(self._link_table)

    def vector(self) -> Floats:
        return self.matrix.vector()

    def tick(self, rate: float) -> Operator:
        return functools.partial(self.matrix.scaled(1 / rate).product, self.mask - self.outflow / rate)

    def block_sweep(self) -> Sweep | None:
        ordering = (
            find_ordering(self.grid, self.matrix, self.live.any(axis=0), may_end=True) if self.live.any() else None
        )
        return ordered_sweep(self.matrix, ordering, self.budget) if ordering else None

    def functionals(self, weights: Sequence[Floats]) -> Callable[[Floats], Floats]:
        leaking = self.matrix.by_level(self.losing).max(axis=1).reshape(-1, *[1] * len(self.grid.shape))
        return Functionals(self.matrix, self.grid.shape, [self.grid.over(1.0), *weights, leaking])

    def beyond(self) -> tuple[Grid, Integers]:
        return self.grid, self.levels[-1:] + self.matrix.profiles.spans[:, SHIFT].max(initial=0)

    def moves(self) -> Sparse:
        require_states(entry_count(self._link_table), _BYTES_PER_ENTRY, self.space.budget)
        states = self.live.ravel().nonzero()[0]
        return moves_between(self._link_table, 0, self.matrix.depth)[states][:, states]
