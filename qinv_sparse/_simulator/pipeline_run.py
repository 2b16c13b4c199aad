"""A run of a model whose orders go by the position and take a fixed time. Each order is followed until it comes."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._core.jit import kernel
from .._core.machine import require_memory
from .._core.typing import Floats, Integers
from .._model.model import Model
from .._model.policies import ORDER_UP_TO, mean_lead_time
from .._model.shape import never_waits
from . import tallies as t

_PHASE, _NET_STOCK, _POSITION, _EVENTS, _WAITING_FROM, _WAITING_TO, _OUT_FROM, _OUT_TO = range(8)
_NOW, _REVIEW = range(2)
_FIRST_ROOM = 1 << 14  # customers who wait, and orders that are out


class _PipelineArrays(NamedTuple):
    cumulative: Floats
    outcomes: Integers
    batches: Floats
    """Cumulative chances, by size − 1."""
    top: int
    reorder_point: int
    lot: int
    """0 for as many as are missing."""
    lead_time: float
    review_period: float
    """Infinite if there are no reviews."""
    loses_sales: bool


@kernel
def _order(given: _PipelineArrays, counters: Integers, orders: Floats, now: float) -> None:
    """Look at the position. A row of `orders` has the time at which one is due, its items and its lots."""
    items = lots = 0
    while counters[_POSITION] + items <= given.reorder_point:
        items += given.lot or given.top - counters[_POSITION]
        lots += 1
    if lots:
        row = orders[counters[_OUT_TO]]
        row[0], row[1], row[2] = now + given.lead_time, items, lots
        counters[_OUT_TO] += 1
        counters[_POSITION] += items


@kernel
def _run(given: _PipelineArrays, state: Any, random: Any, until: float, tallies: Floats, histogram: Integers) -> None:
    """Go on until time `until`, or for a bounded number of events, or until a list reaches the end of its room."""
    clock, counters, waiting, orders = state
    now = clock[_NOW]
    for _ in range(t.EVENTS_PER_CALL):
        if counters[_WAITING_TO] + len(given.batches) + 1 >= len(waiting) or counters[_OUT_TO] == len(orders):
            break
        phase, net = counters[_PHASE], counters[_NET_STOCK]
        rate = given.cumulative[phase, -1]
        delivery = orders[counters[_OUT_FROM], 0] if counters[_OUT_FROM] < counters[_OUT_TO] else np.inf
        later = min(now + random.standard_exponential() / rate, delivery, clock[_REVIEW], until)
        elapsed = later - now
        now = later
        tallies[1, t.ON_HAND] += elapsed * max(net, 0)
        tallies[1, t.STOCKED_OUT] += elapsed * (net <= 0)
        tallies[0, t.BLOCKED] += elapsed * (net <= 0)
        tallies[0, t.EMPTY] += elapsed * (net >= 0)
        tallies[0, t.PRESENT] += elapsed * max(-net, 0)
        tallies[0, t.STALLED] += elapsed * max(-net, 0)
        if now == until:
            break
        counters[_EVENTS] += 1
        if now == delivery:
            _, items, lots = orders[counters[_OUT_FROM]]
            counters[_OUT_FROM] += 1
            counters[_NET_STOCK] += int(items)
            tallies[1, t.DELIVERED] += items
            tallies[1, t.DELIVERIES] += lots
            for _ in range(min(int(items), -net)):
                histogram[0, t.bin_of(now - waiting[counters[_WAITING_FROM]])] += 1
                counters[_WAITING_FROM] += 1
                tallies[0, t.SERVED] += 1
        elif now == clock[_REVIEW]:
            _order(given, counters, orders, now)
            clock[_REVIEW] += given.review_period
        else:
            outcome = np.searchsorted(given.cumulative[phase], random.random() * rate, "right")
            counters[_PHASE] = given.outcomes[phase, outcome, 1]
            if given.outcomes[phase, outcome, 0] < 0:
                continue
            size = 1 + np.searchsorted(given.batches, random.random(), "right")
            at_once = min(size, max(net, 0))
            tallies[0, t.ARRIVED] += size
            if given.loses_sales:
                tallies[0, t.LOST] += size - at_once
                size = at_once
            waiting[counters[_WAITING_TO] : counters[_WAITING_TO] + size - at_once] = now
            counters[_WAITING_TO] += size - at_once
            counters[_NET_STOCK] -= size
            counters[_POSITION] -= size
            tallies[0, t.FILLED] += at_once
            tallies[0, t.SERVED] += at_once
            histogram[0, 0] += at_once
            if given.review_period == np.inf:
                _order(given, counters, orders, now)
    clock[_NOW] = now


class PipelineRun:
    """One run from a full stock with nothing on order. Its times are counted in multiples of `unit`."""

    def __init__(self, model: Model, unit: float, seed: int, budget: int) -> None:
        stock = model.inventory
        top = int(stock.max_level)
        low = top - 1 if stock.reorder_point is None else stock.reorder_point
        self._constants = _PipelineArrays(
            *t.arrival_tables(model.arrivals.matrices * unit),
            np.cumsum(model.classes[0].batch_sizes)[:-1],
            top,
            low,
            0 if stock.policy == ORDER_UP_TO else top - low,
            mean_lead_time(stock) / unit,
            (stock.review_period or math.inf) / unit,
            never_waits(model.classes[0]),
        )
        self._random = np.random.default_rng(seed)
        self._budget = budget
        self._clock = np.array([0.0, self._constants.review_period])
        self._counters = np.array([0, top, top, 0, 0, 0, 0, 0], np.int64)
        self._waiting = np.empty(_FIRST_ROOM + 4 * len(model.classes[0].batch_sizes))
        """The arrival times of those who wait."""
        self._orders = np.empty((_FIRST_ROOM, 3))

    @property
    def events(self) -> int:
        return int(self._counters[_EVENTS])

    def _with_room(self, listed: Floats, head: int, end: int) -> Floats:
        """A list moved to the front of its room, which is at most half full. `head` and `end` name its counters."""
        kept = listed[self._counters[head] : self._counters[end]]
        if 2 * len(kept) > len(listed):
            what = f"A list of over {len(kept):,} customers or orders"
            require_memory(what, 3.0 * listed.nbytes, self._budget, "Count the item in larger units, such as packs.")
            listed = np.concatenate([listed, listed])
        listed[: len(kept)] = kept
        self._counters[[head, end]] = 0, len(kept)
        return listed

    def advance(self, until: float, tallies: Floats, histogram: Integers) -> None:
        while self._clock[_NOW] < until:
            state = (self._clock, self._counters, self._waiting, self._orders)
            _run(self._constants, state, self._random, until, tallies, histogram)
            self._waiting = self._with_room(self._waiting, _WAITING_FROM, _WAITING_TO)
            self._orders = self._with_room(self._orders, _OUT_FROM, _OUT_TO)
