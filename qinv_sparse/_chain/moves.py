"""The moves that a table of events makes from some states of a grid."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import ModelError
from .._core.fields import show
from .._core.machine import require_memory
from .._core.typing import Floats, Integers
from .._qbd.blocks import MAX_ENTRY, RatesOutOfRange
from .events import MAX_VALUE, Event
from .functions import Evaluated, States, chosen, describe
from .grid import Grid


class Fault(NamedTuple):
    """States at which an event is wrong. That is an error only if one of them can be reached."""

    states: Integers
    message: Callable[[int], str]
    """From a position in `states`."""
    kind: type[ModelError] = ModelError


class EventMoves(NamedTuple):
    """`sources` count the states that were asked about."""

    sources: Integers
    levels: Integers
    phases: Integers
    rates: Floats


def _note(
    faults: list[Fault], among: Integers, bad: Any, message: Callable[[int], str], kind: Any = ModelError
) -> None:
    if (places := bad.nonzero()[0]).size:
        faults.append(Fault(among[places], lambda at: message(int(places[at])), kind))


def event_rates(event: Event, states: States, faults: list[Fault]) -> tuple[Integers, Floats]:
    """Where the event happens, and its rates there."""
    what, among = f"the event {show(event.name)}", np.arange(len(next(iter(states.values()))))
    if event.when is not None:
        holds = Evaluated(event.when, states, f"The condition of {what}", condition=True)
        _note(faults, among, np.isnan(holds.values), lambda at: holds.fault(at, "it must be true or false"))
        among = among[np.nan_to_num(holds.values) != 0]
    rate = Evaluated(event.rate, chosen(states, among) if callable(event.rate) else {"": among}, f"The rate of {what}")
    rule = "it must be a finite number, 0 or more. If the event cannot happen there, say so in its when"
    _note(faults, among, ~(rate.values >= 0), lambda at: rate.fault(at, rule))
    _note(faults, among, rate.values > MAX_ENTRY, lambda at: rate.fault(at, rule), RatesOutOfRange)
    happens = (rate.values > 0) & (rate.values <= MAX_ENTRY)
    return among[happens], rate.values[happens]


def _landing(grid: Grid, event: Event, name: str, before: States, among: Integers, faults: list[Fault]) -> Integers:
    """The position of one variable's new value, or −1."""
    what = f"the event {show(event.name)}"
    found = Evaluated((event.change | event.to)[name], before, f"The value for {name} in {what}")  # type: ignore[operator]
    whole = (found.values == np.floor(found.values)) & (np.abs(found.values) <= MAX_VALUE)
    _note(faults, among, ~whole, lambda at: found.fault(at, "it must be a whole number"))
    values = np.where(whole, found.values, 0).astype(np.int64) + (before[name] if name in event.change else 0)
    positions = grid.positions(name, values)

    def out_of_range(at: int) -> str:
        return (
            f"At {describe(before, at)}, {what} would take {name} to {values[at]}, out of its range. "
            "Say in its when that it cannot happen there, or widen the range."
        )

    _note(faults, among, whole & (positions < 0), out_of_range)
    return np.where(whole, positions, -1)


class Moves:
    """From each of `phases` in each of `levels`, which are counted level by level."""

    def __init__(self, grid: Grid, events: Sequence[Event], levels: Integers, phases: Integers) -> None:
        self.states = states = grid.states(levels, phases)
        self.levels, self.phases = np.repeat(levels, len(phases)), np.tile(phases, len(levels))
        self.faults: list[Fault] = []
        self.by_event: list[EventMoves] = []
        for event in events:
            among, rates = event_rates(event, states, self.faults)
            before, level, phase = chosen(states, among), self.levels[among], self.phases[among]
            valid = np.ones(len(among), bool)
            for name in (*event.change, *event.to):
                positions = _landing(grid, event, name, before, among, self.faults)
                valid &= positions >= 0
                if name == grid.level_name:
                    level = positions
                else:
                    phase = phase + (positions - grid.positions(name, before[name])) * grid.strides[name]
            self.by_event.append(EventMoves(among[valid], level[valid], phase[valid], rates[valid]))

    def joined(self) -> EventMoves:
        return EventMoves(*map(np.concatenate, zip(*self.by_event, strict=True)))

    def require_sound(self, reachable: Any) -> None:
        for states, message, kind in self.faults:
            if (met := reachable[states]).any():
                raise kind(message(int(met.argmax())))


def require_room(grid: Grid, events: Sequence[Event], levels: float, budget: int) -> None:
    states = float(levels) * grid.phases
    needed = states * (100 + 24 * len(grid.variables) + 70 * len(events))
    require_memory(f"A chain of {states:,.0f} states", needed, budget, "Narrow its ranges, or raise memory_limit.")
