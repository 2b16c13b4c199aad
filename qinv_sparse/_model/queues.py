"""The rules of one class: its arrivals, services and departures."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from .._chain.events import Event, value_of
from .parts import ModelParts
from .rule import ADMISSION, RATIONING, Clock, Function, Group, Leavers, Rule, product, turns
from .shape import is_instant, never_waits, thresholds_of, timing_of

RETRIAL = "retrial"


def arrival_name(label: str, size: int, batch_sizes: Sequence[float]) -> str:
    return f"{label} arrival" + f" of {size}" * (len(batch_sizes) > 1)


class _Longer:
    """A state in which one queue has more customers."""

    def __init__(self, x: Any, name: str, more: int) -> None:
        self._x, self._name, self._more = x, name, more

    def __getitem__(self, name: str) -> Any:
        return self._x[name] + self._more if name == self._name and self._more else self._x[name]

    __getattr__ = __getitem__


class Queue:
    """The rules of class k."""

    def __init__(self, model: ModelParts, k: int, free: Function, decide: Collection[str]) -> None:
        self._model = model
        self.k = k
        self.variable = f"n{k + 1}"
        self._free = free
        self._customers, self._label = model.classes[k], model.class_names[k]
        self._admit: Any = itemgetter(f"admit{k + 1}") if ADMISSION in decide else 1
        self._threshold: Any = itemgetter(f"threshold{k + 1}") if k and RATIONING in decide else thresholds_of(model)[k]
        self.is_instant = is_instant(self._customers)

    def threshold(self, x: Any) -> Any:
        return value_of(self._threshold, x)

    def present(self, x: Any) -> Any:
        return x[self.variable]

    def in_service(self, x: Any) -> Any:
        if self.is_instant:
            return 0
        held_back = 0 if self._model.inventory.booking else self.threshold(x)
        servers = self._customers.servers
        if servers == 1:
            return 1 * (self.present(x) > 0) * (x.stock > held_back)
        return np.minimum(np.minimum(self.present(x), servers), np.maximum(x.stock - held_back, 0))

    def _has_stock(self, x: Any) -> Any:
        return self._free(x) > self.threshold(x)

    def _admission(self, x: Any) -> Any:
        given = self._customers
        n = self.present(x)
        chance = value_of(self._admit, x)
        if given.capacity is not None:
            chance = chance * (n < given.capacity)
        if given.join_probability < 1:
            chance = chance * ((n < given.servers) + given.join_probability * (n >= given.servers))
        if self._model.inventory.booking:
            return chance * self._has_stock(x)
        if given.stockout_join_probability < 1:
            chance = chance * (self._has_stock(x) + given.stockout_join_probability * (x.stock <= self.threshold(x)))
        return chance

    def _at_once(self, size: int, x: Any) -> Any:
        taken = np.minimum(np.maximum(x.stock - self.threshold(x), 0), size) if self.is_instant else 0
        return taken * value_of(self._admit, x)

    def _surely_joining(self, size: int, x: Any) -> Any:
        """How many of a group join, where no customer's choice is left to chance."""
        given = self._customers
        if not self.is_instant:
            return sum(1 * (self._admission(_Longer(x, self.variable, ahead)) > 0) for ahead in range(size))
        if never_waits(given):
            return 0
        left = size * value_of(self._admit, x) - self._at_once(size, x)
        return left if given.capacity is None else np.minimum(left, given.capacity - self.present(x))

    def _chance_of(self, size: int, joining: int, x: Any) -> Any:
        """The chance that just so many of a group join. Each finds the state that the last one left."""
        given = self._customers
        law = [1.0] + [0.0] * joining
        if self.is_instant:
            willing = given.stockout_join_probability * value_of(self._admit, x)
            chances = [
                willing * (given.capacity is None or self.present(x) + m < given.capacity) for m in range(joining + 1)
            ]
        else:
            chances = [self._admission(_Longer(x, self.variable, ahead)) for ahead in range(joining + 1)]
        for turn in range(size):
            own = [chance * (self._at_once(size, x) <= turn) for chance in chances] if self.is_instant else chances
            law = [law[m] * (1 - own[m]) + (law[m - 1] * own[m - 1] if m else 0) for m in range(joining + 1)]
        return law[joining]

    def _group(self, name: str, rate: Function, to: dict[str, Function], group: Group) -> Rule:
        k, size, at_once, joining = group

        def others(x: Any) -> Any:
            return size - value_of(at_once, x) - value_of(joining, x)

        def filled(x: Any) -> Any:
            return at_once(x) if self.is_instant else value_of(joining, x) * self._has_stock(x)

        change: dict[str, Any] = {self.variable: joining}
        counts = {("admitted", k): lambda x: value_of(at_once, x) + value_of(joining, x), ("filled", k): filled}
        if self.is_instant:
            change["stock"] = lambda x: 0 - at_once(x)
            counts["served", k] = at_once
        if self._customers.retrial_rate is None:
            return Rule(Event(name, rate, change=change, to=to), counts | {("lost", k): others}, group=group)
        return Rule(
            Event(name, rate, change=change | {"orbit": others}, to=to), counts | {("admitted", k): size}, group=group
        )

    def _groups(self) -> Iterator[Rule]:
        given, k = self._customers, self.k
        is_sure = {given.join_probability, given.stockout_join_probability} <= {0, 1}
        for (rate, to), (size, share) in itertools.product(
            turns("phase", self._model.arrivals.matrices[k + 1]), enumerate(given.batch_sizes, 1)
        ):
            name = arrival_name(self._label, size, given.batch_sizes)
            at_once = partial(self._at_once, size)
            if share and is_sure:
                yield self._group(
                    name, product(rate, share), to, Group(k, size, at_once, partial(self._surely_joining, size))
                )
            for joining in range(size + 1) if share and not is_sure else ():
                own = product(rate, share, partial(self._chance_of, size, joining))
                yield self._group(f"{name} with {joining} joining", own, to, Group(k, size, at_once, joining))

    def arrivals(self) -> Iterator[Rule]:
        if self.is_instant or len(self._customers.batch_sizes) > 1:
            yield from self._groups()
            return
        k = self.k
        orbits = self._customers.retrial_rate is not None
        for rate, to in turns("phase", self._model.arrivals.matrices[k + 1]):
            joins = Event(f"{self._label} arrival", product(rate, self._admission), change={self.variable: 1}, to=to)
            yield Rule(joins, {("admitted", k): 1, ("filled", k): self._has_stock})
            refused = product(rate, lambda x: 1 - self._admission(x))
            if orbits:
                yield Rule(Event("orbit entry", refused, change={"orbit": 1}, to=to), {("admitted", k): 1})
            else:
                yield Rule(Event(f"{self._label} loss", refused, to=to), {("lost", k): 1})

    def retrials(self, retrying: Function) -> Iterator[Rule]:
        if self._customers.retrial_rate is not None:
            yield Rule(Event(RETRIAL, product(retrying, self._admission), change={"orbit": -1, self.variable: 1}), {})

    def _leaving(self, what: str, total: str, leavers: Leavers, to: dict[str, int], **change: int) -> Rule:
        event = Event(f"{self._label} {what}", leavers.rate, change={self.variable: -1, **change}, to=to)
        return Rule(event, {(total, self.k): 1}, leavers)

    def departures(self) -> Iterator[Rule]:
        k, impatience = self.k, self._customers.impatience_rate
        service = Clock(f"stage{k + 1}", timing_of(self._customers, "service_time"))
        timer = service.timer(f"{self._label} service", self.in_service)
        yield from service.steps(f"{self._label} service stage", self.in_service)
        for chance, to in () if self.is_instant else service.restarts:
            served = Leavers(k, product(service.ending, chance), lambda _: 1, self.in_service)
            yield self._leaving("service", "served", served, to, stock=-1)._replace(timer=timer)
        if not impatience:
            return
        waiting = Leavers(k, product(impatience), lambda x: self.in_service(x) + 1, self.present)
        for chance, to in service.restarts:
            if to:  # only the head takes its stage away with it
                head = waiting._replace(each=product(impatience, chance), last=lambda x: np.minimum(self.present(x), 1))
                yield self._leaving("abandonment", "abandoned", head, to)
        staged = service.restarts[0][1]
        yield self._leaving("abandonment", "abandoned", waiting._replace(first=lambda _: 2) if staged else waiting, {})

    def averages(self) -> dict[str, Function]:
        given, n = self._customers, self.present
        orbit: Function = (lambda _: 0) if given.retrial_rate is None else (lambda x: x.orbit)
        return {
            "present": lambda x: n(x) + orbit(x),
            "queued": lambda x: 0 if self.is_instant else np.maximum(n(x) - given.servers, 0) + orbit(x),
            "orbiting": orbit,
            "stalled": lambda x: n(x) if self.is_instant else np.minimum(n(x), given.servers) - self.in_service(x),
            "busy": lambda x: self.in_service(x) / given.servers,
            "empty": lambda x: n(x) == 0,
            "full": lambda x: given.capacity is not None and n(x) == given.capacity,
            "blocked": lambda x: self._free(x) <= self.threshold(x),
        }
