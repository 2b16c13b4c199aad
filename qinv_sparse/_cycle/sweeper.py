"""Run the sweep kernel at one depth, on one thread or several."""

import os
import threading
import time
from collections.abc import Iterator

import numpy as np

from .._core.jit import aligned_empty, aligned_zeros
from .._core.typing import Floats, Integers
from .lanes import LANES
from .tables import Tables
from .wavefront import COUNTER_SPACING, sweep_kernel

LEVELS_PER_CHUNK = 2 * LANES
NOTHING = np.empty(0)
_STATES_PER_CALL = 1 << 26  # keeps Ctrl-C responsive
_MIN_STATES_PER_THREAD = 16_384  # per step; below it, waiting for each other costs more than is shared
_FINISHED = 2**62
_give_way = getattr(os, "sched_yield", lambda: time.sleep(0))  # on Linux, even a sleep of 0 takes 50 µs


def level_inverses(tables: Tables) -> Floats:
    """M⁻¹ for a plain level, level 0 and the tail; one more regime, of zeros, idles lanes out of range."""
    regimes, *rest = tables.inverse_shape
    inverses = np.zeros((3, regimes + 1, *rest))
    tables.invert(inverses[0, :-1], busy=True, kept=0.0)
    tables.invert(inverses[1, :-1], busy=False, kept=0.0)
    tables.invert(inverses[2, :-1], busy=True, kept=1.0)
    return inverses.reshape(3, regimes + 1, -1)


def by_level(vector: Floats, levels: int) -> Floats:
    """A view of a vector in the kernel's layout, indexed as [chunk, lane, parity, slab]: n1 ascends."""
    return vector.reshape(2, levels // LEVELS_PER_CHUNK, -1, LANES).transpose(1, 3, 0, 2)


def one_level(vector: Floats, levels: int, level: int) -> Floats:
    view: Floats = by_level(vector, levels)[level // LEVELS_PER_CHUNK, level // 2 % LANES, level % 2]
    return view


def with_geometric_tail(head: Floats, head_levels: int, tail: Floats, decay: float, levels: int) -> Floats:
    """A vector of `levels` levels: `head`, whose last level (if any) is replaced by `tail` spread out as ηⁿ."""
    start = max(head_levels - 1, 0)
    weights = np.zeros(levels)
    weights[start:] = decay ** np.arange(levels - start)
    weights[:-1] *= 1 - decay
    vector = aligned_empty(levels * tail.size)
    lanes = weights.reshape(-1, LANES, 2).transpose(2, 0, 1)
    shaped = vector.reshape(2, -1, tail.size, LANES)
    kept = head_levels // LEVELS_PER_CHUNK
    np.multiply(lanes[:, kept:, None, :], tail[:, None], out=shaped[:, kept:])
    if head_levels:
        shaped[:, :kept] = head.reshape(2, -1, tail.size, LANES)
        one_level(vector, levels, start)[:] = weights[start] * tail
    return vector


class Sweeper:
    """Sweeps over stock levels `floor` to S, with `levels` values of n1 (a multiple of 16)."""

    def __init__(
        self, tables: Tables, inverses: Floats, levels: int, decay: float, *, threads: int = 1, floor: int = 0
    ) -> None:
        layout = tables.layout
        self.levels, self.size = levels, levels * layout.slab
        self.step_count = 2 * (layout.max_level - floor) + levels
        self.p = aligned_zeros(self.size)
        """The stock levels on the wavefront."""
        self._top = layout.max_level
        self._advance = sweep_kernel(tables.width)
        self._rules = (
            *(tables.marks, tables.service_rates, tables.thresholds, tables.strides, tables.rows, tables.regime_of),
            *(inverses, tables.row_length, levels // LEVELS_PER_CHUNK, layout.max_level, floor),
            *(layout.reorder_point, layout.lead_time_rate, decay),
        )
        # Threads share the rows and run a step apart; each may depend on its two neighbours only.
        most = layout.queue_shape[0] if tables.row_count > 1 else 1
        parts = max(1, min(threads, most, self.size // 2 // _MIN_STATES_PER_THREAD))
        classes = len(tables.service_rates)
        self._by_stock = np.zeros((parts, classes + 1, layout.max_level + 1 + 2 * LANES))
        self._scratch = [
            (
                *(part, tables.row_count * part // parts, tables.row_count * (part + 1) // parts),
                *(aligned_zeros(3, inverses.shape[2], LANES), np.zeros(3, np.int64)),
                *(aligned_zeros(classes * LANES), self._by_stock[part]),
            )
            for part in range(parts)
        ]
        self._start: Integers = np.zeros((parts + 2) * COUNTER_SPACING, np.int64)
        self._start[0] = self._start[-COUNTER_SPACING] = _FINISHED
        self._steps_per_call = max(1, _STATES_PER_CALL // self.size)

    @property
    def by_stock(self) -> Floats:
        """From the last tallying sweep, by stock level: the mass with each class present, then all mass."""
        summed: Floats = self._by_stock.sum(axis=0)[:, LANES:-LANES]
        return summed

    def _run_part(self, part: int, counters: Integers, arrays: tuple[Floats, ...], stop: list[object]) -> None:
        step = 0
        while step < self.step_count and not stop:
            last = min(self.step_count, step + self._steps_per_call)
            step = self._advance(self._rules, self._scratch[part], counters, last, self._top, *arrays)
            if step < last:
                _give_way()  # the neighbour may be waiting for this core

    def run(self, source: Floats, delivered: Floats, total: Floats = NOTHING) -> None:
        """delivered = C(source). With `total`, also sum p over the stock into it, and fill `by_stock`."""
        delivered.fill(0)
        if total.size:
            total.fill(0)
            self._by_stock.fill(0)
        counters, arrays = self._start.copy(), (source, self.p, delivered, total)
        stop: list[object] = []
        if len(self._scratch) == 1:
            self._run_part(0, counters, arrays, stop)
            return

        def assist(part: int) -> None:
            try:
                self._run_part(part, counters, arrays, stop)
            except Exception as error:
                stop.append(error)

        helpers = [threading.Thread(target=assist, args=(part,)) for part in range(1, len(self._scratch))]
        try:
            for helper in helpers:
                helper.start()
            self._run_part(0, counters, arrays, stop)
            for helper in helpers:
                helper.join()
        finally:
            stop.append(None)  # after Ctrl-C, the helpers must not wait for this thread
        if isinstance(stop[0], Exception):
            raise stop[0]

    def steps(self, source: Floats, source_floor: int, total: Floats = NOTHING) -> Iterator[int]:
        """Sweep one step at a time, so that `p` can be read between steps. For a one-thread sweeper."""
        counters = self._start.copy()
        for step in range(self.step_count):
            self._advance(
                self._rules, self._scratch[0], counters, step + 1, source_floor, source, self.p, NOTHING, total
            )
            yield step
