"""The forms of a chain of events: a ladder always, and repeating blocks if its rules repeat."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.errors import ModelError
from .._core.fields import show
from .._core.machine import require_memory
from .._qbd.generator import Generator, Level
from .._qbd.ladder import FIRST_LEVELS, Cut
from .._qbd.process import QBD, qbd_of
from .._qbd.structure import require_one_class
from .bands import Bands
from .grouped import blocks_by_group, group_blocks
from .rows import blocks_by_level, entry_count, moves_between
from .stencil import SHIFT, Stencil
from .survey import Survey
from .tables import require_states
from .unrolled import Description, Unrolled

_GLIMPSED_STATES, _MOST_GLIMPSED_STATES, _CHECKED_LEVELS = 30_000, 2_000_000, 4096
_FEWEST_GLIMPSED = 8


def _generator(levels: list[Level]) -> Generator:
    first, *others, shared = levels
    boundary = [Level(local=first.local, up=first.up), *others]
    differs = boundary[-1].up is not shared.up and (boundary[-1].up != shared.up).nnz
    return Generator(shared, boundary + [shared] * bool(differs))


class Forms:
    def __init__(self, chain: Description, budget: int, *, own: bool = False) -> None:
        self.ladder = Unrolled(chain, budget, own)
        self.chain, self.grid, self._budget = chain, self.ladder.grid, budget

    @cached_property
    def _glimpsed(self) -> int:
        """How many levels to look at first."""
        extra = int(np.clip(_GLIMPSED_STATES // self.grid.phases, _FEWEST_GLIMPSED, FIRST_LEVELS))
        return 2 * max(self.ladder.start[0], self.chain.repeats_from or 0) + extra

    def _surveyed(self, count: int) -> Survey:
        first = self.chain.repeats_from or 0
        _, bands, alive = self.ladder.reach(count)
        seen = (alive[first:] if alive[first:].any() else alive).any(axis=0)
        survey = Survey(self.grid, self.chain.events, self.ladder.tabulator, first, seen)
        if not survey.reset:  # the boundary may have longer jumps of its own
            used = bands.links.profiles[alive.any(axis=0)[bands.sources]]
            survey.jump = int(np.abs(bands.profiles.spans[used, SHIFT]).max(initial=survey.jump))
        if self.chain.repeats_from is not None:
            survey.require_repeats()
        return survey

    @cached_property
    def survey(self) -> Survey | None:
        """Of a user's endless chain. It raises if the rules contradict `repeats_from`."""
        return None if self.grid.levels or self.ladder.own else self._surveyed(self._glimpsed)

    @property
    def jump(self) -> int:
        """How many of the chain's levels make one of its repeating blocks."""
        return self.survey.jump if self.repeats and self.survey else 1

    @cached_property
    def _alive_groups(self) -> Any:
        """As [level, phase], up to a group that all higher ones are like. None if they never become alike."""
        first, ladder = self.chain.repeats_from, self.ladder
        assert first is not None
        if self.survey is None:
            bands = Bands.of(self.sample)
            marked = np.zeros((1, bands.phases), bool)
            marked[0, ladder.start[1]] = True
            return np.repeat(bands.ignoring_levels().reached(marked), bands.depth, axis=0)
        jump = self.survey.jump
        groups = max(-(-self._glimpsed // jump), _FEWEST_GLIMPSED + 2 * first // jump)
        while True:
            _, bands, alive = ladder.reach(groups * jump)
            middle = groups // 2 * jump
            below, here, above = (alive[middle + k * jump :][:jump] for k in (-1, 0, 1))
            if not here.any():
                return None
            if (below == here).all() and (here == above).all():
                if groups * jump > self._glimpsed:
                    self._surveyed(groups * jump)  # more phases may have come into reach
                if bands.closed_class(alive, ladder.start, middle + jump) is None:
                    return None
                least = max(1, -(-first // jump), ladder.start[0] // jump + 1)
                while middle > least * jump and (alive[middle - jump : middle] == here).all():
                    middle -= jump
                return alive[: middle + jump].copy()
            if 4 * alive.size > _MOST_GLIMPSED_STATES or groups > _CHECKED_LEVELS:
                return None
            groups *= 4

    @cached_property
    def repeats(self) -> bool:
        if self.chain.repeats_from is None or (self.survey is not None and self.survey.reset):
            return False
        return self.survey is None or self._alive_groups is not None

    @cached_property
    def sample(self) -> Stencil:
        """A few levels to estimate from: the boundary and the first that repeats, if there is one."""
        count = min(
            self.grid.levels or 2**62, max(1, 3 if self.chain.repeats_from is None else self.chain.repeats_from) + 1
        )
        require_states(float(count) * self.grid.phases, 1, self._budget)
        return self.ladder.stencil(np.arange(count))

    @cached_property
    def first_count(self) -> int:
        """How many levels to solve on first, if they do not repeat."""
        return max(self.ladder.first_count, 8 * self.survey.jump if self.survey else 0)

    @property
    def far_phases(self) -> Any:
        """Which phases the repeating levels have."""
        return self._alive_groups[-self.jump :].any(axis=0)

    def generator(self) -> Generator:
        """The repeating blocks. Under the library's own rules, phases that are out of reach keep their moves."""
        alive = None if self.ladder.own else self._alive_groups
        plain = alive is None or (self.jump == 1 and alive.all())
        stencil = self.sample if alive is None else self.ladder.stencil(np.arange(len(alive)))
        needed = (entry_count(stencil) + stencil.depth * stencil.phases) * (12 if plain else 70)
        require_memory("Building the generator's blocks", needed, self._budget, "The cycle backend needs none.")
        if plain:
            return _generator(blocks_by_level(stencil))
        rates, home = moves_between(stencil, -self.jump, stencil.depth + self.jump), self.ladder.start[0] // self.jump
        return _generator(blocks_by_group(rates, alive, self.jump * self.grid.phases, home))

    def to_qbd(self) -> QBD:
        grid, ladder = self.grid, self.ladder
        if self.survey is not None and self.survey.reset:
            raise ModelError(
                f"The event {show(self.survey.reset.name)} moves {grid.level_name} by no bounded amount, "
                "so the chain is no QBD. solve takes it as it is."
            )
        if self.repeats:
            return qbd_of(self.generator())
        if grid.levels is None:
            return QBD.by_level(_Endless(ladder, self.survey.jump if self.survey else 1))
        cut = Cut(ladder, grid.levels, self._budget)
        require_one_class(cut)
        entries = sp.coo_array(cut.moves)
        rows, columns = cut.states[entries.row], cut.states[entries.col]
        jump = int(np.abs(rows // grid.phases - columns // grid.phases).max(initial=1))
        count, size = -(-grid.levels // jump), jump * grid.phases
        rates = sp.csr_array((entries.data, (rows, columns + size)), shape=(count * size, (count + 2) * size))
        alive = np.append(cut.alive, np.zeros(count * size - len(cut.alive), bool))
        return QBD.by_level(blocks_by_group(rates, alive, size, ladder.start[0] // jump).__getitem__, levels=count)


class _Endless:
    """The groups of a chain whose rules do not repeat. A state is left out only where an event is wrong at it."""

    def __init__(self, ladder: Unrolled, jump: int) -> None:
        self._ladder, self._jump, self._checked = ladder, jump, 0

    def __call__(self, group: int) -> Level:
        ladder, jump = self._ladder, self._jump
        tables = ladder.tabulator.at(levels := np.arange(group * jump, (group + 1) * jump))
        sound = np.ones((jump, *ladder.grid.shape), bool)
        for table in tables:
            wrong = np.zeros(table.rates.shape, bool)
            for among, message, kind in table.faults:
                if kind is not ModelError:
                    raise kind(message(0, f"{ladder.grid.level_name} = {levels[0]}"))
                wrong.flat[among] = True
            sound &= ~wrong
        if not sound.all() and self._checked <= levels[-1] < _CHECKED_LEVELS:
            self._checked = max(2 * int(levels[-1]) + 2, ladder.first_count)
            ladder.reach(self._checked)  # raises if the chain can get to such a state
        stencil = ladder.stencil(levels, tables)
        if np.abs(stencil.profiles.spans[:, SHIFT]).max(initial=0) > jump:
            raise ModelError(
                f"At {ladder.grid.level_name} = {levels[0]}, the level jumps further than at the levels surveyed; "
                "give the chain itself to solve."
            )
        return group_blocks(moves_between(stencil, -jump, 2 * jump), sound.ravel(), -1 if group else 1)
