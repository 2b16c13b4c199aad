"""The model's rules, stated once: as events, each with what it counts toward, and the totals over time.

Every function here takes arrays that broadcast, plain integers or symbols, and holds at every combination of the
variables. A duration's next stage is drawn as soon as the last one ends, and waits until its clock runs.
"""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._chain.events import Event, value_of
from .._core.typing import Floats
from .durations import PhaseType, exit_rates
from .parts import FIXED_QUANTITY, ONE_FOR_ONE
from .reported import Total
from .shape import law_of, level_name, staged_durations, thresholds_of, variables_of, why_always_stable

if TYPE_CHECKING:
    from .model import Model

Function = Callable[[Any], Any]
RATIONING, ADMISSION, ORDERING = DECIDABLE = ("rationing", "admission", "ordering")
_AT_ONCE = 1e16


class Leavers(NamedTuple):
    """Those of class k at the places `first` to `last`, counted from 1 at the head, each at the rate `each`."""

    k: int
    each: Function
    first: Function
    last: Function

    def rate(self, x: Any) -> Any:
        return self.each(x) * np.maximum(self.last(x) - (self.first(x) - 1), 0)


class Rule(NamedTuple):
    event: Event
    counts: Mapping[Total, Any]
    """How much each occurrence adds to these totals."""
    leavers: Leavers | None = None


def _turns(name: str, matrix: Floats) -> Iterator[tuple[Function, dict[str, Function]]]:
    """A matrix's positive entries, by how far round they move a variable: their rate, and its new value."""
    rows, columns = np.nonzero(matrix > 0)
    values = np.arange(len(matrix))
    for turn in sorted(set(((columns - rows) % len(matrix)).tolist())):
        targets = (values + turn) % len(matrix)
        rates = np.maximum(matrix[values, targets], 0)
        yield partial(_look_up, rates, name), {name: partial(_look_up, targets, name)} if turn else {}


def _look_up(values: Any, name: str, x: Any) -> Any:
    return values[x[name]]


def _product(*factors: Any) -> Function:
    def product(x: Any) -> Any:
        result = 1.0
        for factor in factors:
            result = result * value_of(factor, x)
        return result

    return product


class _Clock:
    """A duration. With a single stage it needs no variable."""

    def __init__(self, name: str, law: PhaseType | None) -> None:
        self._name, self._law = name, law if law is not None and len(law.start) > 1 else None
        self.ending: Any = 0.0 if law is None else float(exit_rates(law)[0])
        self.restarts: list[tuple[float, dict[str, int]]] = [(1.0, {})]
        if self._law is not None:
            self.ending = partial(_look_up, exit_rates(self._law), name)
            self.restarts = [(chance, {name: k}) for k, chance in enumerate(self._law.start.tolist()) if chance]

    def steps(self, label: str, running: Any) -> Iterator[Rule]:
        for rate, to in _turns(self._name, self._law.generator) if self._law else ():
            yield Rule(Event(label, _product(rate, running), to=to), {})


class Queue:
    """The rules of class k."""

    def __init__(self, model: "Model", k: int, free: Function, decide: Collection[str]) -> None:
        self._model, self.k, self.variable, self._free = model, k, f"n{k + 1}", free
        self._customers, self._label, self._admits = model.classes[k], model.class_names[k], ADMISSION in decide
        self._threshold: Any = itemgetter(f"threshold{k + 1}") if k and RATIONING in decide else thresholds_of(model)[k]

    def threshold(self, x: Any) -> Any:
        return value_of(self._threshold, x)

    def present(self, x: Any) -> Any:
        return x[self.variable]

    def in_service(self, x: Any) -> Any:
        held_back, servers = 0 if self._model.inventory.booking else self.threshold(x), self._customers.servers
        if servers == 1:
            return 1 * (self.present(x) > 0) * (x.stock > held_back)
        return np.minimum(np.minimum(self.present(x), servers), np.maximum(x.stock - held_back, 0))

    def _has_stock(self, x: Any) -> Any:
        return self._free(x) > self.threshold(x)

    def _admission(self, x: Any) -> Any:
        given, n, chance = self._customers, self.present(x), x[f"admit{self.k + 1}"] if self._admits else 1.0
        if given.capacity is not None:
            chance = chance * (n < given.capacity)
        if given.join_probability < 1:
            chance = chance * ((n < given.servers) + given.join_probability * (n >= given.servers))
        if self._model.inventory.booking:
            return chance * self._has_stock(x)
        if given.stockout_join_probability < 1:
            chance = chance * (self._has_stock(x) + given.stockout_join_probability * (x.stock <= self.threshold(x)))
        return chance

    def arrivals(self) -> Iterator[Rule]:
        k, orbits = self.k, self._customers.retrial_rate is not None
        for rate, to in _turns("phase", self._model.arrivals.matrices[k + 1]):
            joins = Event(f"{self._label} arrival", _product(rate, self._admission), change={self.variable: 1}, to=to)
            yield Rule(joins, {("admitted", k): 1, ("filled", k): self._has_stock})
            refused = _product(rate, lambda x: 1 - self._admission(x))
            if orbits:
                yield Rule(Event("orbit entry", refused, change={"orbit": 1}, to=to), {("admitted", k): 1})
            else:
                yield Rule(Event(f"{self._label} loss", refused, to=to), {("lost", k): 1})

    def retrials(self, retrying: Function) -> Iterator[Rule]:
        if self._customers.retrial_rate is not None:
            yield Rule(
                Event("retrial", _product(retrying, self._admission), change={"orbit": -1, self.variable: 1}), {}
            )

    def _leaving(self, what: str, total: str, leavers: Leavers, to: dict[str, int], **change: int) -> Rule:
        event = Event(f"{self._label} {what}", leavers.rate, change={self.variable: -1, **change}, to=to)
        return Rule(event, {(total, self.k): 1}, leavers)

    def departures(self) -> Iterator[Rule]:
        k, impatience = self.k, self._customers.impatience_rate
        service = _Clock(f"stage{k + 1}", law_of(self._customers, "service_time"))
        yield from service.steps(f"{self._label} service stage", self.in_service)
        for chance, to in service.restarts:
            served = Leavers(k, _product(service.ending, chance), lambda _: 1, self.in_service)
            yield self._leaving("service", "served", served, to, stock=-1)
        if not impatience:
            return
        waiting = Leavers(k, _product(impatience), lambda x: self.in_service(x) + 1, self.present)
        for chance, to in service.restarts:
            if to:  # only the head takes its stage away with it
                head = waiting._replace(
                    each=_product(impatience, chance), last=lambda x: np.minimum(self.present(x), 1)
                )
                yield self._leaving("abandonment", "abandoned", head, to)
        staged = service.restarts[0][1]
        yield self._leaving("abandonment", "abandoned", waiting._replace(first=lambda _: 2) if staged else waiting, {})

    def averages(self) -> dict[str, Function]:
        given, n = self._customers, self.present
        orbit: Function = (lambda _: 0) if given.retrial_rate is None else (lambda x: x.orbit)
        return {
            "present": lambda x: n(x) + orbit(x),
            "queued": lambda x: np.maximum(n(x) - given.servers, 0) + orbit(x),
            "orbiting": orbit,
            "stalled": lambda x: np.minimum(n(x), given.servers) - self.in_service(x),
            "busy": lambda x: self.in_service(x) / given.servers,
            "empty": lambda x: n(x) == 0,
            "full": lambda x: given.capacity is not None and n(x) == given.capacity,
            "blocked": lambda x: self._free(x) <= self.threshold(x),
        }


class Rules:
    """The model as a chain's description. `far_out` gives its limit for a huge orbit, in which retries take no time.

    With something to `decide`, the rules read decisions such as threshold2, admit1 and order.
    """

    def __init__(self, model: "Model", *, far_out: bool = False, decide: Collection[str] = ()) -> None:
        self.model, first = model, model.classes[0]
        self.variables, self.level_name = variables_of(model), level_name(model)
        self._decides_orders = ORDERING in decide
        self.variables |= {"ordered": range(2)} if self._decides_orders else {}
        stages = {name: int(law.start.argmax()) for name, law in staged_durations(model).items()}
        self.start = dict.fromkeys(self.variables, 0) | {"stock": model.inventory.max_level} | stages
        repeats = not (why_always_stable(model) or first.retrial_rate)
        self.repeats_from = 1 if far_out else first.servers if repeats else None
        self.queues = [Queue(model, k, self._free, decide) for k in range(len(model.classes))]
        silent = _turns("phase", model.arrivals.matrices[0])
        self.rules = [Rule(Event("phase change", rate, to=to), {}) for rate, to in silent]
        for queue in self.queues:
            self.rules += [*queue.arrivals(), *queue.departures()]
        self.rules += [*self.queues[0].retrials(self._at_once() if far_out else self._retrying), *self._of_the_stock()]
        self.rules = list(map(self._remembering, self.rules)) if self._decides_orders else self.rules
        self.events = [rule.event for rule in self.rules]

    def _remembering(self, rule: Rule) -> Rule:
        """An order cannot be withdrawn."""
        ordered = 0 if ("deliveries", None) in rule.counts else self.orders_out
        return rule._replace(event=replace(rule.event, to={**rule.event.to, "ordered": ordered}))

    def _retrying(self, x: Any) -> Any:
        return self.model.classes[0].retrial_rate * x.orbit

    def _at_once(self) -> Function:
        model = self.model
        laws = [law_of(c, "service_time") for c in model.classes] + [law_of(model.inventory, "lead_time")]
        fastest = max(np.abs(matrix).max() for matrix in (model.arrivals.matrices, *(v.generator for v in laws if v)))
        return lambda x: _AT_ONCE * fastest * (x.orbit > 0)

    def _free(self, x: Any) -> Any:
        if not self.model.inventory.booking:
            return x.stock
        return np.maximum(x.stock - sum(queue.present(x) for queue in self.queues), 0)

    def orders_out(self, x: Any) -> Any:
        given = self.model.inventory
        if self._decides_orders:
            return np.maximum(x.ordered, x.order) * (x.stock < given.max_level)
        return given.max_level - x.stock if given.policy == ONE_FOR_ONE else x.stock <= given.reorder_point

    def _order_size(self, x: Any) -> Any:
        given = self.model.inventory
        if given.policy == FIXED_QUANTITY:
            return given.max_level - (given.reorder_point or 0)
        return 1 if given.policy == ONE_FOR_ONE else given.max_level - x.stock

    def _of_the_stock(self) -> Iterator[Rule]:
        given = self.model.inventory
        lead, life = _Clock("lead_stage", law_of(given, "lead_time")), _Clock("life_stage", given.common_life)
        yield from lead.steps("lead time stage", self.orders_out)
        for (chance, to), (life_chance, life_to) in itertools.product(lead.restarts, life.restarts):
            rate = _product(lead.ending, chance * life_chance, self.orders_out)
            event = Event("delivery", rate, change={"stock": self._order_size}, to=to | life_to)
            yield Rule(event, {("deliveries", None): 1, ("delivered", None): self._order_size})
        if given.perish_rate:
            event = Event("perishing", _product(given.perish_rate, self._free), change={"stock": -1})
            yield Rule(event, {("wasted", None): 1})
        yield from life.steps("life stage", 1.0)
        for chance, to in life.restarts if given.common_life else ():
            event = Event("expiry", _product(life.ending, chance), change={"stock": lambda x: 0 - self._free(x)}, to=to)
            yield Rule(event, {("wasted", None): self._free})

    def averages(self) -> dict[Total, Function]:
        """The totals that accrue with time."""
        found: dict[Total, Function] = {
            ("on_hand", None): lambda x: x.stock,
            ("stocked_out", None): lambda x: x.stock == 0,
        }
        return found | {
            (name, queue.k): function for queue in self.queues for name, function in queue.averages().items()
        }

    def weights(self, x: Any) -> dict[Total, Any]:
        """What each state adds to each total, per unit time. A total that is not here is 0."""
        found = {total: function(x) for total, function in self.averages().items()}
        for event, counts, _ in self.rules:
            rate = event.rate(x) if counts else 0.0
            for total, amount in counts.items():
                part = rate * amount(x) if callable(amount) else rate if amount == 1 else rate * amount
                found[total] = found[total] + part if total in found else part
        return found
