"""How fast each part of a model forgets its state, beside the length of a cycle. Rough, and known before any sweep."""

import math

import numpy as np

from ..._core.cached import cached_property
from ..._core.typing import Floats
from ..._model.layout import Layout

_FEW_CYCLES = 3  # plain GMRES removes what is forgotten so soon in a handful of steps


def queue_slowness(arriving: float, served: float, extent: float, cycle: float) -> float:
    """The cycles that an M/M/1 queue takes to forget a disturbance that spans this many customers."""
    rate = arriving + served - 2 * math.sqrt(arriving) * math.sqrt(served) * math.cos(math.pi / (extent + 1))
    return 1 / max(cycle * rate, 1e-16)


class TimeScales:
    """A *slowness* is the number of cycles that something takes to forget."""

    def __init__(self, layout: Layout, arrival_rates: tuple[float, ...]) -> None:
        self._layout, self.arrival_rates = layout, arrival_rates
        self._peak_rate = float(layout.matrices[1].sum(axis=1).max())
        used = sum(map(min, arrival_rates, layout.service_rates))
        self.cycle = (layout.max_level - layout.reorder_point) / used + 1 / layout.lead_time_rate
        self._generator = generator = layout.phase_generator
        gap = math.inf
        if layout.width > 1:
            gap = -generator.trace() if layout.width == 2 else np.sort(-np.linalg.eigvals(generator).real)[1]
        self.arrival_slowness = 1 / max(self.cycle * float(gap), 1e-16)
        queues = zip(arrival_rates[1:], layout.service_rates[1:], layout.capacities, strict=True)
        self.phase_slowness = max([self.arrival_slowness, *(queue_slowness(*queue, self.cycle) for queue in queues)])
        """The slowness of all but the stock and class 1's queue."""

    def slowness(self, decay: float) -> float:
        """The cycles that the model takes to forget, with class 1's queue as the M/M/1 queue of that decay."""
        root = math.sqrt(decay)
        return max(self.phase_slowness, decay / max(self.cycle * self.arrival_rates[0] * (1 - root) ** 2, 1e-300))

    def forgets_in_a_few_cycles(self, decay: float) -> bool:
        return self.slowness(decay) < _FEW_CYCLES

    def next_decay(self, decay: float) -> float:
        """A ceiling for R's second eigenvalue: the queue's growth in the longest time that anything is remembered."""
        layout = self._layout
        memory = max(self.cycle * max(self.phase_slowness, 0.2), 1 / layout.lead_time_rate)
        growth = max(self._peak_rate, layout.service_rates[0]) * memory
        return min(decay, (1 + growth) / (2 + growth))

    @property
    def rush_growth(self) -> float:
        """By how many customers class 1's queue grows in a spell of the busiest phase."""
        return (self._peak_rate - self._layout.service_rates[0]) * self.cycle * self.arrival_slowness

    @property
    def likely_decay(self) -> float:
        """η's order of magnitude, for the estimates: from the load, a lead time and a spell of the busiest phase."""
        layout, rate = self._layout, self.arrival_rates[0]
        lengths = (rate / layout.lead_time_rate, self.rush_growth)
        return min(1 - 1e-6, max([rate / layout.service_rates[0], *(n / (1 + n) for n in lengths if n > 0)]))

    def decay_without_stock(self, service_rates: Floats) -> float:
        """η for class 1 alone, served at these rates by phase."""
        arriving, width = self._layout.matrices[1], self._layout.width
        companion = np.eye(2 * width, k=width)
        companion[width:, :width] = -arriving / service_rates[:, None]
        companion[width:, width:] = np.eye(width) - (self._generator - arriving) / service_rates[:, None]
        return float(np.sort(np.abs(np.linalg.eigvals(companion)))[width - 1])

    @cached_property
    def least_decay(self) -> float:
        """A floor for η: the growth of the queue during one service, or during one lead time."""
        layout, arriving = self._layout, self._layout.matrices[1]
        ending = min(layout.service_rates[0], layout.lead_time_rate) * np.eye(layout.width)
        waiting = ending - (self._generator - arriving)
        return float(np.abs(np.linalg.eigvals(np.linalg.solve(waiting, arriving))).max())
