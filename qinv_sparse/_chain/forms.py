"""The forms in which a chain of events can be solved."""

import contextlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from .._core.errors import ModelError
from .._qbd.generator import Generator, Level
from .._qbd.ladder import FIRST_LEVELS, Cut
from .._qbd.process import QBD
from .._qbd.structure import require_one_class
from .events import Event
from .grid import Grid, Values
from .grouped import Groups, Survey
from .unrolled import Unrolled

_GLIMPSED_STATES, _CHECKED_LEVELS = 100_000, 4096


class Description(Protocol):
    @property
    def variables(self) -> Mapping[str, Values]: ...
    @property
    def start(self) -> Mapping[str, int]: ...
    @property
    def events(self) -> Sequence[Event]: ...
    @property
    def repeats_from(self) -> int | None: ...


class Repeating(NamedTuple):
    generator: Generator
    jump: int


class Forms:
    """The forms in which a chain can be solved: as a ladder always, and as repeating blocks where its rules repeat."""

    def __init__(self, chain: Description, budget: int) -> None:
        self._chain, self._budget, self.grid = chain, budget, Grid(chain.variables)
        self._start = self.grid.place(chain.start)
        self.ladder = Unrolled(self.grid, chain.events, self._start)

    @cached_property
    def survey(self) -> Survey | None:
        """None for a finite chain. It raises if the rules contradict `repeats_from`."""
        if self.grid.levels:
            return None
        first = self._chain.repeats_from or 0
        count = max(2 * self._start[0] + 2, first + int(np.clip(_GLIMPSED_STATES // self.grid.phases, 3, FIRST_LEVELS)))
        rungs = self.ladder.rungs(count, self._budget)
        alive, entries = rungs.alive.reshape(count, -1), sp.coo_array(rungs.rates)
        seen = (alive[first:] if alive[first:].any() else alive).any(axis=0)
        survey = Survey(self.grid, self._chain.events, first, seen.nonzero()[0])
        if not survey.reset:  # the boundary may have longer jumps of its own
            steps = np.abs(entries.row // self.grid.phases - entries.col // self.grid.phases)
            survey.jump = int(steps[rungs.alive[entries.row]].max(initial=survey.jump))
        if self._chain.repeats_from is not None:
            survey.require_repeats()
        return survey

    def repeating(self) -> Repeating | None:
        chain = self._chain
        if chain.repeats_from is None or (survey := self.survey) is None or survey.reset:
            return None
        groups = Groups(self.grid, chain.events, survey.jump)
        with contextlib.suppress(ModelError):  # perhaps at a state that cannot be reached, which the ladder will show
            if found := groups.repeating(chain.repeats_from, self._start, self._budget):
                generator, phases = found
                if len(phases) > survey.width:  # more than the first levels showed
                    Survey(self.grid, chain.events, chain.repeats_from, phases).require_repeats()
                return Repeating(generator, groups.jump)
        return None

    def by_level(self) -> QBD:
        grid, events = self.grid, self._chain.events
        if grid.levels is None:
            assert self.survey is not None
            return QBD.by_level(_Endless(Groups(grid, events, self.survey.jump), self.ladder, self._budget))
        cut = Cut(self.ladder, grid.levels, self._budget)
        require_one_class(cut)
        entries = sp.coo_array(cut.moves)
        steps = np.abs(cut.states[entries.row] // grid.phases - cut.states[entries.col] // grid.phases)
        groups = Groups(grid, events, int(steps.max(initial=1)))
        count = -(-grid.levels // groups.jump)
        places = (cut.states[entries.row], cut.states[entries.col] + groups.size)
        rates = sp.csr_array((entries.data, places), shape=(count * groups.size, (count + 2) * groups.size))
        alive = np.append(cut.alive, np.zeros(count * groups.size - len(cut.alive), bool))
        return QBD.by_level(groups.levels(rates, alive, self._start[0] // groups.jump).__getitem__, levels=count)


class _Endless:
    """The groups of a chain whose rules do not repeat. A state is left out only where an event is wrong at it."""

    def __init__(self, groups: Groups, ladder: Unrolled, budget: int) -> None:
        self._groups, self._ladder, self._budget = groups, ladder, budget
        self._checked = 0

    def __call__(self, group: int) -> Level:
        moves, band = self._groups.moves(group, 1)
        sound = np.ones(self._groups.size, bool)
        for fault in moves.faults:
            if fault.kind is not ModelError:
                raise fault.kind(fault.message(0))
            sound[fault.states] = False
        if not sound.all() and self._checked <= (level := (group + 1) * self._groups.jump) < _CHECKED_LEVELS:
            self._checked = max(2 * level, self._ladder.first_count)
            self._ladder.rungs(self._checked, self._budget)  # raises if the chain can get to such a state
        return self._groups.level(band, sound, (0, int(sound.argmax())) if sound.any() else (-1 if group else 1, 0))
