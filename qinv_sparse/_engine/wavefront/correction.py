"""Coarse corrections: approximate inverses of I − C, for the modes that one cycle hardly changes.

For those, C is about exp(Q·cycle), with Q the stock-averaged chain. So (I − C)⁻¹·r is about r itself, plus the
flow of deliveries in the steady state of that chain when r is fed into it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._core.jit import aligned_empty, aligned_zeros, summing_kernel
from ..._core.typing import LANES, Floats, Integers
from ..._qbd.nodes import packed
from .coarse_basis import CoarseBasis, CoarseGenerator, prolong, restrict
from .node_algebra import add_by_node
from .records import Records
from .threads import node_inverses

_MOST_STATES = 256  # the coarse chain is inverted densely, once for each node


class CoarseSpace(NamedTuple):
    basis: CoarseBasis
    chain: CoarseGenerator
    flow: Floats
    """The flow of deliveries that the chain's own mass stands for."""


def affordable_size(phases: int, width: int) -> int:
    """The number of hats: so many that inverting the coarse chain costs about as much as ten sweeps."""
    return max(1, int(min(_MOST_STATES, (1e5 + 40 * phases) ** (1 / 3))) // width)


def _regular_inverse(matrix: Floats, chain: CoarseGenerator, shares: list[float]) -> Floats:
    """The inverse of a singular matrix, with the condition that the flow of deliveries in its first blocks sums to 0.

    `shares` are those blocks' parts of the mass: rounding in that sum must not swamp a small one.
    """
    flows = chain.deliveries.sum(axis=0)
    size = len(shares) * len(flows)
    matrix[:size, :size] += np.outer(np.tile(flows, len(shares)), np.outer(shares, flows))
    inverse: Any = np.linalg.inv(matrix.T)  # pivots within a row, as the rows differ widely in scale
    return inverse.T


class LevelCorrection:
    """The correction for I − C/root, with C the sweep of one level in a tail of this decay."""

    def __init__(self, space: CoarseSpace, decay: float, root: float) -> None:
        self._space, (down, idle, up, deliveries) = space, space.chain
        matrix = math.log(root) * deliveries + (1 - decay) * down - idle - up / decay
        self._inverse = _regular_inverse(matrix, space.chain, [1.0])
        self._phases = np.arange(len(up) // space.basis.total)
        self._coarse = np.empty((space.basis.total, len(self._phases)))

    def __call__(self, residual: Floats, result: Floats) -> None:
        restrict(self._space.basis, residual, self._coarse)
        solved = (self._coarse.ravel() @ self._inverse).reshape(self._coarse.shape)
        prolong(self._space.basis, solved, self._space.flow, self._phases, residual, result)


class _CoarseFactors(NamedTuple):
    inverses: Floats
    """The coarse chain's, by node."""
    boundary: Floats
    """From the residual's busy, idle and second to the solution's, and to its flows up and down between them."""
    node_table: Floats
    head_places: Integers
    lane_places: Integers
    rounds: int
    """A second round removes the rounding that a node very near z = 1 amplifies."""


@summing_kernel
def _solve_coarse(factors: _CoarseFactors, coarse: Floats, work: Floats, heads: Floats) -> None:
    """Solve the coarse chain in place.

    The nodes meet only through the heads: solve them without, then the heads, then add their effect.
    """
    inverses, boundary, table, head_places, lane_places, rounds = factors
    chunks, size = lane_places.shape
    inflow, values = work[0], work[1]
    given, solved = heads[: 3 * size], heads[3 * size :]
    for entry in range(3 * size):
        given[entry] = coarse[head_places[entry]]
        coarse[head_places[entry]] = 0.0
    for chunk in range(chunks):
        for entry in range(size):
            for lane in range(LANES):
                inflow[chunk, entry, lane] = coarse[lane_places[chunk, entry] + lane]
                values[chunk, entry, lane] = 0.0
    add_by_node(inflow, inverses, values)
    for _ in range(rounds):
        for entry in range(size):
            missing = -coarse[head_places[2 * size + entry]]
            for chunk in range(chunks):
                for lane in range(LANES):
                    missing += table[2, chunk * LANES + lane] * values[chunk, entry, lane]
            given[2 * size + entry] = missing
        for column in range(5 * size):
            solved[column] = 0.0
        for row in range(3 * size):
            weight, entries, given[row] = given[row], boundary[row], 0.0
            for column in range(5 * size):
                solved[column] += weight * entries[column]
        for entry in range(3 * size):
            coarse[head_places[entry]] += solved[entry]
        for chunk in range(chunks):
            for entry in range(size):
                rising, falling = solved[3 * size + entry], solved[4 * size + entry]
                for lane in range(LANES):
                    at = chunk * LANES + lane
                    inflow[chunk, entry, lane] = rising * table[0, at] - falling * table[1, at]
        add_by_node(inflow, inverses, values)
    for chunk in range(chunks):
        for entry in range(size):
            for lane in range(LANES):
                coarse[lane_places[chunk, entry] + lane] = values[chunk, entry, lane]


class QueueCorrection:
    """The correction for the whole queue. The coarse chain obeys the equations of `sweep`, with no stock."""

    def __init__(self, space: CoarseSpace, records: Records, load: float) -> None:
        self._space, self._phase_of, nodes = space, records.phase_of, records.nodes
        down, idle, up, _ = space.chain
        size = len(up)
        chunks = nodes.lanes // LANES
        (inverses,) = node_inverses(nodes, (idle - down)[None], up, down, np.zeros((1, size)))
        weights = packed(nodes.first * np.array([nodes.scale, nodes.scale / nodes.z.conj()])).reshape(2, chunks, LANES)
        risen, fallen = (inverses.reshape(chunks, -1, LANES) @ weights.transpose(1, 2, 0)).sum(axis=0).T
        busy, waiting, second = (slice(k * size, (k + 1) * size) for k in range(3))
        system = np.zeros((3 * size, 3 * size))
        system[busy, busy] = down - idle - up
        system[busy, waiting] = -down
        system[busy, second] = -up @ risen.reshape(size, size)
        system[waiting, busy], system[waiting, waiting] = -up, -idle
        system[second, busy], system[second, waiting] = -down, down
        system[second, second] = np.eye(size) + down @ fallen.reshape(size, size)
        inverse = _regular_inverse(system, space.chain, [load, 1 - load])
        places = (np.arange(space.basis.total)[:, None, None] * records.size + records.places).reshape(size, -1).T
        self._factors = _CoarseFactors(
            inverses,
            np.ascontiguousarray(np.hstack([inverse, inverse[:, busy] @ up, inverse[:, second] @ down])),
            packed(np.array([nodes.scale, nodes.scale / nodes.z, nodes.first])),
            places[:3].ravel(),
            places[3::LANES].copy(),
            2 if nodes.decay > 1 - 1e-4 else 1,
        )
        self._coarse = aligned_zeros(space.basis.total, records.size)
        self._work = aligned_empty(2, chunks, size, LANES), np.empty(8 * size)

    def __call__(self, residual: Floats, result: Floats) -> None:
        restrict(self._space.basis, residual, self._coarse)
        _solve_coarse(self._factors, self._coarse.ravel(), *self._work)
        prolong(self._space.basis, self._coarse, self._space.flow, self._phase_of, residual, result)
