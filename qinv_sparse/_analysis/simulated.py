"""The measures of a simulation, each with its confidence interval."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from .._core.fields import probability
from .._core.text import Displayed, Rows, for_json, label
from .._core.typing import Floats, Integers
from .._model.by_class import ByClass
from .._model.model import Model
from .._model.paths import class_position
from . import events as ev
from .batch_means import ConfidenceInterval, quantile_interval, ratio_interval

_QUANTILES = (0.5, 0.9, 0.95, 0.99)


@dataclass(frozen=True, kw_only=True)
class SimulatedClass:
    name: str
    arrival_rate: ConfidenceInterval
    throughput: ConfidenceInterval
    loss_rate: ConfidenceInterval
    loss_probability: ConfidenceInterval
    mean_in_system: ConfidenceInterval
    mean_in_queue: ConfidenceInterval
    mean_sojourn_time: ConfidenceInterval
    mean_delay: ConfidenceInterval
    mean_waiting_time: ConfidenceInterval
    mean_stock_wait: ConfidenceInterval
    empty_probability: ConfidenceInterval
    full_probability: ConfidenceInterval


@dataclass(frozen=True, kw_only=True)
class SimulatedInventory:
    mean_level: ConfidenceInterval
    stockout_probability: ConfidenceInterval
    replenishment_rate: ConfidenceInterval
    mean_order_size: ConfidenceInterval
    mean_cycle_time: ConfidenceInterval


@dataclass(frozen=True, kw_only=True)
class Batches:
    """What a run leaves. The tallies' times are in multiples of `unit`, and `span` is in the model's own."""

    tallies: Floats
    histograms: Integers
    unit: float
    span: Floats


def _class_intervals(model: Model, k: int, batches: Batches) -> SimulatedClass:
    own, span, unit = batches.tallies[:, k].T, batches.span, batches.unit
    arrives = model.arrivals.rates[k] > 0
    fills, queues = arrives and k > 0, arrives and model.classes[k].capacity != 1
    queueing = np.where(own[ev.WAITS] > 0, own[ev.CUSTOMER_TIME] * unit - span + own[ev.EMPTY_TIME] * unit, 0.0)
    return SimulatedClass(
        name=model.class_names[k],
        arrival_rate=ratio_interval(own[ev.ARRIVED], span, possible=arrives),
        throughput=ratio_interval(own[ev.SERVED], span, possible=arrives),
        loss_rate=ratio_interval(own[ev.LOST], span, possible=fills),
        loss_probability=ratio_interval(own[ev.LOST], own[ev.ARRIVED], possible=fills),
        mean_in_system=ratio_interval(own[ev.CUSTOMER_TIME] * unit, span, possible=arrives),
        mean_in_queue=ratio_interval(queueing, span, possible=queues),
        mean_sojourn_time=ratio_interval(own[ev.SOJOURNS] * unit, own[ev.SERVED]),
        mean_delay=ratio_interval((own[ev.WAITS] + own[ev.STALLED_TIME]) * unit, own[ev.SERVED]),
        mean_waiting_time=ratio_interval(own[ev.WAITS] * unit, own[ev.SERVED], possible=queues),
        mean_stock_wait=ratio_interval(own[ev.STALLED_TIME] * unit, own[ev.SERVED]),
        empty_probability=ratio_interval(own[ev.EMPTY_TIME] * unit, span),
        full_probability=ratio_interval(own[ev.FULL_TIME] * unit, span, possible=fills),
    )


class Simulation(Displayed):
    """The same measures as a solution's, as confidence intervals.

    `load` and `stable` are None for a model too large for its load to be computed quickly.
    """

    def __init__(
        self, model: Model, batches: Batches, *, warmup: float, seed: int, events: int, load: float | None
    ) -> None:
        self.model, self._batches = model, batches
        self.horizon = float(batches.span[0] * len(batches.span))
        self.warmup, self.seed, self.events, self.load = warmup, seed, events, load
        self.stable = None if load is None else load < 1
        self.classes = ByClass(_class_intervals(model, k, batches) for k in range(len(model.classes)))
        stock, span, unit = batches.tallies[:, -1].T, batches.span, batches.unit
        self.inventory = SimulatedInventory(
            mean_level=ratio_interval(stock[ev.ITEM_TIME] * unit, span),
            stockout_probability=ratio_interval(stock[ev.STOCKOUT_TIME] * unit, span),
            replenishment_rate=ratio_interval(stock[ev.DELIVERIES], span),
            mean_order_size=ratio_interval(stock[ev.DELIVERED], stock[ev.DELIVERIES]),
            mean_cycle_time=ratio_interval(span, stock[ev.DELIVERIES]),
        )
        policy = model.inventory
        spent = policy.holding_cost * unit * stock[ev.ITEM_TIME] + policy.order_cost * stock[ev.DELIVERIES]
        spent += batches.tallies[:, :-1, ev.CUSTOMER_TIME] @ [c.waiting_cost * unit for c in model.classes]
        spent += batches.tallies[:, :-1, ev.LOST] @ [c.loss_cost for c in model.classes]
        priced = any(c.waiting_cost or c.loss_cost for c in model.classes)
        self.cost = ratio_interval(spent, span, possible=priced)

    def sojourn_quantile(self, customers: int | str, p: float) -> ConfidenceInterval:
        """The time in the system that a share p of one class's served customers do not exceed."""
        histograms = self._batches.histograms[:, class_position(self.model.class_names, customers)]
        return quantile_interval(histograms, ev.BIN_EDGES * self._batches.unit, probability("p", p))

    def _settings(self) -> dict[str, Any]:
        return {field: getattr(self, field) for field in ("horizon", "warmup", "seed", "events", "load", "stable")}

    def to_dict(self) -> dict[str, Any]:
        """Plain values, fit for JSON; each interval has the keys value, low and high."""
        classes = [
            asdict(found) | {"sojourn_quantiles": {str(p): asdict(self.sojourn_quantile(k, p)) for p in _QUANTILES}}
            for k, found in enumerate(self.classes)
        ]
        measures = {"cost": asdict(self.cost), "classes": classes, "inventory": asdict(self.inventory)}
        return for_json(self._settings() | measures)

    def _tables(self) -> list[Rows]:
        fields = list(vars(self.classes[0]))[1:]
        positions = range(len(self.classes))
        return [
            [
                ("class (95% intervals)", *self.model.class_names),
                *((label(field), *(getattr(found, field) for found in self.classes)) for field in fields),
                *((f"sojourn time, {p:.0%}", *(self.sojourn_quantile(k, p) for k in positions)) for p in _QUANTILES),
            ],
            [("inventory",), *((label(field), value) for field, value in vars(self.inventory).items())],
            [("cost per unit time", self.cost), *self._settings().items()],
        ]
