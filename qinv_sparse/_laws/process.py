"""A chain on its first levels, from a given start, and stopped where a condition holds."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._chain.bands import Bands
from .._chain.functions import State
from .._chain.rows import entry_count, moves_between
from .._chain.stencil import SHIFT
from .._chain.tables import Table, function_table, require_sound, require_states, table_of
from .._chain.unrolled import Unrolled
from .._core.typing import Floats, Integers, Sparse

BYTES_PER_STATE = 110
_BYTES_PER_ENTRY = 60
Condition = Callable[[Integers], Table]
"""From some levels to a table whose rates are 1 where it holds."""


def own_condition(ladder: Unrolled, holds: Callable[[Any], Any]) -> Condition:
    return lambda levels: table_of(1.0 * ladder.grid.over(holds(State(ladder.grid.along_axes(levels)))))


def users_condition(ladder: Unrolled, holds: Any) -> Condition:
    return lambda levels: function_table(ladder.grid, levels, holds, ladder.budget, condition=True)


class Process:
    """Mass *ends* where the condition holds. It is *lost* beyond the top level, and where it can never end.

    Vectors are those of the `bands`, and count only at the states that are `live`.
    """

    def __init__(
        self, ladder: Unrolled, start: Floats, until: Condition | None = None, *, may_never_end: bool = False
    ) -> None:
        """`start` is [level, phase]. Its levels are all that the chain has, or else fill whole vectors."""
        self.ladder, count, shape = ladder, len(start), (len(start), *ladder.grid.shape)
        self._tables = tables = ladder.tabulator.at(levels := np.arange(count))
        stop = table_of(ladder.grid.over(0.0)) if until is None else until(levels)
        ended = np.broadcast_to(stop.rates > 0, shape).reshape(count, -1)
        self._stop_at(stop.rates > 0, count)
        alive = self.bands.reached(start > 0)
        live = alive & ~ended
        require_sound(ladder.grid, levels, [stop], alive.reshape(shape))
        require_sound(ladder.grid, levels, tables, live.reshape(shape))
        self.losing = self.bands.outflow(beyond=True)
        if may_never_end:
            hopeless = live & ~self.bands.reached(alive & ended, backward=True)
            if hopeless.any():
                self.losing += self.bands.rates_into(hopeless)
                live &= ~hopeless
                self._stop_at(~live.reshape(shape), count)
        del self._tables
        self.live, self.mask = live, self.bands.vector(live)
        self.ending, self.losing = self.bands.rates_into(ended) * self.mask, self.losing * self.mask
        self.start = self.bands.vector(start * live)
        self.ended_at_once, self.lost_at_once = float(start[ended].sum()), float(start[~ended & ~live].sum())
        self.outflow = self.bands.outflow() * self.mask

    def _stop_at(self, stopped: Any, count: int) -> None:
        sizes = (math.prod(np.broadcast_shapes(table.rates.shape, stopped.shape)) for table in self._tables)
        require_states(sum(sizes), _BYTES_PER_ENTRY, self.ladder.budget)
        masked = [table_of(t.rates * ~stopped, t.offsets, t.shifts) for t in self._tables]
        self._stencil = self.ladder.stencil(np.arange(count), masked)
        self.bands = Bands.of(self._stencil)

    @property
    def longest_rise(self) -> int:
        return int(self.bands.profiles.spans[:, SHIFT].max(initial=0))

    @cached_property
    def places(self) -> Integers:
        """Of the live states in a vector, level by level."""
        level, phase = self.live.nonzero()
        return phase * self.bands.pitch + level

    def moves(self) -> Sparse:
        """Among the live states, in the order of `places`."""
        require_states(entry_count(self._stencil), _BYTES_PER_ENTRY, self.ladder.budget)
        states = self.live.ravel().nonzero()[0]
        return moves_between(self._stencil, 0, self.bands.depth)[states][:, states]
