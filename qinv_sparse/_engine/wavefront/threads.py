"""Run the sweep kernel, on one thread or several."""

import os
import threading
import time
from collections.abc import Iterator

import numpy as np

from ..._core.jit import aligned_empty, aligned_zeros
from ..._core.typing import LANES, Complexes, Floats, Integers
from ..._qbd.nodes import Nodes, packed
from .kernel import COUNTER_SPACING, Levels, Share, sweep_kernel
from .node_algebra import invert_by_node
from .records import record_size
from .tables import Tables

NOTHING = np.empty(0)
_STATES_PER_CALL = 1 << 26  # keeps Ctrl-C responsive
_MIN_STATES_PER_THREAD = 16_384  # per step; below it, waiting for each other costs more than is shared
_FINISHED = 2**62  # a count beyond any step, for a neighbour that never needs waiting for
_give_way = getattr(os, "sched_yield", lambda: time.sleep(0))  # on Linux, even a sleep of 0 takes 50 µs


def _by_chunk(*rows: Floats | Complexes) -> Floats:
    lanes = packed(np.array(rows)).reshape(len(rows), -1, LANES)
    return np.ascontiguousarray(lanes.transpose(1, 0, 2))


def node_inverses(nodes: Nodes, level: Floats, up: Floats, down: Floats, exits: Floats) -> Floats:
    """See `invert_by_node`. `level` and `exits` list the cases."""
    powers = _by_chunk(nodes.z, 1 / nodes.z, -nodes.rise, nodes.rise / nodes.z)
    inverses = aligned_empty(len(level), len(powers), *up.shape, LANES)
    invert_by_node(level, up, down, exits, powers, inverses)
    return inverses


def whole_queue(tables: Tables, nodes: Nodes) -> Levels:
    heads = np.empty((2, *tables.inverse_shape))
    tables.invert(heads[0], busy=True, kept=1.0)
    tables.invert(heads[1], busy=False, kept=0.0)
    moves, exits = tables.busy_cases()
    inverses = node_inverses(nodes, moves, tables.marks[0], np.zeros_like(moves[0]), exits)
    table = _by_chunk(1 / nodes.z, -nodes.scale / nodes.z, nodes.scale, nodes.first, nodes.overflow)
    return Levels(heads, inverses, table, 0.0)


def one_level(tables: Tables, decay: float) -> Levels | None:
    """A level far out in a tail of this decay. None if that would hold infinite mass."""
    heads = np.empty((1, *tables.inverse_shape))
    if not tables.invert(heads[0], busy=True, kept=1 / decay):
        return None
    return Levels(heads, np.empty((0,) * 5), np.empty((0,) * 3), decay)


class Wavefront:
    """Sweeps from stock S down to `floor`. Its `levels` may be replaced by others with as many nodes."""

    def __init__(self, tables: Tables, levels: Levels, *, threads: int = 1, floor: int = 0) -> None:
        layout, width = tables.layout, tables.width
        self.levels, self._rules, self._top = levels, tables.rules, layout.max_level
        lanes = len(levels.node_table) * LANES
        self.record = record_size(width, lanes) if lanes else width
        self.size = layout.slab // width * self.record
        self.p = aligned_zeros(self.size)
        """The stock level that was swept last."""
        self._advance = sweep_kernel(width, tables.diagonal)
        # Threads share the rows, and run half a stock level apart. Each half holds a whole value of n2.
        most = layout.queue_shape[0] // 2 if tables.row_count > 1 else 1
        parts = max(1, min(threads, most, self.size // 2 // _MIN_STATES_PER_THREAD))
        pieces = 2 if parts > 1 else 1
        bounds = np.arange(parts * pieces + 1) * tables.row_count // (parts * pieces)
        self.by_regime = np.zeros((tables.inverse_shape[0], layout.slab))
        self._by_stock = np.zeros((parts, self._top + 1))
        self._sums = np.zeros((parts, 2, self.record + width))
        self._shares = [
            Share(
                *(part, bounds[part * pieces :][: pieces + 1], aligned_zeros(len(tables.service_rates))),
                *(
                    aligned_zeros(tables.row_length * record_size(width, LANES)),
                    aligned_zeros(self.record + width),
                    self.by_regime,
                    self._by_stock[part],
                    self._sums[part],
                ),
            )
            for part in range(parts)
        ]
        self._start: Integers = np.zeros((parts + 2) * COUNTER_SPACING, np.int64)
        self._start[0] = self._start[-COUNTER_SPACING] = _FINISHED
        self._step_count = pieces * (self._top + 1 - floor)
        self._steps_per_call = max(1, _STATES_PER_CALL // self.size)

    @property
    def by_stock(self) -> Floats:
        """The mass at each stock level. It is from the last tallying sweep, as are `by_regime` and `sums`."""
        return self._by_stock.sum(axis=0)

    @property
    def sums(self) -> Floats:
        """The sum of the records, then the overflow's size by phase; out of stock, and in stock."""
        return self._sums.sum(axis=0)

    @property
    def overflow(self) -> float:
        """The flow between levels that the nodes misplace, over class 1's service rate."""
        by_phase = self._sums[:, :, self.record :].sum(axis=(0, 1))
        return float(by_phase @ self._rules.marks[0].sum(axis=1) / self._rules.service_rates[0])

    def _clear_tallies(self) -> None:
        for tally in (self.by_regime, self._by_stock, self._sums):
            tally.fill(0)

    def _run_part(self, share: Share, counters: Integers, task: tuple[object, ...], stop: list[object]) -> None:
        step = 0
        while step < self._step_count and not stop:
            last = min(self._step_count, step + self._steps_per_call)
            step = self._advance(self._rules, self.levels, share, counters, last, self._top, *task)
            if step < last:
                _give_way()  # the neighbour may be waiting for this core

    def run(self, source: Floats, delivered: Floats, tallying: bool = False, less: float = 0.0) -> None:
        """delivered = C(source) − less·source, where C gives the flow that ends a cycle from that which begins it."""
        np.multiply(source, -less, out=delivered)
        if tallying:
            self._clear_tallies()
        counters = self._start.copy()
        task = (source, self.p, delivered, tallying)
        stop: list[object] = []
        if len(self._shares) == 1:
            self._run_part(self._shares[0], counters, task, stop)
            return

        def assist(share: Share) -> None:
            try:
                self._run_part(share, counters, task, stop)
            except Exception as error:
                stop.append(error)

        helpers = [threading.Thread(target=assist, args=(share,)) for share in self._shares[1:]]
        try:
            for helper in helpers:
                helper.start()
            self._run_part(self._shares[0], counters, task, stop)
            for helper in helpers:
                helper.join()
        finally:
            stop.append(None)  # after Ctrl-C, the helpers must not wait for this thread
        if isinstance(stop[0], Exception):
            raise stop[0]

    def stock_levels(self, source: Floats, source_floor: int) -> Iterator[int]:
        """A tallying sweep that pauses after each stock level, so that `p` can be read. For one thread."""
        self._clear_tallies()
        counters = self._start.copy()
        (share,) = self._shares
        for step in range(self._step_count):
            self._advance(
                self._rules, self.levels, share, counters, step + 1, source_floor, source, self.p, NOTHING, True
            )
            yield self._top - step
