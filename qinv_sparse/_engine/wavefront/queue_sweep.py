"""The sweep of a whole model, with class 1's queue held at one set of nodes, and its residual made fit to minimise.

Summed over the queues and the stock, the equations of a slow arrival phase, or of a node near z = 1, nearly vanish,
and their rounding would be amplified as much. But those sums keep only the phase's and class 1's moves, so they can
be had without cancellation. Parts of the residual that are small but matter are then given *emphasis*.
"""

import numpy as np

from ..._core.typing import Complexes, Floats
from ..._qbd.nodes import Nodes, packed, unpacked
from .far_level import ModelDrift
from .kernel import BUSY, IDLE, SECOND
from .records import Records
from .threads import Wavefront, whole_queue

_VERY_HEAVY = 3e-7
"""A value of (1 − η)·(1 − ρ), by which rounding is divided."""
_DEEP = 0.99  # η beyond which rounding, growing as 1 / (1 − η)², would near the default tolerance
_SLOW = 100  # cycles that an arrival phase lasts, likewise
_RARE = 0.02  # a class present for less of the time needs its residual scaled up, as its means are ratios


def _rare_emphasis(drift: ModelDrift, records: Records) -> Floats | None:
    """A factor for each entry, if some class is rare: its times are ratios of small masses."""
    layout, rates = drift.tables.layout, drift.scales.arrival_rates
    present = [max(drift.load, records.nodes.decay)]
    rest = drift.flow
    for k, size in enumerate(layout.queue_shape, 1):
        rest = rest.reshape(size, -1)
        present.append(max(float(rest[1:].sum()), rates[k] / layout.service_rates[k]) if rates[k] else 1.0)
        rest = rest.sum(axis=0)
    if min(present) > _RARE / 10:
        return None
    first, *others = (_RARE / np.clip(present, 1e-100, _RARE)).tolist()
    factors = np.full(records.size, first)
    factors[records.places[:, IDLE]] = 1
    for size, lift in zip(reversed(layout.queue_shape), reversed(others), strict=True):
        factors = np.minimum(np.outer(np.where(np.arange(size), lift, 1.0), factors).ravel(), 1e100)
    return factors


class QueueSweep:
    def __init__(self, drift: ModelDrift, nodes: Nodes, threads: int) -> None:
        self._tables = drift.tables
        self._flow = drift.flow.reshape(-1, drift.tables.width)
        self.records = Records(drift.tables.width, nodes)
        self.wavefront = Wavefront(drift.tables, whole_queue(drift.tables, nodes), threads=threads)
        margin = (1 - nodes.decay) * (1 - drift.load)
        self._conserves = nodes.decay > _DEEP or drift.scales.arrival_slowness > _SLOW
        self.node_emphasis: Floats | None = None
        if margin < _VERY_HEAVY:
            self.node_emphasis = np.maximum(1, 1 / (np.abs(nodes.rise) * (1 + drift.arrivals_per_cycle)))
        self.rare_emphasis = _rare_emphasis(drift, self.records)

    def run(self, source: Floats, change: Floats, tallying: bool = False) -> None:
        """change = C(source) − source, with emphasis."""
        conserving = self.node_emphasis is not None or (tallying and self._conserves)
        self.wavefront.run(source, change, tallying or conserving, 1.0)
        if conserving:
            self._spread(self._exact_sums() - self._sums(change), change, change)
        if self.rare_emphasis is not None:
            change *= self.rare_emphasis

    def without_emphasis(self, change: Floats, spare: Floats) -> Floats:
        """`change` itself, or the plain one in `spare`."""
        if self.rare_emphasis is not None:
            change = np.divide(change, self.rare_emphasis, out=spare)
        if self.node_emphasis is not None:
            totals = unpacked(self._sums(change)[:, 3:].sum(axis=0))
            self._spread(self._shared(totals * (1 / self.node_emphasis - 1)), change, spare)
            change = spare
        return change

    def _sums(self, vector: Floats) -> Floats:
        """A vector's sums over the cells, as [z, part]."""
        return vector.reshape(-1, self.records.size).sum(axis=0)[self.records.places]

    def _shared(self, totals: Complexes) -> Floats:
        """Totals by node, shared among the arrival phases."""
        return np.outer(self._flow.sum(axis=0), np.concatenate([np.zeros(3), packed(totals)]))

    def _exact_sums(self) -> Floats:
        tables, nodes = self._tables, self.records.nodes
        out, stocked = self.wavefront.sums[:, self.records.places]
        up = tables.marks[0].T @ (out + stocked)
        down = tables.service_rates[0] * stocked
        sums = tables.layout.phase_generator.T @ (out + stocked)
        waking = up[:, IDLE] - down[:, BUSY] + down[:, SECOND]
        sums[:, BUSY] += waking
        sums[:, IDLE] -= waking
        moving = unpacked(up[:, 3:]) - (unpacked(down[:, 3:]) - nodes.scale * down[:, SECOND, None]) / nodes.z
        # The net flow from level 1 to 2 is formed once, so that its rounding is the same at every node.
        crossing = up[:, BUSY] - down[:, SECOND]
        moving *= nodes.rise
        sums[:, 3:] += packed(moving + np.outer(crossing, nodes.scale))
        # The phase's moves sum to nothing, which rounding would spoil where they are fast.
        totals = moving.sum(axis=0) + crossing.sum() * nodes.scale
        totals *= 1 if self.node_emphasis is None else self.node_emphasis
        return sums + self._shared(totals - unpacked(sums[:, 3:].sum(axis=0)))

    def _spread(self, sums: Floats, vector: Floats, result: Floats) -> None:
        """Add to the sums, in the shape of the flow under a long queue."""
        sums[:, SECOND] = 0  # it follows from the nodes
        shapes = self._flow / (self._flow.sum(axis=0) + 1e-300)
        np.add(vector, (shapes @ self.records.by_phase(sums).T).ravel(), out=result)
