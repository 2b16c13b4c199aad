"""What the model's rules are made of."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._chain.events import Event, value_of
from .._core.typing import Floats
from .._times.delay import Delay
from .._times.durations import PhaseType, exit_rates
from .._times.timing import Timing
from .reported import Total

Function = Callable[[Any], Any]
RATIONING, ADMISSION, ORDERING = DECIDABLE = ("rationing", "admission", "ordering")


class Leavers(NamedTuple):
    """The customers who may leave: those of class k at the places `first` to `last`, counted from 1 at the head, each
    at the rate `each`.
    """

    k: int
    each: Function
    first: Function
    last: Function

    def rate(self, x: Any) -> Any:
        return self.each(x) * np.maximum(self.last(x) - (self.first(x) - 1), 0)


class Group(NamedTuple):
    """What becomes of the customers of class k who arrive together. Any others are lost, or join the orbit."""

    k: int
    size: int
    at_once: Any
    """So many take an item and go."""
    joining: Any


class Timer(NamedTuple):
    """The clock of a fixed or listed time, which runs where `running` is 1."""

    name: str
    delay: Delay
    running: Function


class Rule(NamedTuple):
    event: Event
    counts: Mapping[Total, Any]
    """How much each occurrence adds to these totals."""
    leavers: Leavers | None = None
    group: "Group | None" = None
    timer: Timer | None = None
    """The clock whose end it is. The event then has a *stand-in* rate: that of an exponential time of the same mean."""


def turns(name: str, matrix: Floats) -> Iterator[tuple[Function, dict[str, Function]]]:
    """A matrix's positive entries, by how far round they move a variable: their rate, and its new value."""
    rows, columns = np.nonzero(matrix > 0)
    values = np.arange(len(matrix))
    for turn in sorted(set(((columns - rows) % len(matrix)).tolist())):
        targets = (values + turn) % len(matrix)
        rates = np.maximum(matrix[values, targets], 0)
        yield partial(_look_up, rates, name), {name: partial(_look_up, targets, name)} if turn else {}


def _look_up(values: Any, name: str, x: Any) -> Any:
    return values[x[name]]


def product(*factors: Any) -> Function:
    def multiplied(x: Any) -> Any:
        result = 1.0
        for factor in factors:
            result = result * value_of(factor, x)
        return result

    return multiplied


class Clock:
    """A duration. With a single stage it needs no variable."""

    def __init__(self, name: str, law: Timing | None) -> None:
        self._name = name
        self._delay = law if isinstance(law, Delay) else None
        self._law = law if isinstance(law, PhaseType) and len(law.start) > 1 else None
        self.ending: Any = 0.0
        self.restarts: list[tuple[float, dict[str, int]]] = [(1.0, {})]
        if self._law is not None:
            self.ending = partial(_look_up, exit_rates(self._law), name)
            self.restarts = [(chance, {name: k}) for k, chance in enumerate(self._law.start.tolist()) if chance]
        elif law is not None:
            self.ending = 1 / law.mean if isinstance(law, Delay) else float(exit_rates(law)[0])

    def timer(self, name: str, running: Function) -> Timer | None:
        return Timer(name, self._delay, running) if self._delay else None

    def steps(self, label: str, running: Any) -> Iterator[Rule]:
        for rate, to in turns(self._name, self._law.generator) if self._law else ():
            yield Rule(Event(label, product(rate, running), to=to), {})
