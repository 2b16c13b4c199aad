"""What each event does, as arrays over the grid. Most depend on a variable or two, so they are small."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._core.errors import ModelError
from .._core.fields import show
from .._core.machine import require_memory
from .._core.typing import Floats, Integers
from .._qbd.blocks import MAX_ENTRY, RatesOutOfRange
from .events import MAX_VALUE, Event, value_of
from .functions import Evaluated, State, States, Unread, chosen, describe
from .grid import Grid, to_level_first

_Result = TypeVar("_Result")
_BYTES_PER_ENTRY = 100


class Fault(NamedTuple):
    """Where an event is wrong. That is an error only if such a state can be reached."""

    among: Integers
    """Flat places in the table."""
    message: Callable[[int, str], str]
    """From a position in `among`, and a description of the state."""
    kind: type[ModelError] = ModelError


class Table(NamedTuple):
    """The three arrays have one shape."""

    rates: Floats
    offsets: Integers
    """The change of phase."""
    shifts: Integers
    """The change of level."""
    faults: Sequence[Fault] = ()


def require_states(states: float, bytes_each: float, budget: int) -> None:
    remedy = "Narrow its ranges (a model's stock and capacities), or raise memory_limit."
    require_memory(f"A chain of {states:,.0f} states", states * bytes_each, budget, remedy)


def table_of(rates: Any, offsets: Any = 0, shifts: Any = 0) -> Table:
    """From arrays over the grid."""
    rates, offsets, shifts = np.broadcast_arrays(rates, offsets, shifts)
    return Table(rates, offsets, shifts)


def own_table(grid: Grid, event: Event, x: State) -> Table:
    """For the library's own rules, which broadcast, hold at every state, and have variables that count from 0."""
    rates = value_of(event.rate, x) * (1.0 if event.when is None else value_of(event.when, x))
    steps = {name: value_of(rule, x) for name, rule in event.change.items()}
    steps |= {name: value_of(rule, x) - x[name] for name, rule in event.to.items()}
    shifts = steps.pop(grid.level_name, 0)
    offsets = sum(step * grid.strides[name] for name, step in steps.items())
    return table_of(grid.over(rates), offsets, shifts)


def _note(faults: list[Fault], among: Integers, bad: Any, message: Any, kind: Any = ModelError) -> None:
    if (places := bad.nonzero()[0]).size:
        faults.append(Fault(among[places], lambda at, state: message(int(places[at]), state), kind))


def event_rates(event: Event, states: States, faults: list[Fault]) -> tuple[Integers, Floats]:
    """Where the event happens, and its rates there."""
    what, among = f"the event {show(event.name)}", np.arange(len(next(iter(states.values()))))
    if event.when is not None:
        holds = Evaluated(event.when, states, f"The condition of {what}", condition=True)
        _note(
            faults, among, np.isnan(holds.values), lambda at, state: holds.fault(at, state, "it must be true or false")
        )
        among = among[np.nan_to_num(holds.values) != 0]
    rate = Evaluated(event.rate, chosen(states, among) if callable(event.rate) else {"": among}, f"The rate of {what}")
    rule = "it must be a finite number, 0 or more. If the event cannot happen there, say so in its when"
    _note(faults, among, ~(rate.values >= 0), lambda at, state: rate.fault(at, state, rule))
    _note(faults, among, rate.values > MAX_ENTRY, lambda at, state: rate.fault(at, state, rule), RatesOutOfRange)
    happens = (rate.values > 0) & (rate.values <= MAX_ENTRY)
    return among[happens], rate.values[happens]


def _landing(grid: Grid, event: Event, name: str, before: States, among: Integers, faults: list[Fault]) -> Integers:
    """The position of one variable's new value, or −1."""
    what = f"the event {show(event.name)}"
    found = Evaluated({**event.change, **event.to}[name], before, f"The value for {name} in {what}")
    whole = (found.values == np.floor(found.values)) & (np.abs(found.values) <= MAX_VALUE)
    _note(faults, among, ~whole, lambda at, state: found.fault(at, state, "it must be a whole number"))
    values = np.where(whole, found.values, 0).astype(np.int64) + (before[name] if name in event.change else 0)
    positions = grid.positions(name, values)

    def out_of_range(at: int, state: str) -> str:
        return (
            f"At {state}, {what} would take {name} to {values[at]}, out of its range. "
            "Say in its when that it cannot happen there, or widen the range."
        )

    _note(faults, among, whole & (positions < 0), out_of_range)
    return np.where(whole, positions, -1)


def _checked_table(grid: Grid, event: Event, states: States, shape: tuple[int, ...]) -> Table:
    faults: list[Fault] = []
    among, happening = event_rates(event, states, faults)
    before, rates = chosen(states, among), np.zeros(math.prod(shape))
    offsets, shifts = np.zeros((2, len(rates)), np.int64)
    rates[among] = happening
    for name in (*event.change, *event.to):
        positions = _landing(grid, event, name, before, among, faults)
        rates[among[positions < 0]] = 0
        steps = positions - grid.positions(name, before[name])
        (shifts if name == grid.level_name else offsets)[among] += steps * grid.strides.get(name, 1)
    return Table(rates.reshape(shape), offsets.reshape(shape), shifts.reshape(shape), faults)


def on_what_it_reads(
    grid: Grid, levels: Integers, names: set[str], budget: int, call: Callable[[States, tuple[int, ...]], _Result]
) -> _Result:
    """Call with every combination of `names`, to which is added each variable that the call asks for."""
    while True:
        least = grid.axes[1 + int(np.argmin(grid.shape))] if grid.shape else grid.level_name
        sizes = zip(grid.axes, (len(levels), *grid.shape), strict=True)
        shape = tuple(size if name in (names or {least}) else 1 for name, size in sizes)
        require_states(math.prod(shape), _BYTES_PER_ENTRY + 24 * len(names), budget)
        along = grid.along_axes(levels, names or {least})
        try:
            return call({name: np.broadcast_to(values, shape).ravel() for name, values in along.items()}, shape)
        except Unread as unread:
            if unread.args[0] not in grid.variables:
                raise unread.as_error(grid.variables) from None
            names.add(unread.args[0])


def function_table(grid: Grid, levels: Integers, function: Any, budget: int, *, condition: bool) -> Table:
    """A user's function of the state, as the `rates` of an event that changes nothing."""
    if not callable(function):
        raise ModelError(f"Expected a function of the state, such as lambda x: x.n > 0, not {show(function)}.")

    def tabulate(states: States, shape: tuple[int, ...]) -> Table:
        found, faults = Evaluated(function, states, "The function", condition=condition), list[Fault]()
        bad, rule = ~np.isfinite(found.values), "it must be finite at every state of the chain"
        _note(faults, np.arange(len(bad)), bad, lambda at, state: found.fault(at, state, rule))
        values, still = np.where(bad, 0.0, found.values).reshape(shape), np.zeros(shape, np.int64)
        return Table(1.0 * (values != 0) if condition else values, still, still, faults)

    return on_what_it_reads(grid, levels, set(), budget, tabulate)


def require_sound(grid: Grid, levels: Integers, tables: Sequence[Table], reached: Any) -> None:
    """`reached` is over the whole grid, at the tables' levels."""
    for table in tables:
        for among, message, kind in table.faults:
            places = np.full(table.rates.size, -1)
            places[among] = np.arange(len(among))
            spread = np.broadcast_to(places.reshape(table.rates.shape), reached.shape)
            if (met := reached & (spread >= 0)).any():
                level, phase = divmod(first := int(met.argmax()), grid.phases)
                raise kind(message(spread.flat[first], describe(grid.states(levels[[level]], np.array([phase])), 0)))


class Tabulator:
    """Makes the events' tables at any levels. Those that do not depend on the level are made once."""

    def __init__(self, grid: Grid, events: Sequence[Event], budget: int, own: bool) -> None:
        self._grid, self._events, self._budget, self._own = grid, events, budget, own
        self._read = [{*event.change, *event.to} for event in events]
        self._kept: dict[int, Table] = {}

    def _checked(self, number: int, levels: Integers) -> Table:
        if (table := self._kept.get(number)) is None:
            grid, event, names = self._grid, self._events[number], self._read[number]
            table = on_what_it_reads(grid, levels, names, self._budget, lambda *at: _checked_table(grid, event, *at))
            if grid.shape and grid.level_name not in names:
                self._kept[number] = table
        return table

    def at(self, levels: Integers) -> list[Table]:
        if not self._own:
            return [self._checked(number, levels) for number in range(len(self._events))]
        x = State(self._grid.level_last(levels))
        tables = (own_table(self._grid, event, x) for event in self._events)
        return [Table(to_level_first(t.rates), to_level_first(t.offsets), to_level_first(t.shifts)) for t in tables]
