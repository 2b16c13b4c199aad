"""What a run counts: a row for each class, and then one for the inventory."""

import numpy as np

from .._core.jit import kernel
from .._core.typing import Floats, Integers

CLASS_COUNTS = ("arrived", "lost", "served", "abandoned", "filled")
STOCK_COUNTS = ("deliveries", "delivered", "wasted")
CLASS_TIMES = ("present", "queued", "orbiting", "stalled", "busy", "empty", "full", "blocked")
STOCK_TIMES = ("on_hand", "stocked_out")
COLUMNS = len(CLASS_COUNTS + CLASS_TIMES)
ARRIVED, LOST, SERVED, ABANDONED, FILLED, PRESENT, QUEUED, ORBITING, STALLED, BUSY, EMPTY, FULL, BLOCKED = range(
    COLUMNS
)
DELIVERIES, DELIVERED, WASTED, ON_HAND, STOCKED_OUT = range(len(STOCK_COUNTS + STOCK_TIMES))

EVENTS_PER_CALL = 1 << 22  # keeps Ctrl-C responsive
UNBOUNDED = 2**62  # a capacity that no run reaches

# Sojourn times are binned by their leading bits: 64 bins to each doubling, around the unit of time.
_BIN_SHIFT = 46
BINS = 64 * 72  # 64 to each doubling of the time, over 72 doublings
_FIRST_BIN = (1023 - 30) << 6  # the leading bits of the double 2⁻³⁰
BIN_EDGES: Floats = ((np.arange(BINS + 1) + _FIRST_BIN) << _BIN_SHIFT).view(np.float64)
BIN_EDGES[:2] = 0.0  # the first bin is for those who are served at once


@kernel
def bin_of(time: float) -> int:
    leading_bits = np.int64(np.float64(time).view(np.int64) >> _BIN_SHIFT)
    return min(max(int(leading_bits) - _FIRST_BIN, 0), BINS - 1)


def arrival_tables(matrices: Floats) -> tuple[Floats, Integers]:
    """The arrival process's moves, by phase: the running sum of the rates of what can happen, and each one's (class or
    −1, next phase).
    """
    by_phase = matrices.transpose(1, 0, 2)
    found = [np.argwhere(rates > 0) for rates in by_phase]
    padded = np.array([np.pad(pairs, ((0, max(map(len, found)) - len(pairs)), (0, 0)), "edge") for pairs in found])
    rates = np.zeros(padded.shape[:2])
    for phase, pairs in enumerate(found):
        rates[phase, : len(pairs)] = by_phase[phase][tuple(pairs.T)]
    return rates.cumsum(axis=1), np.ascontiguousarray(padded - [1, 0])
