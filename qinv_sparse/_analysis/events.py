"""The event simulation, written from the model's rules. It shares no transition code with the solvers."""

from typing import Any

import numpy as np

from .._core.jit import kernel
from .._core.machine import require_memory
from .._core.typing import Floats, Integers
from .._model.model import Model

# Columns of the tallies: one row per class, then one for the inventory.
ARRIVED, LOST, SERVED, CUSTOMER_TIME, EMPTY_TIME, FULL_TIME, SOJOURNS, WAITS, STALLED_TIME = range(9)
DELIVERIES, DELIVERED, ITEM_TIME, STOCKOUT_TIME = range(4)
TALLIES = 9

# Sojourn times are binned by their leading bits: 64 bins to each doubling, around the unit of time.
_BIN_SHIFT, BINS = 46, 64 * 72
_FIRST_BIN = (1023 - 30) << 6
BIN_EDGES: Floats = ((np.arange(BINS + 1) + _FIRST_BIN) << _BIN_SHIFT).view(np.float64)

_PHASE, _STOCK, _EVENTS = range(3)
_EVENTS_PER_CALL = 1 << 22  # keeps Ctrl-C responsive
_DRAWS = 256
_UNBOUNDED = 2**62


@kernel
def _run(rules: Any, state: Any, random: Any, until: float, tallies: Floats, histogram: Integers) -> None:
    """Go on until time `until`, or for a bounded number of events, or until a queue outgrows its ring."""
    cumulative, outcomes, service_rates, thresholds, capacities, top, reorder_point, lead_time_rate = rules
    clock, counters, lengths, heads, ring_starts, rings, last_departures = state
    classes, last_outcome = service_rates.size, cumulative.shape[1] - 1
    now, phase, stock = clock[0], counters[_PHASE], counters[_STOCK]
    item_time = stockout_time = 0.0
    events, highest_threshold = 0, thresholds.max()
    # Drawn ahead, the numbers are ready when a mispredicted branch restarts the loop.
    delays, picks = np.empty(_DRAWS), np.empty(_DRAWS)
    while events < _EVENTS_PER_CALL:
        draw = events % _DRAWS
        if not draw:
            for ahead in range(_DRAWS):
                delays[ahead], picks[ahead] = random.standard_exponential(), random.random()
        arriving = cumulative[phase, last_outcome]
        total = arriving
        for k in range(classes):
            total += service_rates[k] * ((lengths[k] > 0) & (stock > thresholds[k]))
        serving = total
        total += lead_time_rate * (stock <= reorder_point)
        # No clock has a memory, so an event past `until` can be dropped and drawn again later.
        elapsed = min(delays[draw] / total, until - now)
        item_time += elapsed * stock
        stockout_time += elapsed * (stock == 0)
        for k in range(classes):
            tallies[k, CUSTOMER_TIME] += elapsed * lengths[k]
            tallies[k, EMPTY_TIME] += elapsed * (lengths[k] == 0)
            tallies[k, FULL_TIME] += elapsed * (lengths[k] == capacities[k])
        if stock <= highest_threshold:
            for k in range(classes):
                tallies[k, STALLED_TIME] += elapsed * ((lengths[k] > 0) & (stock <= thresholds[k]))
        if elapsed == until - now:
            now = until
            break
        now += elapsed
        events += 1
        pick = picks[draw] * total
        if pick < arriving:
            outcome = 0
            for entry in range(last_outcome):
                outcome += pick >= cumulative[phase, entry]
            k, phase = outcomes[phase, outcome, 0], outcomes[phase, outcome, 1]
            if k >= 0:
                tallies[k, ARRIVED] += 1
                if lengths[k] == capacities[k]:
                    tallies[k, LOST] += 1
                else:
                    room = ring_starts[k + 1] - ring_starts[k]
                    rings[ring_starts[k] + ((heads[k] + lengths[k]) & (room - 1))] = now
                    lengths[k] += 1
                    if lengths[k] == room:
                        break
        elif pick < serving:
            k, bound = 0, arriving
            for passed in range(classes - 1):
                bound += service_rates[passed] * ((lengths[passed] > 0) & (stock > thresholds[passed]))
                k += pick >= bound
            arrived = rings[ring_starts[k] + heads[k]]
            heads[k] = (heads[k] + 1) & (ring_starts[k + 1] - ring_starts[k] - 1)
            lengths[k] -= 1
            stock -= 1
            tallies[k, SERVED] += 1
            tallies[k, SOJOURNS] += now - arrived
            tallies[k, WAITS] += max(last_departures[k] - arrived, 0.0)
            last_departures[k] = now
            leading_bits = np.int64(np.float64(now - arrived).view(np.int64) >> _BIN_SHIFT)
            histogram[k, min(max(int(leading_bits) - _FIRST_BIN, 0), BINS - 1)] += 1
        elif stock <= reorder_point:
            tallies[classes, DELIVERIES] += 1
            tallies[classes, DELIVERED] += top - stock
            stock = top
    tallies[classes, ITEM_TIME] += item_time
    tallies[classes, STOCKOUT_TIME] += stockout_time
    clock[0], counters[_PHASE], counters[_STOCK] = now, phase, stock
    counters[_EVENTS] += events


def _arrival_tables(matrices: Floats) -> tuple[Floats, Integers]:
    """By phase: the running sum of the rates of what can happen, and each one's (class or −1, next phase)."""
    by_phase = matrices.transpose(1, 0, 2)
    found = [np.argwhere(rates > 0) for rates in by_phase]
    padded = np.array([np.pad(pairs, ((0, max(map(len, found)) - len(pairs)), (0, 0)), "edge") for pairs in found])
    rates = np.zeros(padded.shape[:2])
    for phase, pairs in enumerate(found):
        rates[phase, : len(pairs)] = by_phase[phase][tuple(pairs.T)]
    return rates.cumsum(axis=1), np.ascontiguousarray(padded - [1, 0])


class Trajectory:
    """One run from an empty system and a full stock. Its times are counted in multiples of `unit`."""

    def __init__(self, model: Model, unit: float, seed: int, budget: int) -> None:
        classes, policy = model.classes, model.inventory
        following = [policy.reorder_point if c.threshold is None else c.threshold for c in classes[1:]]
        self._rules = (
            *_arrival_tables(model.arrivals.matrices * unit),
            np.array([c.service_rate * unit for c in classes]),
            np.array([0, *following], np.int64),
            np.array([c.capacity or _UNBOUNDED for c in classes], np.int64),
            *(policy.max_level, policy.reorder_point, policy.lead_time_rate * unit),
        )
        self._random, self._budget = np.random.default_rng(seed), budget
        self._clock, self._counters = np.zeros(1), np.array([0, policy.max_level, 0], np.int64)
        self._lengths, self._heads = np.zeros((2, len(classes)), np.int64)
        self._ring_starts = 256 * np.arange(len(classes) + 1, dtype=np.int64)
        self._rings = np.empty(self._ring_starts[-1])
        """The arrival times of those present: a ring per class, its size a power of two."""
        self._last_departures = np.zeros(len(classes))

    @property
    def events(self) -> int:
        return int(self._counters[_EVENTS])

    def _grow_full_rings(self) -> None:
        for k in (self._lengths == np.diff(self._ring_starts)).nonzero()[0]:
            start, end = self._ring_starts[k : k + 2]
            what = f"A queue of over {self._lengths[k]:,} customers"
            require_memory(what, 24.0 * len(self._rings), self._budget, "Shorten the horizon.")
            # With a copy behind it, the ring reads the same from its head.
            self._rings = np.concatenate([self._rings[:end], self._rings[start:]])
            self._ring_starts[k + 1 :] += end - start

    def advance(self, until: float, tallies: Floats, histogram: Integers) -> None:
        while self._clock[0] < until:
            queues = (self._lengths, self._heads, self._ring_starts, self._rings, self._last_departures)
            _run(self._rules, (self._clock, self._counters, *queues), self._random, until, tallies, histogram)
            self._grow_full_rings()
