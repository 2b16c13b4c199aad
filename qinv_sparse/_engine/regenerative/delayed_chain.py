"""The kind of problem that is a user's chain with delays.

Its states are those of its *stand-in*, the ordinary chain in which each delay is an exponential time. Nothing else of
the stand-in's is right for it, so it is no `EventAnalysis`, and what takes only those cannot mistake one for the other.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..._chain.chain import Chain
from ..._chain.expectation import Expectations, Terms
from ..._chain.grid import Grid
from ..._chain.space import FiniteSpace, LevelSpace
from ..._chain.sparse_levels import matrix_of
from ..._chain.tables import whole_state_table
from ..._chain.written_out import WrittenOut, require_no_delay
from ..._core.typing import LANES
from ..._model.contract import Contract
from ..._qbd.distribution import Distribution
from ..._qbd.drift import Flows
from ..._qbd.far_drift import FarDrift
from ..._qbd.process import QBD
from ..._qbd.structure import closed_classes
from ..analysis import Analysis
from ..far_survey import drift_beyond_events
from ..kinds.chains import ChainWithLevels, UsersChain, chain_figures
from ..method import Method
from ..sizes import Size
from ..steady_state import solve_truncated
from ..truncation import Truncation
from .balance import DelayBalance
from .delay_cut import DelayCut, DelayDistribution
from .listed_events import ListedEvents

_MOST_TICKS = 1e6  # in one run of a clock: their rounding comes to a quarter of the usual tolerance
_MOST_FAR_TICKS = 3000  # at a level that is only looked at: rates that grow with the level end the look there
_CRITICAL = 1e-12  # a run's Poisson weights leave the load so uncertain
_ABOVE_THE_BOUNDARY = 16  # levels: enough for a first look at the tail


def _needed_bytes(states: float, entries: float) -> float:
    """The moves in several forms and two precisions; the factors of a narrow chain, and a short Krylov basis."""
    return 250 * entries + 900 * states


class DelayedChain(Analysis):
    subject: Chain
    has_delays = True

    def __init__(self, chain: Chain, written: WrittenOut, stand_in: UsersChain) -> None:
        super().__init__(chain, stand_in.request, stand_in.warm_start)
        self._written, self._stand_in = written, stand_in
        self._delays = [event.rate for event in written.delays]
        self._repeating = stand_in.structure if isinstance(stand_in, ChainWithLevels) else None
        if self._repeating and not self._repeating.repeats:
            self._repeating = None
        self._events_within(self.first_count)  # two delays at once are told of before anything that follows from them

    def require_markovian(self, purpose: str) -> None:
        require_no_delay(self.subject, purpose)

    @property
    def phases(self) -> int:
        return self.level_dependent.phases

    @property
    def qbd(self) -> QBD:
        return self.subject.to_qbd()  # which refuses

    @property
    def grid(self) -> Grid:
        return self.level_dependent.grid

    @property
    def level_dependent(self) -> LevelSpace | FiniteSpace:
        return self._stand_in.space

    @cached_property
    def first_count(self) -> int:
        count = self._stand_in.first_count
        if self._repeating:  # a cut trusts only its lower half
            count = max(count, LANES * math.ceil((2 * (self.subject.repeats_from or 0) + _ABOVE_THE_BOUNDARY) / LANES))
        return count

    @cached_property
    def is_finite(self) -> bool:
        return self.level_dependent.is_whole(self.first_count)

    @property
    def _first_size(self) -> Size:
        cut = self.cut()
        width = getattr(self.level_dependent, "width", len(cut.states) / max((cut.count, *self.grid.shape)))
        return Size(cut.moves.nnz + len(cut.states), 0, len(cut.states), 0.0, width)

    def _events_within(self, count: int) -> ListedEvents:
        space = self.level_dependent
        if isinstance(space, FiniteSpace):
            tables = [whole_state_table(space.grid, e, self.request.memory_limit) for e in self._written.chain.events]
            return ListedEvents(self._written, space.grid, tables, np.ones((1, space.phases), bool))
        alive = space.reach(count).alive
        return ListedEvents(self._written, space.grid, space.tabulator.at(np.arange(count)), alive)

    def _flows_at(self, level: int, seen: Any, most_ticks: float = _MOST_FAR_TICKS) -> Flows:
        """The flows at one level, in the worst closed class of the phases that those `seen` lead to."""
        space = self.level_dependent
        assert isinstance(space, LevelSpace)
        tables = space.tabulator.at(np.array([level]))
        alive = matrix_of(space.link_table(np.array([level]), tables)).tilted(1.0).reached(seen[None])
        events = ListedEvents(self._written, space.grid, tables, alive, level)
        phases = alive[0].nonzero()[0]
        whole = events.among(phases, across_levels=False)
        found = []
        for closed in closed_classes(whole.rates + whole.endings):
            moves = events.among(phases[closed], across_levels=False)
            width = len(closed) / max(space.grid.shape, default=1)
            balance = DelayBalance(moves, self._delays, width, space.budget, self.request.progress, most_ticks)
            found.append(Flows(*events.level_flows(phases[closed], *balance.settled())))
        return max(found, key=lambda own: (own.ratio, not own.down))

    @cached_property
    def load(self) -> float:  # type: ignore[override]
        structure = self._repeating
        if structure is None:
            return math.nan
        far = (self.subject.repeats_from or 0) + structure.jump
        with np.errstate(all="ignore"):
            load = self._flows_at(far, structure.far_phases(None), _MOST_TICKS).ratio
        return 1.0 if abs(load - 1) < _CRITICAL else load

    @property
    def load_if_known(self) -> float | None:
        return vars(self).get("load")

    @property
    def is_stable(self) -> bool:
        return not self.load >= 1

    def drift_beyond(self, count: int) -> FarDrift | None:
        return None if self._repeating else super().drift_beyond(count)

    def _survey(self, count: int) -> FarDrift:
        assert isinstance(self._stand_in, ChainWithLevels)
        far_rules = self._stand_in.structure.far_rules
        with np.errstate(all="ignore"):
            return drift_beyond_events(self._stand_in.space, count, far_rules.jump if far_rules else 1, self._flows_at)

    @cached_property
    def contract(self) -> Contract:
        return Contract(
            None, lambda distribution: chain_figures(self.grid, self.declared(distribution)[0], distribution)
        )

    def declared(self, distribution: Distribution) -> tuple[dict[str, float], float]:
        assert isinstance(distribution, DelayDistribution)
        if distribution.declared is None:
            grid, budget = self.grid, self.request.memory_limit
            terms = Terms(grid, distribution.events, budget)
            distribution.declared = terms.measured(self.subject.measures, Expectations(grid, distribution, 1, budget))
        return distribution.declared

    def steady_state(self) -> tuple[Distribution, float, int]:
        """The steady state, its error, and how many runs of the clocks it took."""
        runs = 0

        def progress(message: str) -> None:
            nonlocal runs
            runs += message.startswith("following")
            self.request.progress(message)

        def prepare(count: int) -> tuple[Truncation, Method]:
            cut = DelayCut(self, self._written, count, _needed_bytes)
            moves = self._events_within(count).among(cut.states, across_levels=True)
            width = min(self._first_size.width * count / self.first_count, max(self.phases, self._first_size.width))
            cut.balance = DelayBalance(moves, self._delays, width, self.request.memory_limit, progress, _MOST_TICKS)
            return cut, cut.balance

        return *solve_truncated(self, prepare, self.first_count), runs
