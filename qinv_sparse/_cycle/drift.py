"""The load ρ and the decay rate η of a model, from sweeps over a single level.

η is the root in (0, 1) at which v·(up/η + local + η·down) = 0 has a positive solution: the point where
the single-level sweep, with D1/η inside M, has Perron root 1. At η = 1 the same v defines the load.
"""

import math
from typing import Any

import numpy as np

from .._core.decay import Decay, find_decay
from .._core.errors import ConvergenceError
from .._core.jit import kernel, kernel_family
from .._core.krylov import Krylov
from .._core.typing import EPSILON, Floats
from .._model.layout import Layout
from .lanes import add, add_product, add_scaled, lane_product, load, store, zeros
from .tables import Tables, table_bytes

_STATES_PER_CALL = 1 << 24  # keeps Ctrl-C responsive
_MAX_CYCLES = 80
_QUICK = 0.02
_NEGLIGIBLE = 1e-280


@kernel_family
def _level_kernel(width: int) -> Any:
    square = width * width

    def descend(rules: Any, decay: float, high: int, low: int, p: Floats, delivered: Floats, by_stock: Floats) -> None:
        """Sweep stock levels `high` down to `low`. Before level S, p holds the flow into it."""
        marks, service_rates, thresholds, strides, rows, regime_of, inverses, feeds = rules[:8]
        length, top, reorder_point, lead_time_rate = rules[8:]
        inner = strides.size
        zero = zeros(width, 1)
        for stock in range(high, low - 1, -1):
            for k in range(inner + 1):
                feeds[k] = service_rates[k] if thresholds[k] <= stock < top else 0.0
            class1_feed, inner_feed = 1.0 if stock == top else decay * feeds[0], feeds[inner]
            mass = zero
            for row in range(rows.shape[0]):
                not_empty, not_full = rows[row, 1], rows[row, 2]
                row_inverses = (regime_of[stock] * inverses.shape[1] + rows[row, 0]) * square
                value = row_mass = zero
                for cell in range(length):
                    at = (row * length + cell) * width
                    inflow = add_scaled(zero, load(zero, p, at), class1_feed)
                    for k in range(1, inner):
                        if not_full >> k & 1:
                            inflow = add_scaled(inflow, load(zero, p, at + strides[k] * width), feeds[k])
                        if not_empty >> k & 1:
                            inflow = add_product(inflow, load(zero, p, at - strides[k] * width), marks, k * square)
                    pattern = 2
                    if cell < length - 1:
                        inflow = add_scaled(inflow, load(zero, p, at + width), inner_feed)
                        pattern = 1
                    inflow = add_product(inflow, value, marks, inner * square)
                    value = lane_product(inflow, inverses, row_inverses + min(pattern, 2 * cell) * square)
                    store(value, p, at)
                    row_mass = add(row_mass, value)
                mass = add(mass, row_mass)
            store(mass, by_stock, stock * width)
            if stock <= reorder_point:
                for at in range(p.size):
                    delivered[at] += lead_time_rate * p[at]

    return kernel(descend, variant=f"_w{width}")


def _basis_length(layout: Layout) -> int:
    return max(20, min(200, (1 << 22) // layout.slab))


def drift_bytes(layout: Layout) -> float:
    return table_bytes(layout) + 8.0 * layout.slab * (_basis_length(layout) + 10)


class ModelDrift:
    """`load` is computed at once, and `decay` on request."""

    def __init__(self, layout: Layout, class1_rate: float, phase_distribution: Floats) -> None:
        self.tables = tables = Tables(layout)
        self._layout, self._class1_rate = layout, class1_rate
        self._descend = _level_kernel(layout.width)
        self._inverses = np.empty(tables.inverse_shape)
        self._rules = (
            *(tables.marks, tables.service_rates, tables.thresholds, tables.strides, tables.rows, tables.regime_of),
            *(self._inverses, np.empty(len(tables.service_rates)), tables.row_length),
            *(layout.max_level, layout.reorder_point, layout.lead_time_rate),
        )
        self._p, self._image = np.empty(layout.slab), np.empty(layout.slab)
        self._by_stock = np.empty((layout.max_level + 1, layout.width))
        self._levels_per_call = max(1, _STATES_PER_CALL // layout.slab)
        self._rate, self._gap = 1.0, 1.0
        self._forgets_quickly = True
        """So far, plain repetition of the sweep has converged about as fast as Arnoldi's process would."""
        self.flow = self._first_guess(phase_distribution)
        """The flow into stock S, at the η that was tried last."""
        self._at_one = self._excess(1.0, Krylov(layout.slab, _basis_length(layout)), 0.0)
        stock = self._by_stock.sum(axis=1)
        self.in_stock = float(stock[1:].sum() / stock.sum())
        """P(stock > 0) while class 1 never runs out of customers."""
        self.load = class1_rate / (layout.service_rates[0] * self.in_stock)

    def _first_guess(self, phase_distribution: Floats) -> Floats:
        layout, guess = self._layout, phase_distribution.copy()
        arrival_rates = layout.matrices[2:].sum(axis=2) @ phase_distribution
        for k in reversed(range(len(layout.capacities))):
            ratio = arrival_rates[k] / layout.service_rates[k + 1]
            queue = np.arange(layout.capacities[k] + 1)
            weights = ratio**queue if ratio <= 1 else (1 / ratio) ** queue[::-1]
            guess = np.outer(weights / weights.sum(), guess).ravel()
        return guess

    def _sweep(self, flow: Floats, delivered: Floats) -> None:
        self._p[:] = flow
        delivered.fill(0)
        for high in range(self._layout.max_level, -1, -self._levels_per_call):
            low = max(0, high - self._levels_per_call + 1)
            self._descend(self._rules, self._rate, high, low, self._p, delivered, self._by_stock)

    def _excess(self, rate: float, krylov: Krylov, slack: float) -> float:
        """log(Perron root) / (1 − η), to a relative `slack` or to rounding. Updates `flow`.

        Flow balance gives root − 1 = (1 − η)·(v·up·1/η − v·down·1), so the root at η = 1 divides out
        without cancellation.
        """
        self._rate = rate
        if not self.tables.invert(self._inverses, busy=True, kept=1 / rate):
            return math.inf
        flow, best, last = self.flow, math.inf, math.inf
        for _ in range(_MAX_CYCLES):
            self._sweep(flow, self._image)
            root = float(self._image.sum())
            if not _NEGLIGIBLE < root < 1e140:
                return -math.inf if root <= _NEGLIGIBLE else math.inf
            image = self._image / root
            residual = float(np.abs(image - flow).sum())
            self.flow = flow = image
            stocked = self._by_stock[1:].sum(axis=0)
            up = float((stocked + self._by_stock[0]) @ self.tables.class1_rates) / rate
            down = float(stocked.sum()) * self._layout.service_rates[0]
            if abs(root - 1) > 0.1:
                excess, size = math.log(root) / (1 - rate), min(1.0, abs(math.log(root)))
            else:
                rise = (1 - rate) * (up - down)
                excess, size = (up - down) * (math.log1p(rise) / rise if rise else 1.0), abs(up / down - 1)
            wanted = max(slack * size * self._gap, 16 * EPSILON)
            if residual <= wanted or best / 2 < residual < 1e-12:
                return excess
            best, shrinking, last = min(best, residual), residual / last, residual
            if self._forgets_quickly and shrinking < _QUICK:
                continue
            self._forgets_quickly = False
            flow = flow.copy()
            self._gap = min(self._gap, krylov.dominant_vector(self._sweep, wanted / 4, flow))
            np.abs(flow, out=flow)
            flow /= flow.sum()
        raise ConvergenceError(f"The phases of a long queue did not settle: their residual stayed at {best:.1e}.")

    def _rate_without_stock(self) -> float:
        """η for class 1 alone, served at the mean rate that the stock allows."""
        arriving, width = self.tables.marks[0], self._layout.width
        rest, service_rate = self._layout.matrices.sum(axis=0) - arriving, self._class1_rate / self.load
        companion = np.eye(2 * width, k=width)
        companion[width:, :width] = -arriving / service_rate
        companion[width:, width:] = np.eye(width) - rest / service_rate
        return float(np.sort(np.abs(np.linalg.eigvals(companion)))[width - 1])

    def _pole(self) -> float:
        """A floor for η: the growth of the queue during one service, or during one lead time."""
        layout, arriving = self._layout, self.tables.marks[0]
        ending = min(layout.service_rates[0], layout.lead_time_rate) * np.eye(layout.width)
        waiting = ending - (layout.matrices.sum(axis=0) - arriving)
        return float(np.abs(np.linalg.eigvals(np.linalg.solve(waiting, arriving))).max())

    def decay(self, tol: float) -> Decay:
        """η, with 1 − η to a relative `tol`. The model must be stable."""
        floor, guess = self._pole(), self._rate_without_stock()
        if not floor < 1 - 4 * EPSILON:
            raise ConvergenceError("The queue's tail decays too slowly for double precision to tell it from flat.")
        if not floor < guess < 1:
            guess = (floor + 1) / 2 if self.load < 0.9 else max((floor + 1) / 2, self.load)
        krylov = Krylov(self._layout.slab, _basis_length(self._layout))
        found = find_decay(lambda rate: self._excess(rate, krylov, 1e-3), floor, guess, self._at_one, tol)
        return Decay(found.rate, found.error + 4 * EPSILON)
