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
from .parts import FIXED_QUANTITY, ONE_FOR_ONE, POSITION, ModelParts
from .queues import Queue
from .reported import Total
from .rule import ORDERING, Clock, Function, Rule, product, turns
from .shape import (
    is_instant,
    law_of,
    level_jumps,
    level_name,
    never_waits,
    require_capacities,
    staged_durations,
    variables_of,
    why_always_stable,
)

AT_ONCE = 1e16  # times the fastest rate: beside it, every other is lost in rounding


class Rules:
    """The model as a chain's description. `far_out` gives the one that repeats far out, where retries take no time.

    With something to `decide`, the rules read decisions such as threshold2, admit1 and order.
    """

    def __init__(self, model: ModelParts, *, far_out: bool = False, decide: Collection[str] = ()) -> None:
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
        return given.max_level - x.stock if given.policy == ONE_FOR_ONE else x.stock <= given.reorder_point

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

    def _delivery(self, rate: Function, to: dict[str, int]) -> Rule:
        fills = {queue: partial(self.filled, queue.k) for queue in self._backordering}
        change = {queue.variable: partial(lambda fill, x: 0 - fill(x), fill) for queue, fill in fills.items()}
        change["stock"] = lambda x: self._order_size(x) - sum(fill(x) for fill in fills.values())  # type: ignore[assignment]
        counts: dict[Total, Any] = {("deliveries", None): 1, ("delivered", None): self._order_size}
        counts |= {("served", queue.k): fill for queue, fill in fills.items()}
        return Rule(Event("delivery", rate, change=change, to=to), counts)

    def _of_the_stock(self) -> Iterator[Rule]:
        given = self.model.inventory
        lead = Clock("lead_stage", law_of(given, "lead_time"))
        life = Clock("life_stage", given.common_life)
        yield from lead.steps("lead time stage", self.orders_out)
        for (chance, to), (life_chance, life_to) in itertools.product(lead.restarts, life.restarts):
            rate = product(lead.ending, chance * life_chance, self.orders_out)
            yield self._delivery(rate, to | life_to)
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

    def weights(self, x: Any) -> dict[Total, Any]:
        """What each state adds to each total, per unit time. A total that is not here is 0."""
        found = {total: function(x) for total, function in self.averages().items()}
        for event, counts, *_ in self.rules:
            rate = event.rate(x) if counts else 0.0
            for total, amount in counts.items():
                part = rate * amount(x) if callable(amount) else rate if amount == 1 else rate * amount
                found[total] = found[total] + part if total in found else part
        return found
