"""The model's steady-state measures, from the few marginal sums that they all need."""

import math
from typing import NamedTuple

import numpy as np

from .._core.typing import Floats
from .._qbd.distribution import Distribution, Geometric, LevelLaw
from .by_class import ByClass
from .layout import Layout
from .model import Model
from .reported import ClassMeasures, InventoryMeasures


class Tallies(NamedTuple):
    queues: Floats
    """The law of (n2, ..., nK, z)."""
    stock: Floats
    serving: Floats
    """P(class k is being served), by class."""
    stalled: Floats
    """P(class k is present, but the stock does not allow its service), by class."""


class Tallied(Distribution):
    """A distribution that brings its own tallies and residual, as its levels are too large to form."""

    tallies: Tallies
    residual: float


def _tally(distribution: Distribution, layout: Layout) -> Tallies:
    if isinstance(distribution, Tallied):
        return distribution.tallies
    assert isinstance(distribution, Geometric)
    joint = distribution.phase_marginal.reshape(layout.shape)
    by_stock = joint.sum(axis=-1)
    stock = by_stock.reshape(-1, layout.max_level + 1).sum(axis=0)
    present = [distribution.above_level_0().reshape(-1, *layout.shape[-2:]).sum(axis=(0, 2))]
    present += [np.moveaxis(by_stock, k, 0)[1:].reshape(-1, len(stock)).sum(axis=0) for k in range(by_stock.ndim - 1)]
    allowed = np.arange(len(stock)) > np.array(layout.thresholds)[:, None]
    masses = np.array(present)
    return Tallies(joint.sum(axis=-2), stock, (masses * allowed).sum(axis=1), (masses * ~allowed).sum(axis=1))


def _ratio(above: float, below: float) -> float:
    return above / below if below > 0 else math.nan


def _class_measures(name: str, rate: float, lost: float, served: float, queue: tuple[float, ...]) -> ClassMeasures:
    in_system, in_queue, empty, full, stalled = queue
    return ClassMeasures(
        name=name,
        arrival_rate=rate,
        throughput=served,
        loss_rate=lost,
        loss_probability=_ratio(lost, rate),
        mean_in_system=in_system,
        mean_in_queue=in_queue,
        mean_sojourn_time=_ratio(in_system, served),
        mean_delay=_ratio(in_queue + stalled, served),
        mean_waiting_time=_ratio(in_queue, served),
        mean_stock_wait=_ratio(stalled, served),
        empty_probability=empty,
        full_probability=full,
    )


def cost_of(model: Model, classes: tuple[ClassMeasures, ...], inventory: InventoryMeasures) -> float:
    return (
        model.inventory.holding_cost * inventory.mean_level
        + model.inventory.order_cost * inventory.replenishment_rate
        + sum(
            given.waiting_cost * found.mean_in_system + given.loss_cost * found.loss_rate
            for given, found in zip(model.classes, classes, strict=True)
        )
    )


class Measures:
    def __init__(self, model: Model, layout: Layout, distribution: Distribution) -> None:
        self._model, self._layout = model, layout
        self._tallies = tallies = _tally(distribution, layout)
        self.stock = tallies.stock
        self.queue_pmfs: list[Floats] = []
        """Of classes 2 to K."""
        names, rates = model.class_names, model.arrivals.rates
        stalled = tallies.stalled.tolist()
        classes = [
            _class_measures(names[0], rates[0], 0.0, rates[0], (*self._first_queue(distribution.law), stalled[0]))
        ]
        rest = tallies.queues
        for k, size in enumerate(layout.queue_shape, 1):
            rest = rest.reshape(size, -1)
            by_phase = np.ones(rest.shape[1] // layout.width) @ rest.reshape(size, -1, layout.width)
            rest = rest.sum(axis=0)
            pmf, offered = by_phase.sum(axis=1), by_phase @ layout.matrices[k + 1].sum(axis=1)
            lost, served = float(offered[-1]), float(offered[:-1].sum())
            scale = rates[k] / (lost + served) if lost + served else 0.0
            lengths = np.arange(float(size))
            queue = (float(pmf @ lengths), float(pmf[1:] @ lengths[:-1]), float(pmf[0]), float(pmf[-1]))
            classes.append(_class_measures(names[k], rates[k], lost * scale, served * scale, (*queue, stalled[k])))
            self.queue_pmfs.append(pmf)
        self._arrival_phase = rest
        self.classes = ByClass(classes)
        levels, low = np.arange(float(len(self.stock))), self.stock[: layout.reorder_point + 1]
        ordering = float(low.sum())
        self.inventory = InventoryMeasures(
            mean_level=float(self.stock @ levels),
            stockout_probability=float(self.stock[0]),
            replenishment_rate=layout.lead_time_rate * ordering,
            mean_order_size=_ratio(float(low @ (layout.max_level - levels[: len(low)])), ordering),
            mean_cycle_time=_ratio(1, layout.lead_time_rate * ordering),
        )
        self.cost = cost_of(model, self.classes, self.inventory)

    @staticmethod
    def _first_queue(law: LevelLaw) -> tuple[float, ...]:
        # The queue is summed directly: mean − P(busy) would cancel in light traffic.
        return law.moment(1), law.moment(1, less=1), law.mass(0), 0.0

    def comparable(self) -> Floats:
        """Every measure, with rates and times in units of the total arrival rate."""
        pace, stock = sum(self._model.arrivals.rates), self.inventory
        values = [self.cost, stock.mean_level, stock.mean_order_size]
        values += [stock.replenishment_rate / pace, stock.mean_cycle_time * pace]
        for c in self.classes:
            values += [c.mean_in_system, c.mean_in_queue, c.throughput / pace, c.loss_rate / pace]
            if c.arrival_rate:
                times = (c.mean_sojourn_time, c.mean_delay, c.mean_waiting_time, c.mean_stock_wait)
                values += [c.loss_probability, *(time * pace for time in times)]
        return np.concatenate([values, self.stock, *self.queue_pmfs])

    def identity_defect(self) -> float:
        """The worst relative miss among the flow identities that every steady state satisfies."""
        layout, pace = self._layout, sum(self._model.arrivals.rates)
        pairs = [
            (found.throughput / pace, rate * serving / pace)
            for found, rate, serving in zip(self.classes, layout.service_rates, self._tallies.serving, strict=True)
        ]
        delivered = self.inventory.replenishment_rate * self.inventory.mean_order_size
        pairs.append((sum(found.throughput for found in self.classes) / pace, delivered / pace))
        pairs += zip(self._model.arrivals.phase_distribution, self._arrival_phase, strict=True)
        return distance(*np.array(pairs).T)


def distance(first: Floats, second: Floats) -> float:
    """The worst difference as the accuracy contract counts it: relative, but to no less than 1e-3."""
    worst = float((np.abs(first - second) / np.maximum(np.abs(second), 1e-3)).max())
    return math.inf if math.isnan(worst) else worst
