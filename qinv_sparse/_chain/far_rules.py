"""A look at a user's events at many near levels and some far ones: how far the level jumps, and whether it repeats."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.errors import ModelError
from .._core.fields import show
from .._core.typing import Integers
from .._qbd.far_drift import FARTHEST_LEVEL
from .events import Event
from .grid import Grid, Marginals
from .tables import Table

_NEAR_ENTRIES = 20_000  # about 0.1 ms for each event
_MOST_NEAR = 2048  # consecutive levels: beyond any threshold that a rule is likely to have
_FEWEST_NEAR = 4  # shows a rule that alternates with the level
_MOST_FAR = 64  # spaced geometrically, so each is about a tenth beyond the last


def sampled_levels(tables: Sequence[Table], first: int) -> Integers:
    """Some near and far levels from `first` on: as many as tables like these can afford."""
    widest = max((table.rates[0].size for table in tables if len(table.rates) > 1), default=1)
    near = int(np.clip(_NEAR_ENTRIES // widest, _FEWEST_NEAR, _MOST_NEAR))
    far = np.geomspace(near, FARTHEST_LEVEL, int(np.clip(near // 4, _FEWEST_NEAR, _MOST_FAR))).astype(np.int64)
    return first + np.union1d(np.arange(near), far)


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
