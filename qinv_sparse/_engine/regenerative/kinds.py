"""The two kinds of process with delays: a user's chain, and a model."""

import functools

import numpy as np

from ..._chain.chain import Chain
from ..._chain.equivalent_rates import equivalent_events
from ..._chain.events import Event
from ..._chain.expectation import Expectations, Terms
from ..._chain.space import LevelSpace
from ..._chain.structure import LevelStructure
from ..._chain.tables import Table
from ..._chain.written_out import WrittenOut, require_no_delay
from ..._core.cached import cached_property
from ..._model.contract import Contract
from ..._model.model import Model, with_capacities
from ..._model.queues import RETRIAL
from ..._model.shape import open_queues
from ..._qbd.distribution import Distribution
from ..._qbd.far_drift import FarDrift
from ..declared import DeclaredMeasures
from ..far_survey import drift_beyond_events
from ..kinds.chains import ChainWithLevels, UsersChain
from ..kinds.models import GeneralModel, load_beside_open_queues
from ..request import Request
from ..warm_start import WarmStart
from .delayed_process import DelayedProcess

_MOST_FAR_TICKS = 3000  # at a level that is only looked at: rates that grow with the level end the look there


class DelayedChain(DelayedProcess):
    subject: Chain

    def __init__(self, chain: Chain, written: WrittenOut, stand_in: UsersChain) -> None:
        super().__init__(chain, written, stand_in)
        if len(written.delays) > 1:  # two at once are told of before anything that follows from them
            self._events_within(self.first_count)

    def require_markovian(self, purpose: str) -> None:
        require_no_delay(self.subject, purpose)

    @cached_property
    def _repeating(self) -> LevelStructure | None:
        stand_in = self._stand_in
        return stand_in.structure if isinstance(stand_in, ChainWithLevels) and stand_in.structure.repeats else None

    def drift_beyond(self, count: int) -> FarDrift | None:
        return None if self._repeating else super().drift_beyond(count)

    def _survey(self, count: int) -> FarDrift:
        assert isinstance(self._stand_in, ChainWithLevels)
        space, far_rules = self._stand_in.space, self._stand_in.structure.far_rules
        flows_at = functools.partial(self._flows_at, space, _MOST_FAR_TICKS)
        with np.errstate(all="ignore"):
            return drift_beyond_events(space, count, far_rules.jump if far_rules else 1, flows_at)

    @cached_property
    def contract(self) -> Contract:
        return Contract(None, lambda found: self.declared.figures(self.grid, found))

    def events_under(self, distribution: Distribution) -> list[Event]:
        """The events of the ordinary chain that has this steady state, and the same flows."""
        return equivalent_events(self.written.chain.events, self.written.clocks, self.grid, distribution)

    def _summing(self, distribution: Distribution) -> tuple[Terms, Expectations]:
        grid, budget = self.grid, self.request.memory_limit
        return Terms(grid, self.events_under(distribution), budget), Expectations(grid, distribution, 1, budget)

    @property
    def declared(self) -> DeclaredMeasures:
        return DeclaredMeasures(self.subject.measures, self._summing)


class DelayedModel(DelayedProcess):
    """A model with a fixed or listed time, or reviews, whose orders go by the stock."""

    model: Model
    _stand_in: GeneralModel
    has_one_mode = True

    def __init__(self, model: Model, request: Request, warm_start: WarmStart) -> None:
        held = with_capacities(model, open_queues(model))
        stand_in = GeneralModel(model, held, request, warm_start)
        rules = stand_in.contract.rules
        delays = [Event(timer.name, timer.delay) for timer in rules.timers]
        super().__init__(held, WrittenOut(rules, delays, rules.clocks), stand_in)
        self.asked, self.model, self.open_queues = model, held, stand_in.open_queues
        self.contract = stand_in.contract

    @property
    def _repeating(self) -> LevelStructure | None:
        return self._stand_in.far_out if self._stand_in.has_drift else None

    def _left_at_once(self, space: LevelSpace, tables: list[Table]) -> Table | None:
        return next((own for own, event in zip(tables, space.chain.events, strict=True) if event.name == RETRIAL), None)

    @cached_property
    def load(self) -> float:  # type: ignore[override]
        if not (self.open_queues and self._repeating):
            return self._own_load

        def load_of(held: Model) -> float:
            return DelayedModel(held, self.request, WarmStart()).load

        return load_beside_open_queues(self.asked, self._own_load, load_of, self.request.tol)
