"""A look at a user's events at many near levels and some far ones: how far the level jumps, and whether it repeats."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.errors import ModelError
from .._core.fields import show
from .._core.typing import Integers
from .._qbd.far_drift import FARTHEST_LEVEL
from .events import Event
from .functions import States, on_arrays
from .grid import Grid, Marginals
from .tables import Table, on_what_it_reads

_NEAR_ENTRIES = 20_000  # about 0.1 ms for each event
_MOST_NEAR = 2048  # consecutive levels: beyond any threshold that a rule is likely to have
_FEWEST_NEAR = 4  # shows a rule that alternates with the level
_MOST_FAR = 64  # spaced geometrically, so each is about a tenth beyond the last


@functools.lru_cache(64)
def _near_and_far(near: int) -> Integers:
    far = np.geomspace(near, FARTHEST_LEVEL, int(np.clip(near // 4, _FEWEST_NEAR, _MOST_FAR))).astype(np.int64)
    return np.union1d(np.arange(near), far)


def _levels_for(width: int, first: int) -> Integers:
    """Some near and far levels from `first` on: as many as a table with so many entries to a level can afford."""
    return first + _near_and_far(min(max(_NEAR_ENTRIES // width, _FEWEST_NEAR), _MOST_NEAR))


def sampled_levels(tables: Sequence[Table], first: int) -> Integers:
    """The levels at which to look at events that have tables like these."""
    return _levels_for(max((table.rates[0].size for table in tables if len(table.rates) > 1), default=1), first)


def plainly_repeats(grid: Grid, events: Sequence[Event], first: int, budget: int) -> bool:
    """Whether no event sets the level, and each function gives the same at all the sampled levels.

    That is a quicker look than `FarRules` takes, and as far. If it fails, the events may still repeat.
    """

    def is_constant(function: Any, states: States, shape: tuple[int, ...]) -> bool:
        values = on_arrays(function, states, False)
        if values is None:
            return False
        by_level = values.reshape(shape[0], -1)
        return bool((by_level[1:] == by_level[:-1]).all())

    def repeats(function: Any) -> bool:
        read = set[str]()
        look = functools.partial(is_constant, function)
        if not on_what_it_reads(grid, first + np.arange(2), read, budget, look):
            return False
        if grid.level_name not in read:
            return True
        width = math.prod(size for name, size in zip(grid.axes[1:], grid.shape, strict=True) if name in read)
        return on_what_it_reads(grid, _levels_for(width, first), read, budget, look)

    if any(grid.level_name in event.to for event in events):
        return False
    rules = (rule for e in events for rule in (e.rate, e.when, *e.change.values(), *e.to.values()))
    with np.errstate(all="ignore"):
        return all(map(repeats, filter(callable, rules)))


class FarRules:
    """What the events do far out, judged from their tables at these levels, in the phases that are `seen`."""

    def __init__(
        self, grid: Grid, events: Sequence[Event], levels: Integers, tables: Sequence[Table], seen: Any
    ) -> None:
        self._grid, self._levels = grid, levels
        self._seen = seen.reshape(1, *grid.shape)
        self._tables = list(zip(events, tables, strict=True))
        self.reset: Event | None = None
        """An event whose jump grows with the level."""
        self.jump = 1
        counted = Marginals(1.0 * self._seen)
        for event, table in self._tables:
            happens = table.rates * counted.onto((1, *table.rates.shape[1:])) > 0
            jump = int(np.abs(table.shifts[happens]).max(initial=0))
            if jump > FARTHEST_LEVEL // 8:
                self.reset = event
            else:
                self.jump = max(self.jump, jump)

    def require_repeats(self) -> None:
        """Each event must do the same at every level: move by as many levels, or to the same one."""
        grid, levels = self._grid, self._levels
        for event, (rates, offsets, shifts, _) in self._tables:
            if len(rates) > 1:
                landing = shifts + grid.along_axes(levels)[grid.level_name]
                moves_alike = (offsets == offsets[0]) & ((shifts == shifts[0]) | (landing == landing[0]).all(axis=0))
                differs = ~(np.isclose(rates, rates[0], 1e-13, 0) & (moves_alike | (rates == 0)))
                differs = differs & self._seen if differs.any() else differs  # the first is far smaller
                if differs.any():
                    level, phase = divmod(int(differs.argmax()), grid.phases)
                    raise ModelError(
                        f"repeats_from is {levels[0]}, but the event {show(event.name)} differs between "
                        f"({grid.describe(levels[0], phase)}) and ({grid.describe(levels[level], phase)}). "
                        "Raise repeats_from, or leave it out."
                    )
