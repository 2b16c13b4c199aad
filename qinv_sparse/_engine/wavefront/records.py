"""Vectors in the sweep kernel's layout, read and written in plain terms."""

import numpy as np

from ..._core.jit import aligned_zeros
from ..._core.typing import LANES, Complexes, Floats
from ..._qbd.nodes import Nodes, packed, unpacked
from .kernel import BUSY, IDLE, SECOND, head_size


def record_size(width: int, lanes: int) -> int:
    return head_size(width) + width * lanes


class Records:
    """A vector is one record for each cell. Its *entries* are indexed [cell, z, part]: three heads, then the lanes."""

    def __init__(self, width: int, nodes: Nodes) -> None:
        self.width = width
        self.nodes = nodes
        self.size = record_size(width, nodes.lanes)
        phases = np.arange(width)[:, None]
        lanes = np.arange(nodes.lanes)
        in_lanes = head_size(width) + (lanes // LANES * width + phases) * LANES + lanes % LANES
        self.places = np.hstack([np.array([BUSY, IDLE, SECOND]) * width + phases, in_lanes])
        self.phase_of = np.zeros(self.size, np.int64)
        self.phase_of[self.places] = phases

    def by_phase(self, weights: Floats) -> Floats:
        """The matrix that takes a record to a weighted sum of each phase's entries."""
        matrix = np.zeros((self.size, self.width))
        matrix[self.places, np.arange(self.width)[:, None]] = weights
        return matrix

    def values(self, record: Floats) -> Complexes:
        """One record's values, as [z, node]."""
        return unpacked(record[self.places[:, 3:]])

    def geometric(self, flow: Floats, busy: float) -> Floats:
        """The vector in which each (n, z) has its share of `flow`, and a queue with P(n1 ≥ n) = busy·ηⁿ⁻¹."""
        second = busy * self.nodes.decay
        entries = np.concatenate([[busy, 1 - busy, second], packed(second * self.nodes.geometric())])
        vector = aligned_zeros(flow.size // self.width, self.size)
        np.matmul(flow.reshape(-1, self.width), self.by_phase(entries).T, out=vector)
        return vector.ravel()

    def converted(self, vector: Floats, other: "Records") -> Floats:
        """The same vector, on the other's nodes."""
        records = vector.reshape(-1, self.size)
        matrix = self.nodes.interpolation(other.nodes)
        result = aligned_zeros(len(records), other.size)
        result[:, : head_size(self.width)] = records[:, : head_size(self.width)]
        for old, new in zip(self.places[:, 3:], other.places[:, 3:], strict=True):
            result[:, new] = records[:, old] @ matrix
        return result.ravel()

    def survival_weights(self, level: int) -> Floats:
        """The entries' weights that give P(n1 ≥ level)."""
        lanes = self.nodes.term_weights(level) if level > 1 else np.zeros(self.nodes.lanes)
        return np.concatenate([[level <= 1, level == 0, 0], lanes])
