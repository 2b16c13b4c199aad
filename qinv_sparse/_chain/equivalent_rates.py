"""The ordinary chain that has the same steady state, and the same flows, as one with delays.

In each state, a delay's end gets the rate f/π: how often it ends there, over the share of time spent there. The laws
over time of that chain are not those of the true one.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.typing import Floats
from .._qbd.distribution import Distribution, WithTail
from .events import Event, Rule, value_of
from .functions import Trusted
from .grid import ENDLESS, Grid, ListedGrid
from .scalar import unwrapped


@dataclasses.dataclass(frozen=True, eq=False)
class _EquivalentRate:
    """A stand-in `rate`, by a factor for each of some `states`, and a last one for all others."""

    rate: Rule
    states: ListedGrid
    factors: Floats
    top: int | None
    """The level that all higher ones are like, if there is one."""

    def __call__(self, x: Any) -> Any:
        box = self.states.box
        values = {name: np.asarray(unwrapped(x[name]), np.int64) for name in box.axes}
        if self.top is not None:
            values[box.level_name] = np.minimum(values[box.level_name], self.top)
        return unwrapped(value_of(self.rate, x)) * self.factors[self.states.find(box.keys_of(values))]


def equivalent_events(events: Sequence[Event], clocks: Sequence[int], grid: Grid, found: Distribution) -> list[Event]:
    """Events with stand-in rates, each of which ends the delay at its position in `clocks` if that is not −1."""
    if found.paced is None:
        return list(events)
    count = found.law.held
    masses, paced = found.folded(count).ravel(), found.paced.folded(count).ravel()
    ending = ((paced > 0) & (masses > 0)).nonzero()[0]
    ending = ending if ending.size else np.array([masses.argmax()])
    states = grid.listed(ending)
    factors = np.append(paced[ending] / masses[ending], 0.0)
    top = count - 1 if isinstance(found, WithTail) else None

    def equivalent(event: Event) -> Event:
        rate = _EquivalentRate(event.rate, states, factors, top)
        return dataclasses.replace(event, rate=Trusted(rate, grid.level_name, ENDLESS if top is None else top))

    return [event if clock < 0 else equivalent(event) for event, clock in zip(events, clocks, strict=True)]
