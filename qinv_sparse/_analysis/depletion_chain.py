"""The absorbing chain that runs from a delivery until the stock falls to the reorder point.

A queue longer than the stock that it may still use behaves as one of exactly that length, so each is
capped there, and the chain is finite. States are ordered by stock descending, then (n1, ..., nK, z).
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._core.typing import Floats, Integers, Sparse
from .._model.layout import Layout


class DepletionChain:
    def __init__(self, layout: Layout, levels: int) -> None:
        self._layout = layout
        self._stocks = np.arange(layout.max_level, layout.reorder_point, -1)
        usable = self._stocks[:, None] - np.maximum(layout.thresholds, layout.reorder_point)
        self._caps: Integers = np.clip(usable, 0, [levels - 1, *layout.capacities])
        self.states = float(np.prod(self._caps + 1.0, axis=1).sum()) * layout.width
        self.entries = self.states * layout.nonzeros / math.prod(layout.shape)
        self.fastest_rate = float(-layout.matrices[0].diagonal().min()) + sum(layout.service_rates)

    def start(self, flow: Floats) -> Floats:
        """The start vector, from the flow into stock S as [n1, (n2, ..., nK, z)]."""
        lumped = flow.reshape(len(flow), *self._layout.queue_shape, -1)
        for axis, cap in enumerate(self._caps[0]):
            lumped = np.add.reduceat(lumped, np.arange(cap + 1), axis=axis)
        vector = np.zeros(int(self.states))
        vector[: lumped.size] = lumped.ravel()
        return vector

    def _moves(self) -> Iterator[tuple[Integers, Integers, Floats]]:
        """Batches of (from cells, to cells, W×W rates). One last cell stands for the end."""
        layout, identity = self._layout, np.eye(self._layout.width)
        firsts = np.cumsum([0, *np.prod(self._caps + 1, axis=1)])

        def cells(step: int, queues: Any) -> Integers:
            if step == len(self._caps):
                return np.full(queues.shape[1], firsts[-1])
            return firsts[step] + np.ravel_multi_index(tuple(queues), tuple(self._caps[step] + 1), mode="clip")

        for step, (stock, caps) in enumerate(zip(self._stocks, self._caps, strict=True)):
            queues = np.indices(tuple(caps + 1)).reshape(len(caps), -1)
            here = cells(step, queues)
            yield here, here, layout.matrices[0]
            for k, one in enumerate(np.eye(len(caps), dtype=np.int64)[:, :, None]):
                yield here, cells(step, queues + one), layout.matrices[k + 1]
                if stock > layout.thresholds[k]:
                    busy = queues[k] > 0
                    yield here[busy], cells(step + 1, queues[:, busy] - one), layout.service_rates[k] * identity

    def generator(self) -> Sparse:
        """The generator, with the end as one more, absorbing, state."""
        import scipy.sparse as sp

        from .._qbd.blocks import with_outflow

        width, end = self._layout.width, int(self.states)
        index = np.int32 if self.entries < 2**30 else np.int64
        rows, columns, rates = [], [], []
        for sources, targets, matrix in self._moves():
            before, after = np.nonzero(matrix > 0)
            rows.append((sources[:, None] * width + before).ravel().astype(index))
            columns.append(np.minimum(targets[:, None] * width + after, end).ravel().astype(index))
            rates.append(np.tile(matrix[before, after], len(sources)))
        places = (np.concatenate(rows), np.concatenate(columns))
        return with_outflow(sp.csr_array((np.concatenate(rates), places), shape=(end + 1, end + 1)))
