"""The kind of problem that is a model whose orders go by the position and take a fixed time."""

import math

import numpy as np

from ..._core.errors import ConvergenceError
from ..._core.machine import require_memory
from ..._core.typing import EPSILON
from ..._model.measures import Tallies, distance
from ..._model.model import Model
from ..._model.policies import mean_lead_time, order_span
from ..._model.shape import never_waits
from ..request import Request
from ..sizes import Size
from ..timed import SteadyState, TimedAnalysis
from ..warm_start import WarmStart
from .counts import Counts, Demand, exposure
from .lost_sales import LostSales
from .net_stock import NetStock, all_totals, totals_by_position
from .position import position_law

_BYTES_PER_VALUE = 200  # of the net stock and phase: some twenty arrays over them are held at once
_DEVIATIONS = 25  # of the demand, across its range
_ROUNDING = 64 * EPSILON  # for each deviation of the demand: it moves a far tail's mass by some ten roundings


class PipelineModel(TimedAnalysis):
    model: Model
    has_one_mode = True
    has_drift = False

    def __init__(self, model: Model, request: Request, warm_start: WarmStart) -> None:
        super().__init__(model, request, warm_start)
        self.model = model
        self._demand = Demand(model)

    @property
    def phases(self) -> int:
        return (self.model.inventory.max_level + 1) * self._demand.phases

    @property
    def _exposed(self) -> float:
        """The mean demand of a lead time and a review period."""
        stock = self.model.inventory
        return self._demand.rate * (mean_lead_time(stock) + (stock.review_period or 0.0))

    @property
    def _first_size(self) -> Size:
        return Size(self.phases, 0, self.phases, 0.0, self._demand.phases)

    def cost(self) -> tuple[float, float]:
        stock, phases = self.model.inventory, self._demand.phases
        longest = len(self._demand.batch_sizes)
        spread = _DEVIATIONS * math.sqrt((1 + self._exposed) * longest) + _DEVIATIONS * longest
        values = stock.max_level + self._exposed + (order_span(stock) + spread) * phases
        return _BYTES_PER_VALUE * values * phases, 5e-4 + 1e-7 * values * phases

    @property
    def rounding_limit(self) -> float:
        return _ROUNDING * (_DEVIATIONS**2 + self._exposed)

    def steady_state(self) -> SteadyState:
        stock, demand = self.model.inventory, self._demand
        remedy = "Count the item in larger units, such as packs, or raise memory_limit."
        require_memory("The law of the net stock", self.cost()[0], self.request.memory_limit, remedy)
        if never_waits(self.model.classes[0]):
            return self._with_lost_sales()
        position = position_law(demand, stock)
        below_the_top = position.deficit.then(exposure(demand, stock))
        top = int(stock.max_level)
        found = NetStock(top, below_the_top)
        moving = totals_by_position(demand, below_the_top, top, top + 1)[:, 0].tolist()
        found.tallies = Tallies(all_totals(demand, moving, position.order_rate, position.ordered), found.pmfs)
        found.known_residual = self._miss_of_the_mean(position.deficit, below_the_top)
        error = _ROUNDING * math.sqrt(_DEVIATIONS**2 + self._exposed) + found.known_residual
        return SteadyState(found, error, 0, "the position, less the demand of a lead time")

    def _with_lost_sales(self) -> SteadyState:
        top, span, item = int(self.model.inventory.max_level), order_span(self.model.inventory), LostSales(self.model)
        masses = item.stock_law(top, span)
        found = NetStock(top, Counts(0, masses[::-1, None, None]))
        totals = {
            total: float(np.ravel(value)[0]) for total, value in item.of(np.array([[top]]), np.array([[span]])).items()
        }
        found.tallies = Tallies(totals, found.pmfs)
        # The totals have formulas of their own, which the law of the stock must bear out.
        by_the_law = np.array([masses @ np.arange(top + 1), masses[0]])
        found.known_residual = distance(by_the_law, np.array([totals["on_hand", None], totals["stocked_out", None]]))
        error = _ROUNDING * math.sqrt(_DEVIATIONS**2 + self._exposed) + found.known_residual
        return SteadyState(found, error, 0, "lost sales by position, in closed form")

    def _miss_of_the_mean(self, deficit: Counts, below_the_top: Counts) -> float:
        """By Little's law, what is on order or awaits a review is the demand of L + R/2. The relative miss of that."""
        stock = self.model.inventory
        time = mean_lead_time(stock) + (stock.review_period or 0.0) / 2
        before, after = (float(law.values @ law.masses.sum(axis=(1, 2))) for law in (deficit, below_the_top))
        miss = abs(after - before - self._demand.rate * time) / max(after, 1e-3)
        if not miss <= max(self.request.tol, self.rounding_limit):
            raise ConvergenceError(f"The demand of a lead time misses its mean by {miss:.1e}.")
        return miss
