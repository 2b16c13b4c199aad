"""The model's rules, stated once: as events, each with what it counts toward, and the totals over time.

Every function here takes arrays that broadcast, plain integers or symbols, and holds at every combination of the
variables. A duration's next stage is drawn as soon as the last one ends, and waits until its clock runs.
"""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._chain.events import Event
from .._times.delay import Delay
from .fixed_times import require_no_fixed_time
from .parts import ModelParts
from .policies import FIXED_QUANTITY, ONE_FOR_ONE, POSITION, rest_of_the_period
from .queues import Queue
from .reported import Total
from .rule import ORDERING, Clock, Function, Rule, Timer, product, turns
from .shape import (
    is_instant,
    law_of,
    level_jumps,
    level_name,
    never_waits,
    require_capacities,
    staged_durations,
    timing_of,
    variables_of,
    why_always_stable,
)

AT_ONCE = 1e16  # times the fastest rate: beside it, every other is lost in rounding
_DELIVERED = 2  # the variable `ordered`, from the end of a fixed lead time until the next review
_IDLE_REVIEW = "review with no delivery"


class Rules:
    """The model as a chain's description. `far_out` gives the one that repeats far out, where retries take no time.

    With something to `decide`, the rules read decisions such as threshold2, admit1 and order.
    """

    def __init__(
        self, model: ModelParts, *, far_out: bool = False, decide: Collection[str] = (), stand_in: bool = False
    ) -> None:
        """A model with fixed times is refused, unless the caller knows that their events have only `stand_in` rates."""
        if not stand_in:
            require_no_fixed_time(model, "This question")
        require_capacities(model, "A chain, a block or an export")
        self.model, first = model, model.classes[0]
        self.variables, self.level_name = variables_of(model), level_name(model)
        self._decides_orders = ORDERING in decide
        self.variables |= {"ordered": range(2)} if self._decides_orders else {}
        stages = {name: int(law.start.argmax()) for name, law in staged_durations(model).items()}
        self.start = dict.fromkeys(self.variables, 0) | {"stock": model.inventory.max_level} | stages
        repeats = not (why_always_stable(model) or first.retrial_rate)
        self.straight_from = model.inventory.max_level if is_instant(first) else first.servers
        """Beyond this level each rule is a straight line in it, but for the orders by position."""
        self.settles_from = self.straight_from if repeats else None
        # Where the level jumps, a solve cuts it. Only the load is found from the levels that repeat.
        self.repeats_from = (self.settles_from or 1) if far_out else None if level_jumps(model) else self.settles_from
        self.queues = [Queue(model, k, self._free, decide) for k in range(len(model.classes))]
        self._backordering = [
            q for q, c in zip(self.queues, model.classes, strict=True) if q.is_instant and not never_waits(c)
        ]
        silent = turns("phase", model.arrivals.matrices[0])
        self.rules = [Rule(Event("phase change", rate, to=to), {}) for rate, to in silent]
        for queue in self.queues:
            self.rules += [*queue.arrivals(), *queue.departures()]
        self.rules += [*self.queues[0].retrials(self._at_once() if far_out else self._retrying), *self._of_the_stock()]
        self.rules = list(map(self._remembering, self.rules)) if self._decides_orders else self.rules
        self.events = [rule.event for rule in self.rules]
        self.timers = list(dict.fromkeys(rule.timer for rule in self.rules if rule.timer))
        self.clocks = [self.timers.index(rule.timer) if rule.timer else -1 for rule in self.rules]
        """For each event, the position of the timer that it ends, or −1."""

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
        return lambda x: AT_ONCE * fastest * (x.orbit > 0)

    def _free(self, x: Any) -> Any:
        if not self.model.inventory.booking:
            return x.stock
        return np.maximum(x.stock - sum(queue.present(x) for queue in self.queues), 0)

    def orders_out(self, x: Any) -> Any:
        given = self.model.inventory
        if self._decides_orders:
            return np.maximum(x.ordered, x.order) * (x.stock < given.max_level)
        if given.reorder_on == POSITION:
            short = given.max_level - x.stock + sum(queue.present(x) for queue in self.queues)
            return short if given.policy == ONE_FOR_ONE else short // self._order_size(x)
        if given.policy == ONE_FOR_ONE:
            return given.max_level - x.stock
        return (x.ordered == 1) * self._is_low(x) if "ordered" in self.variables else self._is_low(x)

    def _is_low(self, x: Any) -> Any:
        return x.stock <= self.model.inventory.reorder_point

    def _order_size(self, x: Any) -> Any:
        given = self.model.inventory
        if given.policy == FIXED_QUANTITY:
            return given.max_level - (given.reorder_point or 0)
        return 1 if given.policy == ONE_FOR_ONE else given.max_level - x.stock

    def filled(self, k: int, x: Any) -> Any:
        """How many of an instant class's waiting customers a delivery serves. Earlier classes go first."""
        left = x.stock + self._order_size(x)
        for queue in self._backordering:
            served = np.minimum(queue.present(x), np.maximum(left - queue.threshold(x), 0))
            if queue.k == k:
                break
            left = left - served
        return served

    def _delivery(self, rate: Function, to: dict[str, Any], timer: Timer | None) -> Rule:
        fills = {queue: partial(self.filled, queue.k) for queue in self._backordering}
        change = {queue.variable: partial(lambda fill, x: 0 - fill(x), fill) for queue, fill in fills.items()}
        change["stock"] = lambda x: self._order_size(x) - sum(fill(x) for fill in fills.values())  # type: ignore[assignment]
        counts: dict[Total, Any] = {("deliveries", None): 1, ("delivered", None): self._order_size}
        counts |= {("served", queue.k): fill for queue, fill in fills.items()}
        if "ordered" in self.variables and not self._decides_orders:
            to = to | {"ordered": self._ordered_after_a_delivery(change["stock"])}
        return Rule(Event("delivery", rate, change=change, to=to), counts, timer=timer)

    def _ordered_after_a_delivery(self, gain: Function) -> Any:
        given = self.model.inventory
        if not isinstance(given.lead_time, Delay):
            return 0
        if rest_of_the_period(given):
            return _DELIVERED
        return lambda x: 1 * (x.stock + gain(x) <= given.reorder_point)  # the next review follows at once

    def _reviews(self) -> Iterator[Rule]:
        """Those at which nothing is delivered. With a fixed lead time, one clock runs after the other."""
        given = self.model.inventory
        period = given.review_period or 0.0

        def review(name: str, time: float, running: Function, ordered: Function) -> Rule:
            event = Event(name, product(1 / time, running), to={"ordered": ordered})
            return Rule(event, {}, timer=Timer(name, Delay(time), running))

        def if_low(x: Any) -> Any:
            return 1 * self._is_low(x)

        if not isinstance(given.lead_time, Delay):
            yield review("review", period, lambda _: 1, lambda x: np.maximum(x.ordered, if_low(x)))
        elif rest_of_the_period(given):
            yield review("review", period, lambda x: x.ordered == 0, if_low)
            yield review("review", rest_of_the_period(given), lambda x: x.ordered == _DELIVERED, if_low)
        else:
            yield review(_IDLE_REVIEW, period, lambda x: x.ordered == 0, if_low)

    def _of_the_stock(self) -> Iterator[Rule]:
        given = self.model.inventory
        life = Clock("life_stage", given.common_life)
        if given.lead_time == 0:  # each review ends in a delivery, or in nothing
            lead = Clock("review", Delay(given.review_period))
            timer = lead.timer("review", lambda _: 1)
            yield Rule(Event(_IDLE_REVIEW, product(lead.ending, lambda x: 1 - self._is_low(x))), {}, timer=timer)
        else:
            lead = Clock("lead_stage", timing_of(given, "lead_time"))
            timer = lead.timer("delivery", self.orders_out)
            yield from self._reviews() if given.review_period else ()
        yield from lead.steps("lead time stage", self.orders_out)
        for (chance, to), (life_chance, life_to) in itertools.product(lead.restarts, life.restarts):
            rate = product(lead.ending, chance * life_chance, self.orders_out)
            yield self._delivery(rate, to | life_to, timer)
        if given.perish_rate:
            event = Event("perishing", product(given.perish_rate, self._free), change={"stock": -1})
            yield Rule(event, {("wasted", None): 1})
        yield from life.steps("life stage", 1.0)
        for chance, to in life.restarts if given.common_life else ():
            event = Event("expiry", product(life.ending, chance), change={"stock": lambda x: 0 - self._free(x)}, to=to)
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

    def weights(self, x: Any, *, timed: bool = False) -> dict[Total, Any]:
        """What each state adds to each total, per unit time. A total that is not here is 0.

        What the ends of fixed times add is kept apart, as `timed`, since those have only stand-in rates.
        """
        found = {} if timed else {total: function(x) for total, function in self.averages().items()}
        for event, counts, *_ in (rule for rule in self.rules if bool(rule.timer) == timed):
            rate = event.rate(x) if counts else 0.0
            for total, amount in counts.items():
                part = rate * amount(x) if callable(amount) else rate if amount == 1 else rate * amount
                found[total] = found[total] + part if total in found else part
        return found
