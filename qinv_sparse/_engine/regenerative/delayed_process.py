"""A model or a chain with delays, as the solver sees it; and the choice between its two methods.

Its states are those of its *stand-in*, the ordinary chain in which each delay is an exponential time. Nothing else of
the stand-in's is right for it. Where the clocks suit a `DelaySweep`, that is tried first. `DelayBalance` takes any.
"""

import contextlib
import math
from abc import abstractmethod
from typing import Any

import numpy as np

from ..._chain.grid import Grid
from ..._chain.level_matrix import LevelMatrix
from ..._chain.space import FiniteSpace, LevelSpace
from ..._chain.sparse_levels import matrix_of
from ..._chain.structure import LevelStructure
from ..._chain.tables import Table, whole_state_table
from ..._chain.written_out import WrittenOut
from ..._core.cached import cached_property
from ..._core.deadline import check_time
from ..._core.decay import Decay
from ..._core.errors import ConvergenceError
from ..._core.typing import LANES, Integers
from ..._qbd.distribution import Distribution
from ..._qbd.drift import Flows
from ..._qbd.structure import closed_classes
from ..finite_chain import LevelChain
from ..kinds.events import EventAnalysis, EventsOnLevels
from ..method import SLOWEST_BLOCK_SWEEP, KrylovOverSweeps, Method
from ..ordering import block_ordering
from ..sizes import Size
from ..steady_state import solve_truncated
from ..timed import SteadyState, TimedAnalysis
from ..truncation import Truncation
from ..truncation_error import likely_count
from .balance import DelayBalance, TimedMoves
from .clock_run import MOST_TICKS
from .delay_cut import DelayCut
from .delay_sweep import timed_levels
from .listed_events import ListedEvents
from .swept_levels import DelayedFarLevel, QuickSweeps, SweptDrift, SweptTruncation

_CRITICAL = 1e-12  # a run's Poisson weights leave the load so uncertain
_ABOVE_THE_BOUNDARY = 16  # levels: enough for a first look at the tail
_SWEPT_BYTES = 250  # a state: the sweep's vectors, the stand-in's, and a Krylov basis at the returns
_FACTORED_WORK = 1e7  # states × width, up to which factors cost less than any but quick sweeps
_TICKS_WORTH_A_SWEEP = 8  # in a review period: on paper-100 the two methods tie at 11, and sweeps crawl at 0.4
_SECONDS_PER_STATE = 1e-5  # between the two methods, on the examples


class DelayedProcess(TimedAnalysis):
    def __init__(self, subject: Any, written: WrittenOut, stand_in: EventAnalysis) -> None:
        super().__init__(subject, stand_in.request, stand_in.warm_start)
        self.written, self._stand_in = written, stand_in
        self._delays = [event.rate for event in written.delays]
        self._last_listed: tuple[int, ListedEvents] | None = None
        self._runs = 0
        self._rounding = 0.0

    @property
    @abstractmethod
    def _repeating(self) -> LevelStructure | None:
        """The levels that give the load, if there are any."""

    @property
    def phases(self) -> int:
        return self.level_dependent.phases

    @property
    def grid(self) -> Grid:
        return self.level_dependent.grid

    @property
    def level_dependent(self) -> LevelSpace | FiniteSpace:
        return self._stand_in.space

    @cached_property
    def first_count(self) -> int:
        count, repeats_from = self._stand_in.first_count, self.written.chain.repeats_from
        if repeats_from is not None and self._repeating:  # a cut trusts only its lower half
            count = max(count, LANES * math.ceil((2 * repeats_from + _ABOVE_THE_BOUNDARY) / LANES))
        return count

    @cached_property
    def is_finite(self) -> bool:
        return self.level_dependent.is_whole(self.first_count)

    @property
    def _first_size(self) -> Size:
        cut = self.cut()
        width = getattr(self.level_dependent, "width", len(cut.states) / max((cut.count, *self.grid.shape)))
        return Size(cut.moves.nnz + len(cut.states), 0, len(cut.states), 0.0, width)

    def cost(self) -> tuple[float, float]:
        states = float(self.phases) * self.first_count
        return _SWEPT_BYTES * states, 0.02 + _SECONDS_PER_STATE * states

    @property
    def rounding_limit(self) -> float:
        return (super().rounding_limit + 4 * self._rounding) / (1 - self.load if self.load < 1 else 1)

    def _events_within(self, count: int) -> ListedEvents:
        """The moves of so many levels. Raises if two delays run at once there. The last are kept."""
        space = self.level_dependent
        if self._last_listed is None or self._last_listed[0] != count:
            if isinstance(space, FiniteSpace):
                tables = [
                    whole_state_table(space.grid, e, self.request.memory_limit) for e in self.written.chain.events
                ]
                alive = np.ones((1, space.phases), bool)
            else:
                alive = space.reach(count).alive
                tables = space.tabulator.at(np.arange(count))
            self._last_listed = count, ListedEvents(self.written, space.grid, tables, alive)
        return self._last_listed[1]

    def _balance(self, moves: TimedMoves, width: float, most_ticks: float) -> DelayBalance:
        request = self.request
        return DelayBalance(moves, self._delays, width, request.memory_limit, request.progress, most_ticks, self._count)

    def _count(self, states: int) -> None:
        self._runs += 1
        self.request.progress(f"following the delays on {states:,} states")

    def _left_at_once(self, space: LevelSpace, tables: list[Table]) -> Table | None:
        """The table of an event that takes no time far out, if there is one."""
        return None

    def _flows_at(self, space: LevelSpace, most_ticks: float, level: int, seen: Any) -> Flows:
        """The flows at one level, in the worst closed class of the phases that those `seen` lead to."""
        tables = space.tabulator.at(np.array([level]))
        alive = matrix_of(space.link_table(np.array([level]), tables)).tilted(1.0).reached(seen[None])
        events = ListedEvents(self.written, space.grid, tables, alive, level)
        lasting = alive[0]
        instant = self._left_at_once(space, tables)
        if instant is not None:
            rates, offsets, shifts = (np.broadcast_to(part, (1, *space.grid.shape)).ravel() for part in instant[:3])
            events.skip_over(rates > 0, offsets, shifts)
            lasting = lasting & (rates == 0)
        phases = lasting.nonzero()[0]
        whole = events.among(phases, across_levels=False)
        found = []
        for closed in closed_classes(whole.rates + whole.endings):
            moves = events.among(phases[closed], across_levels=False)
            balance = self._balance(moves, len(closed) / max(space.grid.shape, default=1), most_ticks)
            found.append(Flows(*events.level_flows(phases[closed], *balance.settled())))
        return max(found, key=lambda own: (own.ratio, not own.down))

    def _far_level(self, structure: LevelStructure) -> tuple[int, LevelMatrix, Any]:
        """A level that repeats, its matrix, and the phases that it has."""
        _, matrix, alive = structure.space.latest or structure.space.reach(structure.first_count)
        far = (structure.chain.repeats_from or 0) + structure.jump
        return far, matrix.at_level(far), structure.far_phases(alive)

    @cached_property
    def _swept_drift(self) -> SweptDrift | None:
        stand_in = self._stand_in
        if not (isinstance(stand_in, EventsOnLevels) and stand_in.has_a_tail and self._suits_sweeps):
            return None
        far, matrix, seen = self._far_level(stand_in.structure)
        with contextlib.suppress(ConvergenceError):
            level = DelayedFarLevel(stand_in.space, matrix, seen, self.warm_start, self.written, far)
            return SweptDrift(level, self.warm_start)
        return None

    @cached_property
    def _own_load(self) -> float:
        structure = self._repeating
        if structure is None:
            return math.nan
        self.request.progress("finding the load")
        with np.errstate(all="ignore"):
            if self._swept_drift:
                load = float(self._swept_drift.load)
            else:
                far, _, seen = self._far_level(structure)
                load = self._flows_at(structure.space, MOST_TICKS, far, seen).ratio
        return 1.0 if abs(load - 1) < _CRITICAL else load

    @property
    def load(self) -> float:
        return self._own_load

    @property
    def load_if_known(self) -> float | None:
        return self.load if "_own_load" in vars(self) else None

    @property
    def is_stable(self) -> bool:
        return not self.load >= 1

    @cached_property
    def decay(self) -> Decay:
        drift = self._swept_drift
        return drift.decay(self.request.decay_tol) if drift else Decay(math.nan, math.nan)

    @cached_property
    def _cycle(self) -> str | None:
        """The variable that goes once round between two runs of the only clock, as a stock does."""
        space = self.level_dependent
        if len(self._delays) > 1 or not isinstance(space, LevelSpace):
            return None
        _, matrix, alive = space.latest or space.reach(self.first_count)
        ordering = block_ordering(space.grid, matrix, alive, self.warm_start.orderings)
        return ordering.cycle if ordering else None

    @cached_property
    def _suits_sweeps(self) -> bool:
        space = self.level_dependent
        if not isinstance(space, LevelSpace) or self._stand_in.jump > 1:
            return False
        alive = (space.latest or space.reach(self.first_count)).alive.any(axis=0)
        levels = timed_levels(space, self.written.clocks, np.arange(min(self.first_count, 2)), alive)
        if levels is None:
            return False
        if self._cycle and (levels.running[alive] < 0).any():
            return True
        ticks = float(levels.rates.outflow().max()) * max(delay.mean for delay in self._delays)
        return ticks > _TICKS_WORTH_A_SWEEP and not self._is_narrow

    @cached_property
    def _is_narrow(self) -> bool:
        states = float(self.phases) * self.first_count
        return states**2 / max((self.first_count, *self.grid.shape)) <= _FACTORED_WORK

    def _by_sweeps(self) -> tuple[Distribution, float]:
        stand_in = self._stand_in
        assert isinstance(stand_in, EventsOnLevels)
        decay = self.decay.rate if self.decay.rate < 1 else None

        def prepare(count: int) -> tuple[Truncation, Method]:
            stand_in.space.require_room(count, _SWEPT_BYTES)
            truncation = SweptTruncation(stand_in, self.written, count, decay, self._cycle)
            chain = truncation.chain
            method = (QuickSweeps if self._is_narrow else KrylovOverSweeps)(
                chain, SLOWEST_BLOCK_SWEEP, lambda _: self._count(chain.size)
            )
            self._rounding = truncation.sweep.rounding
            return truncation, method

        likely = 0 if decay is None else likely_count(decay, self.request.tol, is_cut=False) + LANES
        found, error = solve_truncated(self, prepare, max(self.first_count, likely))
        return found, error + self._rounding

    def _swept_stand_in(self, count: int, states: Integers) -> LevelChain | None:
        """The stand-in on these states, if a block sweep follows it round a cycle."""
        space = self.level_dependent
        if not isinstance(space, LevelSpace):
            return None
        _, matrix, alive = space.reach(count)
        inside = np.zeros(alive.shape, bool)
        inside.ravel()[states] = True
        orderings = self.warm_start.orderings
        chain = LevelChain(
            space.grid, matrix.closed(), inside, space.budget, is_closed=True, orderings=orderings, reached=alive
        )
        return chain if chain.ordering and chain.ordering.cycle else None

    def _by_balance(self) -> tuple[Distribution, float]:
        def prepare(count: int) -> tuple[Truncation, Method]:
            def balance_on(states: Integers) -> DelayBalance:
                first = self._first_size.width
                width = min(first * count / self.first_count, max(self.phases, first))
                return self._balance(self._events_within(count).among(states, across_levels=True), width, MOST_TICKS)

            cut = DelayCut(self, count, balance_on)
            stand_in = None if self._is_narrow else self._swept_stand_in(count, cut.chain.states)
            if stand_in is not None:
                cut.balance.precondition_by(stand_in)
            self._last_listed = None
            self._rounding = cut.balance.rounding
            return cut, cut.balance

        return solve_truncated(self, prepare, self.first_count)

    def steady_state(self) -> SteadyState:
        """Its iterations are the runs of the clocks."""
        self._runs = 0
        if self._suits_sweeps:
            with contextlib.suppress(ConvergenceError):
                return SteadyState(*self._by_sweeps(), self._runs, "Markov regenerative, by block sweeps")
            check_time("following a delay")
        return SteadyState(*self._by_balance(), self._runs, "Markov regenerative")
