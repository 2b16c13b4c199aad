"""A chain of events on its first levels, less the states that cannot be reached."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._core.typing import Integers
from .._qbd.ladder import FIRST_LEVELS, Ladder, Rungs
from .bands import Bands
from .events import Event
from .functions import describe
from .grid import Grid, Values
from .rows import entry_count, moves_between
from .stencil import Stencil
from .tables import Table, Tabulator, require_sound, require_states

_BYTES_PER_PHASE, _BYTES_PER_LEVEL, _BYTES_PER_STATE, _BYTES_PER_ENTRY = 100, 200, 12, 70
_MANY_PHASES = 20_000


class Description(Protocol):
    @property
    def variables(self) -> Mapping[str, Values]: ...
    @property
    def start(self) -> Mapping[str, int]: ...
    @property
    def events(self) -> Sequence[Event]: ...
    @property
    def repeats_from(self) -> int | None: ...


class Reach(NamedTuple):
    stencil: Stencil
    bands: Bands
    alive: Any
    """As [level, phase]."""


class Unrolled(Ladder):
    """`own` says that the rules are the library's: right at every state, and with one closed class."""

    def __init__(self, chain: Description, budget: int, own: bool) -> None:
        self.chain, self.budget, self.own = chain, budget, own
        self.grid = grid = Grid(chain.variables)
        require_states(float(grid.phases) * (1 if own else grid.levels or 1), _BYTES_PER_STATE, budget)
        self.start, self.tabulator = grid.place(chain.start), Tabulator(grid, chain.events, budget, own)
        self.levels, self.phases = grid.levels, grid.phases
        self.is_taken_whole = bool(self.levels and (not own or self.levels <= FIRST_LEVELS))
        """Otherwise it is taken only as deep as its mass goes."""
        first = max(FIRST_LEVELS // 2 if own and grid.phases > _MANY_PHASES else FIRST_LEVELS, 2 * self.start[0] + 2)
        self.first_count = self.levels or 0 if self.is_taken_whole else first
        self._reach: Reach | None = None

    def stencil(self, levels: Integers, tables: Sequence[Table] | None = None) -> Stencil:
        return Stencil(self.grid.shape, self.tabulator.at(levels) if tables is None else tables, len(levels))

    def require_room(self, count: int, bytes_per_state: float = _BYTES_PER_STATE) -> None:
        per_phase = _BYTES_PER_PHASE + 30 * len(self.chain.events)
        require_states(
            float(count) * self.phases,
            bytes_per_state + per_phase / count + _BYTES_PER_LEVEL / self.phases,
            self.budget,
        )

    def reach(self, count: int) -> Reach:
        """It raises if an event is wrong at a state that can be reached. The last result is kept."""
        if self._reach is None or self._reach.bands.depth != count:
            self.require_room(count)
            self._reach, tables = None, self.tabulator.at(levels := np.arange(count))
            bands = Bands.of(stencil := self.stencil(levels, tables))
            alive = bands.reached(bands.only(*self.start))
            require_sound(self.grid, levels, tables, alive.reshape(count, *self.grid.shape))
            self._reach = Reach(stencil, bands, alive)
        return self._reach

    def is_whole(self, count: int) -> bool:
        """Whether the chain never gets beyond these levels."""
        if count == self.levels:
            return True
        _, bands, alive = self.reach(count)
        return not bands.by_level(bands.outflow(beyond=True))[alive].any()

    def rungs(self, count: int, budget: int) -> Rungs:
        stencil, bands, alive = self.reach(count)
        require_states(alive.size, 100 + _BYTES_PER_ENTRY * entry_count(stencil) / alive.size, budget)
        escaping = bands.by_level(bands.outflow(beyond=True)).ravel()
        return Rungs(moves_between(stencil, 0, count), np.arange(count + 1) * self.phases, escaping, alive.ravel())

    def state_name(self, level: int, phase: int) -> str:
        return describe(self.grid.states(np.array([level]), np.array([phase])), 0)
