"""The first levels of a chain with delays, in the form that the one iteration takes."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._chain.events import Event, Rule, value_of
from ..._chain.functions import Trusted
from ..._chain.grid import ENDLESS, Grid, ListedGrid
from ..._chain.scalar import unwrapped
from ..._chain.written_out import WrittenOut
from ..._core.typing import Floats, Integers
from ..._qbd.cuts import CutDistribution
from ..._qbd.distribution import Distribution
from ..analysis import Analysis
from ..steady_state import require_room_for
from ..truncation import SparseCut
from .balance import DelayBalance


@dataclasses.dataclass(frozen=True, eq=False)
class _EquivalentRate:
    """The rate f/π of one way in which a delay ends: its `rate` as an exponential time, by a factor for each state."""

    rate: Rule
    states: ListedGrid
    factors: Floats

    def __call__(self, x: Any) -> Any:
        box = self.states.box
        places = (box.positions(name, np.asarray(unwrapped(x[name]), np.int64)) for name in box.axes)
        keys = sum(own.astype(box.key_type) * box.strides[name] for name, own in zip(box.axes, places, strict=True))
        return unwrapped(value_of(self.rate, x)) * self.factors[self.states.find(keys)]


class DelayDistribution(CutDistribution):
    """A steady state, with the events of an ordinary chain that has the same one, and the same flows."""

    events: Sequence[Event]
    entries: CutDistribution
    """The unknowns that it came from."""


class DelayCut(SparseCut):
    """Its vectors are entries, as its `balance` has them. That is set once its states are known."""

    balance: DelayBalance

    def __init__(self, analysis: Analysis, written: WrittenOut, count: int, needed: Any) -> None:
        super().__init__(analysis, count, require_room_for(analysis, needed))
        self._written = written
        assert analysis.grid is not None
        self._grid: Grid = analysis.grid

    @property
    def states(self) -> Integers:
        return self.chain.states

    def vector(self, guess: Distribution | None) -> Floats:
        return super().vector(guess.entries if isinstance(guess, DelayDistribution) else guess)

    def _equivalent_events(self, ending_rates: Floats) -> list[Event]:
        chain, delays, clocks = self._written
        states = self._grid.listed(self.states)
        factors = [np.append(ending_rates * delay.rate.mean, 1.0) for delay in delays]  # the last for any other state

        def equivalent(event: Event, clock: int) -> Event:
            rate = Trusted(_EquivalentRate(event.rate, states, factors[clock]), states.level_name, ENDLESS)
            return dataclasses.replace(event, rate=rate)

        return [e if clock < 0 else equivalent(e, clock) for e, clock in zip(chain.events, clocks, strict=True)]

    def distribution(self, vector: Floats) -> Distribution:
        masses, endings = self.balance.masses_and_endings(vector)
        found = DelayDistribution.of(self._cut, self.states, masses)
        assert isinstance(found, DelayDistribution)
        found.entries = CutDistribution.of(self._cut, self.states, vector)
        found.events = self._equivalent_events(np.divide(endings, masses, np.zeros(len(masses)), where=masses > 0))
        return found

    def residual(self, vector: Floats) -> float:
        masses, _ = self.balance.masses_and_endings(vector)
        held_back = float(masses @ self._escaping) / (float(masses @ self.chain.outflow()) or 1.0)
        return self.balance.residual(vector) + held_back
