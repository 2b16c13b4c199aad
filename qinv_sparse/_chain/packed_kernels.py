"""The kernels that search a chain and list its moves, from its events' small tables. They never call Python.

A state is *packed* into the bits of one integer. An event reads few variables, so it has a table over those alone,
which holds its rate and what it adds to the packed state. All go through the states in blocks, an event at a time.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.jit import kernel
from .._core.typing import Floats, Integers

BLOCK = 512  # states: their places in a table stay in the first-level cache
UNKNOWN, IDLE, HAPPENS = range(3)
_GOLDEN = 0x9E3779B97F4A7C15  # Fibonacci hashing


class EventTables(NamedTuple):
    reads: Integers
    """For each variable that an event reads: its shift and mask in a packed state, and its stride in the table."""
    read_starts: Integers
    firsts: Integers
    """Where each event's table begins."""
    statuses: Any
    steps: Integers
    witnesses: Integers
    """A state at which the search met the entry, or −1."""


@partial(kernel, allocates=False, inline=True)
def _find_places(tables: EventTables, event: int, states: Integers, places: Integers) -> None:
    for at in range(len(states)):
        places[at] = tables.firsts[event]
    for read in range(tables.read_starts[event], tables.read_starts[event + 1]):
        shift, mask, stride = tables.reads[read, 0], tables.reads[read, 1], tables.reads[read, 2]
        for at in range(len(states)):
            places[at] += np.int64(np.uint32((states[at] >> shift) & mask)) * np.int64(np.uint32(stride))


@partial(kernel, allocates=False, inline=True)
def _is_new(slots: Integers, shift: Any, state: int) -> bool:
    """Put a state in the hash table, unless it is there."""
    slot = (np.uint64(state) * np.uint64(_GOLDEN)) >> shift
    while slots[slot] != state:
        if slots[slot] < 0:
            slots[slot] = state
            return True
        slot = (slot + np.uint64(1)) & np.uint64(len(slots) - 1)
    return False


@partial(kernel, allocates=False)
def fill_slots(slots: Integers, bits: int, states: Integers) -> None:
    for state in states:
        _is_new(slots, np.uint64(64 - bits), state)


@kernel
def advance(
    tables: EventTables, slots: Integers, bits: int, queue: Integers, task: Any, cursors: Integers, moves: Integers
) -> tuple[int, float]:
    """Follow each event from its cursor in the queue, until it meets an unknown entry, or the room or the quota ends.

    Returns the queue's length; and the sum, over the states that were followed, of how many then waited.
    """
    count, end, quota = task
    places, found = np.empty(BLOCK, np.int64), np.empty(BLOCK + 1, np.int64)
    is_stalled = np.zeros(len(cursors), np.bool_)
    shift = np.uint64(64 - bits)
    waited = 0.0
    has_moved = True
    while has_moved and quota > 0:
        has_moved = False
        for event in range(len(cursors)):
            states = queue[cursors[event] : min(count, cursors[event] + BLOCK)]
            if is_stalled[event] or not len(states) or count + BLOCK > len(queue):
                continue
            _find_places(tables, event, states, places)
            happening, least = 0, HAPPENS
            for at in range(len(states)):
                place = np.uint64(places[at])
                tables.witnesses[place] = states[at]
                found[np.uint64(happening)] = states[at] + tables.steps[place]
                happening += tables.statuses[place] == HAPPENS
                least = min(least, tables.statuses[place])
            if least == UNKNOWN:
                is_stalled[event] = True
                continue
            waited += len(states) * float(count - cursors[event])
            for state in found[:happening]:
                if state < end and _is_new(slots, shift, state):
                    queue[count] = state
                    count += 1
            cursors[event] += len(states)
            moves[event] += happening
            quota -= len(states)
            has_moved = True
    return count, waited


@kernel
def note_witnesses(tables: EventTables, event: int, states: Integers) -> None:
    places = np.empty(BLOCK, np.int64)
    for first in range(0, len(states), BLOCK):
        block = states[first : first + BLOCK]
        _find_places(tables, event, block, places)
        for at in range(len(block)):
            tables.witnesses[places[at]] = block[at]


@partial(kernel, allocates=False, inline=True)
def _position(states: Integers, state: int, near: int) -> int:
    """A state's place among the sorted ones, by a search that gallops from one that is `near`."""
    low, high, stride = near, near + 1, 2
    while states[np.uint64(low)] > state:
        high, low, stride = low, max(0, low - stride), 4 * stride
    while high < len(states) and states[np.uint64(high)] <= state:
        low, high, stride = high, min(len(states), high + stride), 4 * stride
    while high - low > 1:
        middle = (low + high) >> 1
        if states[np.uint64(middle)] <= state:
            low = middle
        else:
            high = middle
    return low


@kernel
def assemble(tables: EventTables, table_codes: Any, states: Integers, task: Any, moves: Any, escaping: Floats) -> None:
    """List the moves of the sorted states from `first` to `last`. One that passes the `end` escapes."""
    first, last, end = task
    starts, splits, targets, codes, rates = moves
    events = len(tables.firsts) - 1
    places, live = np.empty(BLOCK, np.int64), np.empty(BLOCK + 1, np.int64)
    sides, ends = np.empty(BLOCK * events, np.int32), np.empty(BLOCK * events, np.int32)
    own_codes = np.empty(BLOCK * events, codes.dtype)
    filled = np.empty(2 * BLOCK + 1, np.int64)
    fingers = np.full(events, first)
    for low in range(first, last, BLOCK):
        block = states[low : min(last, low + BLOCK)]
        filled[:] = 0
        count = 0
        for event in range(events):
            _find_places(tables, event, block, places)
            happening, target = 0, fingers[event]
            for at in range(len(block)):
                live[np.uint64(happening)] = at
                happening += tables.statuses[np.uint64(places[at])] == HAPPENS
            for at in live[:happening]:
                place = np.uint64(places[np.uint64(at)])
                state = block[np.uint64(at)] + tables.steps[place]
                if state >= end:
                    escaping[low + at] += rates[table_codes[place]]
                    continue
                target = min(target + 1, len(states) - 1)
                if states[np.uint64(target)] != state:
                    target = _position(states, state, target)
                side = 2 * at + (target > low + at)
                sides[count], ends[count], own_codes[count] = side, target, table_codes[place]
                filled[np.uint64(side + 1)] += 1
                count += 1
            fingers[event] = target
        filled[0] = starts[low]
        for at in range(len(block)):
            filled[2 * at + 1] += filled[2 * at]
            filled[2 * at + 2] += filled[2 * at + 1]
            splits[low + at], starts[low + at + 1] = filled[2 * at + 1], filled[2 * at + 2]
        for move in range(count):
            slot = np.uint64(filled[np.uint32(sides[move])])
            targets[slot], codes[slot] = ends[move], own_codes[move]
            filled[np.uint32(sides[move])] += 1


@partial(kernel, allocates=False)
def sum_by_values(states: Integers, masses: Floats, fields: Integers, sums: Floats) -> None:
    """Each variable's law. Its row of `fields` has its shift, its mask, and where in `sums` it begins."""
    for at in range(len(states)):
        for field in range(len(fields)):
            sums[np.uint64(fields[field, 2] + ((states[at] >> fields[field, 0]) & fields[field, 1]))] += masses[at]
