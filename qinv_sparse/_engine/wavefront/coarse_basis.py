"""The coarse space: the stock is averaged out, and the bounded queues keep only their broad shape.

A coarse state is an arrival phase and a *hat*, which is a product of one piecewise linear function of each queue's
length. The hats sum to 1. A coarse vector stands for a known positive vector, multiplied by a combination of hats.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.jit import kernel, summing_kernel
from ..._core.typing import Floats, Integers
from ..._model.layout import Layout
from .kernel import QueueRules
from .tables import Tables

_OUTLYING = 1e-3  # the mass at each end of a queue that gets no basis functions of its own
_SMOOTHED = 0.8  # cycles: what a queue forgets sooner than that, the sweeps themselves remove
_FLOOR = 1e-12  # of the mass, spread evenly, so that no basis function has a weight of 0


class CoarseBasis(NamedTuple):
    """Piecewise linear *hats* over the bounded queues: for each cell, those that cover it and their heights there."""

    corners: Integers
    heights: Floats
    total: int


class CoarseGenerator(NamedTuple):
    """Blocks of flow between coarse states, which are ordered as (hat, z). `idle` is level 0's local block."""

    down: Floats
    idle: Floats
    up: Floats
    deliveries: Floats


def _spans(layout: Layout, mass: Floats) -> list[tuple[int, int]]:
    """Between which lengths each bounded queue nearly always lies."""
    spans, rest = [], mass
    for size in layout.queue_shape:
        rest = rest.reshape(size, -1)
        cumulative = rest.sum(axis=1).cumsum()
        low, high = np.searchsorted(cumulative, cumulative[-1] * np.array([_OUTLYING, 1 - _OUTLYING]))
        low = min(int(low), size - 2)
        spans.append((low, max(int(high), low + 1)))
        rest = rest.sum(axis=0)
    return spans


def place_basis(
    layout: Layout, mass: Floats, slowness: Callable[[int, float], float], most: int
) -> tuple[CoarseBasis, float]:
    """Enough hats, up to `most`, that a cycle smooths out what lies between them; and the slowness that they leave.

    `slowness(k, extent)` is that of a disturbance in the k-th bounded queue.
    """
    spans = _spans(layout, mass)
    counts = [1] * len(spans)

    def left(k: int) -> float:
        extent = (spans[k][1] - spans[k][0]) / max(counts[k] - 1, 0.7)
        return slowness(k, extent) if extent > 1 else 0.0

    while wanting := [
        k for k, count in enumerate(counts) if left(k) > _SMOOTHED and math.prod(counts) // count * (count + 1) <= most
    ]:
        counts[max(wanting, key=left)] += 1
    corners = np.zeros((1, 1), np.int64)
    heights = np.ones((1, 1))
    for size, count, (low, high) in zip(layout.queue_shape, counts, spans, strict=True):
        if count == 1:
            corners, heights = corners.repeat(size, axis=0), heights.repeat(size, axis=0)
            continue
        place = np.clip((np.arange(size) - low) * ((count - 1) / (high - low)), 0, count - 1)[:, None, None]
        near = np.minimum(place.astype(np.int64), count - 2) + np.arange(2)
        shape = (len(corners) * size, -1)
        corners = (corners[:, None, :, None] * count + near).reshape(shape)
        heights = (heights[:, None, :, None] * (1 - np.abs(place - near))).reshape(shape)
    return CoarseBasis(corners, heights, math.prod(counts)), max(map(left, range(len(spans))), default=0.0)


@summing_kernel
def restrict(basis: CoarseBasis, vector: Floats, coarse: Floats) -> None:
    """coarse[hat] = the records of `vector`, summed under the hat."""
    record = coarse.shape[1]
    coarse[:] = 0.0
    for cell in range(len(basis.corners)):
        fine = vector[cell * record : (cell + 1) * record]
        for corner in range(basis.corners.shape[1]):
            height = basis.heights[cell, corner]
            target = coarse[basis.corners[cell, corner]]
            for at in range(record):
                target[at] += height * fine[at]


@summing_kernel
def prolong(
    basis: CoarseBasis, coarse: Floats, flow: Floats, phase_of: Integers, vector: Floats, result: Floats
) -> None:
    """result = vector + the vector that `coarse` stands for, given the positive `flow` by (cell, z)."""
    record = coarse.shape[1]
    cells = len(basis.corners)
    width = flow.size // cells
    blend = np.empty(record)
    for cell in range(cells):
        blend[:] = 0.0
        for corner in range(basis.corners.shape[1]):
            height = basis.heights[cell, corner]
            part = coarse[basis.corners[cell, corner]]
            for at in range(record):
                blend[at] += height * part[at]
        for at in range(record):
            weight = flow[np.uint64(cell * width + phase_of[at])]
            result[np.uint64(cell * record + at)] = vector[np.uint64(cell * record + at)] + weight * blend[at]


@kernel
def _weigh_moves(basis: CoarseBasis, rules: QueueRules, weights: Floats, overlaps: Floats) -> None:
    """overlaps[move, from hat, to hat, z] = Σ weight·(the one hat before the move)·(the other after it).

    The moves are each bounded class's arrival and service; `weights` ends with those of three that change no cell.
    """
    corners, heights, length, width = basis.corners, basis.heights, rules.row_length, overlaps.shape[3]
    inner = rules.strides.size
    for cell in range(len(corners)):
        row, place = divmod(cell, length)
        for move in range(len(overlaps)):
            k = move // 2 + 1
            serving = move % 2
            following = cell
            if k <= inner:
                possible = (
                    rules.rows[row, 2 - serving] >> k & 1 if k < inner else place != (0 if serving else length - 1)
                )
                if possible:
                    following += (1 - 2 * serving) * (rules.strides[k] if k < inner else 1)
            for landing, sign in ((following, 1.0), (cell, -1.0)):
                if sign > 0 or (serving and k <= inner):  # a service's outflow is in no other move's rates
                    for before in range(corners.shape[1]):
                        for after in range(corners.shape[1]):
                            both = sign * heights[cell, before] * heights[landing, after]
                            target = overlaps[move, corners[cell, before], corners[landing, after]]
                            for z in range(width):
                                target[z] += both * weights[move, cell * width + z]


def floored(vector: Floats, width: int) -> Floats:
    """The vector with a little in every cell, so that no hat is left without weight."""
    by_phase = vector.reshape(-1, width)
    return (by_phase + (_FLOOR / len(by_phase) * by_phase.sum(axis=0) + 1e-200 * by_phase.max())).ravel()


def coarse_chain(tables: Tables, basis: CoarseBasis, by_regime: Floats, flow: Floats) -> CoarseGenerator:
    """The stock-averaged chain, from a one-level sweep of `flow` and the mass that it tallied."""
    width = tables.width
    classes = len(tables.service_rates)
    mass = floored(by_regime.sum(axis=0), width)
    serving = tables.serving @ (by_regime + (mass - by_regime.sum(axis=0)) / len(by_regime))
    weights = np.empty((2 * classes + 1, mass.size))
    weights[0:-3:2] = mass
    weights[1:-3:2] = serving[1:]
    weights[-3] = mass
    weights[-2] = serving[0]
    weights[-1] = flow
    overlaps = np.zeros((len(weights), basis.total, basis.total, width))
    _weigh_moves(basis, tables.rules, weights, overlaps)
    # Each block is a sum of overlaps times moves of the phase.
    rates = np.zeros((4, len(weights), width, width))
    rates[0, -2] = rates[1, 1:-3:2] = rates[3, -1] = np.eye(width)
    rates[1, 0:-3:2] = tables.marks[1:]
    rates[1, -3] = tables.layout.matrices[0]
    rates[2, -3] = tables.marks[0]
    blocks = overlaps.reshape(len(weights), -1, width).T @ rates.transpose(0, 2, 1, 3)
    blocks = blocks.reshape(4, width, basis.total, basis.total, width).transpose(0, 2, 1, 3, 4)
    return CoarseGenerator(*blocks.reshape(4, basis.total * width, -1))
