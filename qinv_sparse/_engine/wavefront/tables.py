"""What the sweeps look up: the rows of queue states, the stock's regimes, and the inverses of M.

A *cell* is one (n2, ..., nK); a *row* is the cells that differ only in nK. The diagonal block M
depends on a cell only through its *pattern* (which queues are empty, partly full or full), and on the
stock only through its *regime* (who may be served, and whether an order is out).
"""

import itertools
import math

import numpy as np

from ..._core.elimination import invert_many
from ..._core.typing import Floats
from ..._model.layout import Layout
from .kernel import QueueRules

MAX_WIDTH = 64  # arrival phases: the dense blocks cost its square for each state


def pattern_count(layout: Layout) -> int:
    return 3 * math.prod(min(size, 3) for size in layout.queue_shape[:-1])


def table_bytes(layout: Layout, lanes: int) -> float:
    """The inverses, the tallies, and the arrays indexed by stock level."""
    regimes = len({layout.reorder_point, *layout.thresholds}) + 1
    inverses = pattern_count(layout) * layout.width**2 * (regimes * (lanes + 4) + 3)
    return 8.0 * (inverses + regimes * layout.slab + 6 * (layout.max_level + 1))


class Tables:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.width = width = layout.width
        # With one class, a second that never arrives gives the kernels a row of one cell.
        padding = 0 if layout.capacities else 1
        self.marks = np.concatenate([layout.matrices[1:], np.zeros((padding, width, width))])
        self.service_rates = np.array(layout.service_rates + (0.0,) * padding)
        self.thresholds = np.array(layout.thresholds + (0,) * padding, np.int64)
        *outer, self.row_length = layout.queue_shape or (1,)
        self.row_count = math.prod(outer)
        self.strides = np.array(
            [0, *(math.prod(outer[k + 1 :]) * self.row_length for k in range(len(outer)))], np.int64
        )
        """The strides in cells, by class; the last class's stride of 1 is left out."""

        # Per row: its first pattern, and bit k set where class k's queue is not empty, and not full.
        self.rows = np.zeros((1, 3), np.int64)
        kinds = [(0, 2) if size == 2 else (0, 1, 2) for size in outer] + [(0, 1, 2)]
        for k, size in enumerate(outer, 1):
            queue = np.arange(size)
            pattern = np.where(queue == size - 1, min(size, 3) - 1, np.minimum(queue, 1))
            pattern *= math.prod(map(len, kinds[k:]))
            own = np.column_stack([pattern, (queue > 0) * (1 << k), (queue < size - 1) * (1 << k)])
            self.rows = (self.rows[:, None] + own).reshape(-1, 3)

        edges = sorted({-1, layout.reorder_point, *layout.thresholds})
        lowest = np.array(edges) + 1
        self.regime_of = np.repeat(np.arange(len(edges)), np.diff([*lowest, layout.max_level + 1]))
        serving = self.service_rates * (lowest[:, None] > self.thresholds)
        self.serving: Floats = serving.T
        """The service rates by class and regime."""
        patterns = np.array(list(itertools.product(*kinds)))
        full = patterns == 2
        self._moves = layout.matrices[0] + (full @ self.marks[1:].reshape(-1, width**2)).reshape(-1, width, width)
        self._leaks = ~full @ self.marks[1:].sum(axis=2)
        ordering = layout.lead_time_rate * (lowest <= layout.reorder_point)
        self._idle_exits = ordering[:, None] + serving[:, 1:] @ (patterns > 0).T
        self._busy_exits = self._idle_exits + serving[:, :1]
        self.class1_rates: Floats = self.marks[0].sum(axis=1)
        self.inverse_shape = (len(edges), len(patterns), width, width)
        self.diagonal = layout.is_diagonal
        self.rules = QueueRules(
            *(self.marks, self.service_rates, self.thresholds, self.strides, self.rows, self.regime_of),
            *(self.row_length, layout.reorder_point, layout.lead_time_rate),
        )

    def busy_cases(self) -> tuple[Floats, Floats]:
        """For each regime and pattern: M's moves and row sums while class 1 is present, its own arrivals aside."""
        exits = self._leaks + self._busy_exits[:, :, None]
        return np.tile(self._moves, (len(exits), 1, 1)), exits.reshape(-1, self.width)

    def invert(self, out: Floats, *, busy: bool, kept: float) -> bool:
        """Fill out[regime, pattern] with M⁻¹, where `kept`·D1 stays inside M and the rest leaves."""
        moves = self._moves + kept * self.marks[0]
        leaks = self._leaks + (1 - kept) * self.class1_rates
        return bool(invert_many(moves, leaks, self._busy_exits if busy else self._idle_exits, out))
