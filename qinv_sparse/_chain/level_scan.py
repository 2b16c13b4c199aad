"""What a user's events do at every level that can be afforded, so that no change in their rules goes unseen."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from .._core.typing import Integers
from .._qbd.level_kinds import Traits
from .events import Rule
from .functions import takes_arrays
from .grid import Grid
from .space import LevelSpace
from .tables import Table

_ENTRIES = 2**15  # about a millisecond for each event
_ENTRIES_PER_STATE = 4  # tabulating so many for each state of the cut costs less than solving it
_SLOWER_SINGLY = 8  # a function that cannot take arrays costs some thirty times as much for each entry


def scanned(grid: Grid, table_at: Callable[[Integers], Table], rules: Iterable[Rule], count: int) -> Table | None:
    """A table of these `rules`, on as many levels beyond a cut as suit its size. None if they do not read the level."""
    glimpse = table_at(np.arange(count, count + 2))
    if len(glimpse.rates) == 1:
        return None
    entries = max(_ENTRIES, _ENTRIES_PER_STATE * count * grid.phases)
    probe = {name: np.full(2, values.flat[0]) for name, values in grid.along_axes(np.array([count])).items()}
    if not all(takes_arrays(rule, probe) for rule in rules):
        entries //= _SLOWER_SINGLY
    levels = int(np.clip(entries // glimpse.rates[0].size, 2, _ENTRIES))
    return table_at(np.arange(count, count + levels))


def traits_of(table: Table) -> list[Traits]:
    rates, offsets, shifts = (array.reshape(len(table.rates), -1) for array in table[:3])
    happens = rates > 0
    moves = (3 * offsets + np.sign(shifts)) * happens
    return [Traits(rates.astype(float, copy=False), moves), Traits(np.abs(shifts) * happens)]


def event_scans(space: LevelSpace, count: int) -> list[Table | None]:
    """Each event's table from the first level beyond a cut, or None if it does not read the level."""
    scans = []
    for number, event in enumerate(space.chain.events):
        rules = (event.rate, event.when, *event.change.values(), *event.to.values())
        scans.append(scanned(space.grid, partial(space.tabulator.unchecked_table, number), rules, count))
    return scans


def event_traits(space: LevelSpace, count: int) -> list[Traits]:
    return [traits for table in event_scans(space, count) if table is not None for traits in traits_of(table)]
