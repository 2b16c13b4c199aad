"""A run of any model, customer by customer. A duration's stage is drawn when its clock starts."""

from typing import Any, NamedTuple

import numpy as np

from .._core.jit import kernel
from .._core.machine import require_memory
from .._core.typing import Floats, Integers
from .._model.field_values import MAX_BATCH
from .._model.model import Model
from .._model.policies import FIXED_QUANTITY, ONE_FOR_ONE, POSITION
from .._model.shape import law_of
from .._times.delay import Delay
from .._times.durations import PhaseType, exit_rates
from . import tallies as t

_PHASE, _STOCK, _EVENTS, _ORDERED = range(4)
_ARRIVAL, _RETRY, _LEAD, _PERISH, _LIFE, _QUEUES = range(6)


class _ModelArrays(NamedTuple):
    cumulative: Floats
    outcomes: Integers
    servers: Integers
    capacities: Integers
    thresholds: Integers
    impatience: Floats
    joining: Floats
    joining_in_stockout: Floats
    paces: Floats
    """The stages' rates as [duration, stage]: the services', then the lead time's, then the common life's."""
    next_stages: Floats
    """Cumulative chances, as [duration, stage, next stage]; the last row is for starting. The rest is for ending."""
    retrial_rate: float
    perish_rate: float
    top: int
    reorder_point: int
    quantity: int
    """0 for as many as are missing."""
    one_for_one: bool
    booking: bool
    by_position: bool
    instant: Any
    batches: Floats
    """Cumulative chances, as [class, size − 1]."""
    listed_times: Floats
    """The values of each duration that is fixed or listed, as [duration, value]. Any other has only infinite ones."""
    listed_chances: Floats
    """Cumulative."""
    review_period: float
    """Infinite if there are no reviews."""


@kernel
def _next_stage(chances: Floats, draw: float) -> int:
    """−1 if the duration ends."""
    for stage in range(chances.size):
        if draw < chances[stage]:
            return stage
    return -1


@kernel
def _remove(times: Floats, head: int, place: int) -> float:
    """Take one customer out of a queue.

    Those ahead of the one at `place` move back, so the queue then begins at head + 1.
    """
    arrived = times[head + place]
    for at in range(head + place, head, -1):
        times[at] = times[at - 1]
    return arrived


@kernel
def _set_the_clocks(given: _ModelArrays, due: Floats, serving: Integers, orders: int, now: float, random: Any) -> int:
    """Start and stop the fixed times: the services', then the lead time's. Returns the clock that is due first.

    The last is the review's, which follows a delivery at the same instant.
    """
    for law in range(serving.size + 1):
        if not (serving[law] if law < serving.size else orders):
            due[law] = np.inf
        elif due[law] == np.inf and given.listed_times[law, 0] < np.inf:
            due[law] = now + given.listed_times[law, _next_stage(given.listed_chances[law], random.random())]
    return int(due.argmin())


@kernel
def _run(given: _ModelArrays, state: Any, random: Any, until: float, tallies: Floats, histogram: Integers) -> None:
    """Go on until time `until`, or for a bounded number of events, or until a queue reaches the end of its row."""
    clock, counters, lengths, heads, stages, times, due = state
    classes, now, phase, stock = given.servers.size, clock[0], counters[_PHASE], counters[_STOCK]
    lead = classes
    life = classes + 1
    orbit = classes
    review = classes + 1
    has_clocks = min(given.listed_times.min(), given.review_period) < np.inf
    starting = given.paces.shape[1]
    rates = np.zeros(_QUEUES + 2 * classes)
    serving = np.zeros(classes, np.int64)
    events = 0
    cramped = False
    while events < t.EVENTS_PER_CALL and not cramped:
        free = stock
        for k in range(classes):
            free -= lengths[k] * given.booking
        orders = given.top - stock if given.one_for_one else int(stock <= given.reorder_point)
        if given.by_position:
            position = stock - lengths.sum()
            orders = 0
            while position + orders * given.quantity <= given.top - given.quantity:
                orders += 1
        if given.review_period < np.inf:
            orders = counters[_ORDERED]
        for law in range(classes + 2):
            if stages[law] < 0 and (
                lengths[law] and not given.instant[law] if law < classes else law == life or orders
            ):
                stages[law] = _next_stage(given.next_stages[law, starting], random.random())
        rates[_ARRIVAL] = given.cumulative[phase, -1]
        rates[_RETRY] = given.retrial_rate * lengths[orbit]
        rates[_LEAD] = orders * given.paces[lead, stages[lead]]
        rates[_LIFE] = given.paces[life, stages[life]]
        rates[_PERISH] = given.perish_rate * free
        for k in range(classes):
            serving[k] = 0 if given.instant[k] else min(lengths[k], given.servers[k])
            if not given.booking:
                serving[k] = min(serving[k], max(stock - given.thresholds[k], 0))
            rates[_QUEUES + 2 * k] = serving[k] * given.paces[k, stages[k]]
            rates[_QUEUES + 2 * k + 1] = (lengths[k] - serving[k]) * given.impatience[k]
        total = rates.sum()
        first_due = _set_the_clocks(given, due, serving, orders, now, random) if has_clocks else review
        elapsed = min(random.standard_exponential() / total, until - now, due[first_due] - now)
        tallies[classes, t.ON_HAND] += elapsed * stock
        tallies[classes, t.STOCKED_OUT] += elapsed * (stock == 0)
        for column in (t.PRESENT, t.QUEUED, t.ORBITING):
            tallies[0, column] += elapsed * lengths[orbit]
        for k in range(classes):
            at_servers = lengths[k] if given.instant[k] else min(lengths[k], given.servers[k])
            tallies[k, t.PRESENT] += elapsed * lengths[k]
            tallies[k, t.QUEUED] += elapsed * (lengths[k] - at_servers)
            tallies[k, t.STALLED] += elapsed * (at_servers - serving[k])
            tallies[k, t.BUSY] += elapsed * serving[k] / given.servers[k]
            tallies[k, t.EMPTY] += elapsed * (lengths[k] == 0)
            tallies[k, t.FULL] += elapsed * (lengths[k] == given.capacities[k])
            tallies[k, t.BLOCKED] += elapsed * (free <= given.thresholds[k])
        if elapsed == until - now:
            now = until
            break
        is_due = elapsed == due[first_due] - now
        now = due[first_due] if is_due else now + elapsed
        events = events + 1
        pick = random.random() * total
        kind = 0
        while kind < rates.size and pick >= rates[kind]:
            pick = pick - rates[kind]
            kind = kind + 1
        if is_due and first_due == review:
            counters[_ORDERED] |= stock <= given.reorder_point
            due[review] = now + given.review_period
            continue
        if is_due:
            kind = _LEAD if first_due == lead else _QUEUES + 2 * first_due
            due[first_due] = np.inf
        if kind <= _RETRY:
            k, size = 0, 1
            if kind == _ARRIVAL:
                outcome = 0
                while pick >= given.cumulative[phase, outcome]:
                    outcome += 1
                k, phase = given.outcomes[phase, outcome, 0], given.outcomes[phase, outcome, 1]
                if k < 0:
                    continue
                if given.batches[k, 0] < 1:
                    size += _next_stage(given.batches[k], random.random())
                tallies[k, t.ARRIVED] += size
            for _ in range(size):
                stocked = free > given.thresholds[k]
                if given.instant[k] and stocked:
                    stock, free = stock - 1, free - 1
                    tallies[k, t.FILLED] += 1
                    tallies[k, t.SERVED] += 1
                    histogram[k, 0] += 1
                    continue
                chance = given.joining[k] if lengths[k] >= given.servers[k] else 1.0
                chance *= given.joining_in_stockout[k] if stock <= given.thresholds[k] else 1.0
                joins = lengths[k] < given.capacities[k] and (stocked or not given.booking) and random.random() < chance
                row, arrived = k, now
                if kind == _RETRY:
                    if not joins:
                        continue
                    place = heads[orbit] + int(random.random() * lengths[orbit])
                    lengths[orbit] -= 1
                    arrived = times[orbit, place]
                    times[orbit, place] = times[orbit, heads[orbit] + lengths[orbit]]
                elif joins:
                    tallies[k, t.FILLED] += stocked
                elif k == 0 and given.retrial_rate:
                    row = orbit
                else:
                    tallies[k, t.LOST] += 1
                    continue
                times[row, heads[row] + lengths[row]] = arrived
                lengths[row] += 1
                free -= given.booking and joins
                cramped |= heads[row] + lengths[row] + MAX_BATCH >= times.shape[1]
        elif kind == _PERISH:
            stock -= 1
            tallies[classes, t.WASTED] += 1
        elif kind < rates.size:
            law = lead if kind == _LEAD else life if kind == _LIFE else (kind - _QUEUES) // 2
            impatient = kind >= _QUEUES and (kind - _QUEUES) % 2 == 1
            if not impatient:
                stages[law] = _next_stage(given.next_stages[law, stages[law]], random.random())
                if stages[law] >= 0:
                    continue
            if law == lead:
                items = given.quantity or given.top - stock
                stock = stock + items
                stages[life] = -1
                counters[_ORDERED] = 0
                tallies[classes, t.DELIVERIES] += 1
                tallies[classes, t.DELIVERED] += items
                for k in range(classes):
                    while given.instant[k] and lengths[k] and stock > given.thresholds[k]:
                        histogram[k, t.bin_of(now - times[k, heads[k]])] += 1
                        heads[k] = heads[k] + 1
                        lengths[k] = lengths[k] - 1
                        stock = stock - 1
                        tallies[k, t.SERVED] += 1
            elif law == life:
                stock -= free
                tallies[classes, t.WASTED] += free
            else:
                first, end = (serving[law], lengths[law]) if impatient else (0, serving[law])
                place = first + int(random.random() * (end - first))
                histogram[law, t.bin_of(now - _remove(times[law], heads[law], place))] += 1
                heads[law] = heads[law] + 1
                lengths[law] = lengths[law] - 1
                stock = stock - (not impatient)
                stages[law] = stages[law] if place else -1
                tallies[law, t.ABANDONED if impatient else t.SERVED] += 1
    clock[0], counters[_PHASE], counters[_STOCK] = now, phase, stock
    counters[_EVENTS] += events


def _stage_tables(laws: list[PhaseType | None], unit: float) -> tuple[Floats, Floats]:
    most = max((len(law.start) for law in laws if law), default=1)
    paces = np.zeros((len(laws), most))
    chances = np.zeros((len(laws), most + 1, most))
    chances[:, most] = 1
    for law, rate_scale, rows in zip(laws, paces, chances, strict=True):
        if law is not None:
            size = len(law.start)
            moves = np.maximum(law.generator, 0).cumsum(axis=1)
            leaving = moves[:, -1] + exit_rates(law)
            rate_scale[:size] = leaving * unit
            rows[:size, :size] = moves / leaving[:, None]
            rows[most, : size - 1] = law.start.cumsum()[:-1]
    return paces, chances


def _listed_tables(model: Model, unit: float) -> tuple[Floats, Floats]:
    stock = model.inventory
    laws = [*(c.service_time for c in model.classes), stock.lead_time]
    most = max(len(law.values) if isinstance(law, Delay) else 1 for law in laws)
    times, chances = np.full((len(laws), most), np.inf), np.ones((len(laws), most))
    for law, own_times, own_chances in zip(laws, times, chances, strict=True):
        if isinstance(law, Delay):
            own_times[: len(law.values)] = law.values
            own_chances[: len(law.values) - 1] = np.cumsum(law.probabilities[:-1])
    if stock.lead_time == 0:
        times[-1] = 0.0
    elif stock.review_period:  # rounding must not put a delivery after the review that it falls on
        times[-1, 0] = min(times[-1, 0], stock.review_period if isinstance(stock.lead_time, Delay) else np.inf)
    return times / unit, chances


class WideRun:
    """One run from an empty system and a full stock. Its times are counted in multiples of `unit`."""

    def __init__(self, model: Model, unit: float, seed: int, budget: int) -> None:
        classes, stock = model.classes, model.inventory
        low = stock.reorder_point or 0
        laws = [*(law_of(c, "service_time") for c in classes), law_of(stock, "lead_time"), stock.common_life]
        self._constants = _ModelArrays(
            *t.arrival_tables(model.arrivals.matrices * unit),
            np.array([c.servers for c in classes]),
            np.array([c.capacity or t.UNBOUNDED for c in classes]),
            np.array([0, *(max(low, 0) if c.threshold is None else c.threshold for c in classes[1:])]),
            np.array([c.impatience_rate * unit for c in classes]),
            np.array([c.join_probability for c in classes]),
            np.array([c.stockout_join_probability for c in classes]),
            *_stage_tables(laws, unit),
            (classes[0].retrial_rate or 0) * unit,
            stock.perish_rate * unit,
            int(stock.max_level),
            low,
            {FIXED_QUANTITY: stock.max_level - low, ONE_FOR_ONE: 1}.get(stock.policy, 0),
            stock.policy == ONE_FOR_ONE,
            stock.booking,
            stock.reorder_on == POSITION,
            np.array([c.service_time == 0 for c in classes]),
            np.array(
                [
                    np.pad(np.cumsum(c.batch_sizes[:-1]), (0, MAX_BATCH + 1 - len(c.batch_sizes)), constant_values=1)
                    for c in classes
                ]
            ),
            *_listed_tables(model, unit),
            (stock.review_period or np.inf) / unit,
        )
        self._random = np.random.default_rng(seed)
        self._budget = budget
        self._clock = np.zeros(1)
        self._counters = np.array([0, stock.max_level, 0, 0], np.int64)
        self._due = np.append(np.full(len(classes) + 1, np.inf), self._constants.review_period)
        """When each fixed time that is running will end: the services', the lead time's and the review's."""
        self._lengths, self._heads = np.zeros((2, len(classes) + 1), np.int64)
        self._stages = np.full(len(laws), -1)
        self._times = np.empty((len(classes) + 1, 1 << 14))
        """The arrival times of those present: a row for each class, and one for the orbit."""

    @property
    def events(self) -> int:
        return int(self._counters[_EVENTS])

    def _make_room(self) -> None:
        for row, head, length in zip(self._times, self._heads, self._lengths, strict=True):
            row[:length] = row[head : head + length]
        self._heads[:] = 0
        longest = self._lengths.max()
        if 2 * longest > self._times.shape[1]:
            what = f"A queue of over {longest:,} customers"
            require_memory(what, 3.0 * self._times.nbytes, self._budget, "Shorten the horizon.")
            self._times = np.hstack([self._times, self._times])

    def advance(self, until: float, tallies: Floats, histogram: Integers) -> None:
        while self._clock[0] < until:
            state = (self._clock, self._counters, self._lengths, self._heads, self._stages, self._times, self._due)
            _run(self._constants, state, self._random, until, tallies, histogram)
            self._make_room()
