"""The measures of a simulation, each with its confidence interval."""

from dataclasses import asdict, dataclass
from typing import Any

from .._core.fields import probability
from .._core.text import Displayed, Rows, for_json
from .._core.typing import Floats, Integers
from .._model.model import Model
from .._model.paths import class_position
from .._model.reported import MeasureValues, Total, measure_tables
from .._model.shape import can_happen
from . import tallies as t
from .batch_means import ConfidenceInterval, quantile_interval, ratio_interval

_QUANTILES = (0.5, 0.9, 0.95, 0.99)  # those in which service levels are usually stated


@dataclass(frozen=True, kw_only=True)
class Batches:
    """What a run leaves. The tallies' times are in multiples of `unit`, and `span` is in the model's own."""

    tallies: Floats
    histograms: Integers
    unit: float
    span: Floats


def _intervals(model: Model, batches: Batches) -> MeasureValues:
    totals: dict[Total, Floats] = {}
    for k, row in zip([*range(len(model.classes)), None], batches.tallies.transpose(1, 2, 0), strict=True):
        counts, times = (t.STOCK_COUNTS, t.STOCK_TIMES) if k is None else (t.CLASS_COUNTS, t.CLASS_TIMES)
        for name, column in zip(counts + times, row, strict=False):
            totals[name, k] = column * batches.unit if name in times else column

    def interval(above: Floats, below: Floats, names: str, k: int | None) -> ConfidenceInterval:
        return ratio_interval(above, below, possible=any(can_happen(model, k, name) for name in names.split()))

    return MeasureValues(model, totals, batches.span, interval)


class Simulation(Displayed):
    """The measures of a run, as `simulate` returns them. Each has a `value`, and the 95% bounds `low` and `high`.

    Attributes
    ----------
    classes, inventory, cost, costs, measures
        As in a `ModelSolution`.
    horizon, warmup, seed, events
        What was run.
    load, stable
        None for a model too large for its load to be found quickly. The load is NaN for one that is always stable.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> customers = qs.CustomerClass(service_rate=2, stockout_join_probability=0)
    >>> stock = qs.Inventory(max_level=5, reorder_point=1, lead_time_rate=1, holding_cost=1, order_cost=8)
    >>> model = qs.Model(qs.MMAP.poisson([1]), [customers], stock)
    >>> stock = qs.simulate(model, horizon=1e6, seed=1).inventory.mean_level
    >>> 2.85 < stock.low < stock.high < 2.95
    True
    """

    def __init__(
        self, model: Model, batches: Batches, *, warmup: float, seed: int, events: int, load: float | None
    ) -> None:
        self.model, self._batches = model, batches
        self.horizon = float(batches.span[0] * len(batches.span))
        self.warmup, self.seed, self.events, self.load = warmup, seed, events, load
        self.stable = None if load is None else not load >= 1
        found = _intervals(model, batches)
        self.classes, self.inventory, self.costs, self.cost = found.classes, found.inventory, found.costs, found.cost
        self.measures: dict[str, ConfidenceInterval] = found.by_name

    def sojourn_quantile(self, customers: int | str, p: float) -> ConfidenceInterval:
        """The time in the system that a share p of one class's admitted customers do not exceed."""
        histograms = self._batches.histograms[:, class_position(self.model.class_names, customers)]
        return quantile_interval(histograms, t.BIN_EDGES * self._batches.unit, probability("p", p))

    def _settings(self) -> dict[str, Any]:
        return {field: getattr(self, field) for field in ("horizon", "warmup", "seed", "events", "load", "stable")}

    def to_dict(self) -> dict[str, Any]:
        """Plain values, fit for JSON; each interval has the keys value, low and high."""
        classes = [
            asdict(found) | {"sojourn_quantiles": {str(p): asdict(self.sojourn_quantile(k, p)) for p in _QUANTILES}}
            for k, found in enumerate(self.classes)
        ]
        measures = {"cost": asdict(self.cost), "classes": classes, "inventory": asdict(self.inventory)}
        return for_json(self._settings() | measures | {"costs": asdict(self.costs)})

    def _tables(self) -> list[Rows]:
        by_class, *others = measure_tables(self.model, self, "class (95% intervals)")
        positions = range(len(self.classes))
        shares = [(f"sojourn time, {p:.0%}", *(self.sojourn_quantile(k, p) for k in positions)) for p in _QUANTILES]
        return [[*by_class, *shares], *others, list(self._settings().items())]
