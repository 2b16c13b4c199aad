"""Ask of a condition, before any state is known to be reached, whether it can hold at all and what it reads."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import ResourceError
from .functions import FunctionValues, States, on_arrays
from .grid import Grid, Values
from .tables import on_what_it_reads

_BUDGET = 30_000_000  # bytes, or some 200,000 combinations: a longer look would cost more than it can save
_MOST_LEVELS = 100_000  # likewise
_FEWEST_LEVELS = 64  # of a chain that repeats: more than the boundary needs, at next to no cost


class Finding(NamedTuple):
    is_seen: bool
    """Whether the condition holds, or is at fault, at some combination of the variables' values that was tried."""
    is_complete: bool
    """Whether those stand for all."""
    read: set[str]
    reads_no_more: bool
    """Whether the variables that it has `read` are all that it ever reads."""

    @property
    def may_hold(self) -> bool:
        return self.is_seen or not self.is_complete


class Probe:
    def __init__(self, variables: Mapping[str, Values], repeats_from: int | None) -> None:
        self._grid = Grid(variables)
        # A move from twice the boundary's height, by a jump that repeats, cannot land in the boundary.
        enough = self._grid.levels or max(_FEWEST_LEVELS, 2 * (repeats_from or 0) + 2)
        self._levels = np.arange(min(enough, _MOST_LEVELS))
        self._covers_all_levels = enough <= _MOST_LEVELS and bool(self._grid.levels or repeats_from is not None)

    def __call__(self, condition: Callable[[Any], Any]) -> Finding:
        def look(states: States, _: tuple[int, ...]) -> tuple[bool, bool]:
            with np.errstate(all="ignore"):
                values = on_arrays(condition, states, True)
            if values is not None:
                return bool(values.any()), True
            return bool(FunctionValues(condition, states, "", condition=True).values.any()), False

        read = set[str]()
        try:
            holds, takes_arrays = on_what_it_reads(self._grid, self._levels, read, _BUDGET, look)
        except ResourceError:
            return Finding(False, False, read, False)
        is_complete = self._covers_all_levels or self._grid.level_name not in read
        return Finding(holds, is_complete, read, is_complete or takes_arrays)
