"""The list of the model's transitions, and the CSR blocks that it gives."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.jit import kernel
from .._core.machine import require_memory
from .._core.typing import Floats, Integers, Sparse
from .._qbd.generator import Generator, Level
from .._qbd.process import QBD, qbd_of
from .layout import Layout

_ROWS_PER_CALL = 1 << 20  # keeps Ctrl-C responsive


@kernel
def _list_moves(
    rules: Any, step: int, busy: bool, queues: Integers, phase: int, targets: Integers, rates: Floats
) -> int:
    """List the moves from `phase` that change n1 by `step`, the diagonal included; return their number.

    `busy` says whether n1 > 0. A target may be listed more than once.
    """
    matrices, service_rates, thresholds, capacities, strides, top, reorder_point, lead_time_rate = rules
    width = matrices.shape[1]
    z, stock = phase % width, phase // width % (top + 1)
    count, outflow = 0, 0.0
    for k in range(service_rates.size):
        if stock > thresholds[k] and (queues[k] > 0 if k else busy):  # service
            outflow += service_rates[k]
            if step == (0 if k else -1):
                targets[count], rates[count] = phase - strides[k] - width, service_rates[k]
                count += 1
    for mark in range(matrices.shape[0]):  # an arrival, lost or not, or a bare phase move
        admitted = mark == 1 or (mark > 1 and queues[mark - 1] < capacities[mark - 1])
        for following in range(width):
            rate = matrices[mark, z, following]
            if rate > 0 and (admitted or following != z):
                outflow += rate
                if step == (1 if mark == 1 else 0):
                    targets[count] = phase + following - z + (strides[mark - 1] if admitted else 0)
                    rates[count] = rate
                    count += 1
    if step == 0:
        if stock <= reorder_point:  # delivery
            outflow += lead_time_rate
            targets[count], rates[count] = phase + (top - stock) * width, lead_time_rate
            count += 1
        targets[count], rates[count] = phase, -outflow
        count += 1
    return count


@kernel
def _visit_rows(
    rules: Any, step: int, busy: bool, first: int, last: int, starts: Integers, columns: Any, values: Floats
) -> None:
    """Count each row's entries into starts[row + 1] or, once `values` has room, fill them in order."""
    matrices, capacities, strides = rules[0], rules[3], rules[4]
    room = matrices.shape[0] * (matrices.shape[1] + 1) + 2
    targets, rates = np.empty(room, np.int64), np.empty(room)
    queues = np.zeros(strides.size, np.int64)
    for phase in range(first, last):
        if phase == first or phase % max(strides[-1], 1) == 0:
            for k in range(1, strides.size):
                queues[k] = phase // strides[k] % (capacities[k] + 1)
        count = _list_moves(rules, step, busy, queues, phase, targets, rates)
        for move in range(1, count):  # insertion sort: the rows are short
            target, rate, slot = targets[move], rates[move], move
            while slot and targets[slot - 1] > target:
                targets[slot], rates[slot] = targets[slot - 1], rates[slot - 1]
                slot -= 1
            targets[slot], rates[slot] = target, rate
        distinct = 0
        for move in range(count):
            if move == 0 or targets[move] != targets[move - 1]:
                distinct += 1
            if values.size:
                columns[starts[phase] + distinct - 1] = targets[move]
                values[starts[phase] + distinct - 1] += rates[move]
        if not values.size:
            starts[phase + 1] = distinct


def index_type(largest: int) -> Any:
    return np.int32 if largest < 2**31 else np.int64


def _block(rules: Any, phases: int, step: int, busy: bool) -> Sparse:
    starts = np.zeros(phases + 1, np.int64)

    def visit(columns: Any, values: Floats) -> None:
        for first in range(0, phases, _ROWS_PER_CALL):
            _visit_rows(rules, step, busy, first, min(phases, first + _ROWS_PER_CALL), starts, columns, values)

    visit(np.empty(0, np.int32), np.empty(0))
    np.cumsum(starts, out=starts)
    index = index_type(max(phases, starts[-1]))
    columns, values = np.empty(starts[-1], index), np.zeros(starts[-1])
    visit(columns, values)
    return sp.csr_array((values, columns, starts.astype(index, copy=False)), shape=(phases, phases))


def build_qbd(layout: Layout, budget: int) -> QBD:
    require_memory(
        "Building the generator's blocks", layout.block_bytes, budget, "The cycle backend solves without them."
    )
    shape = layout.shape
    rules = (
        np.array(layout.matrices),
        np.array(layout.service_rates),
        np.array(layout.thresholds, np.int64),
        np.array((0, *layout.capacities), np.int64),
        np.array([0, *(math.prod(shape[k + 1 :]) for k in range(len(layout.capacities)))], np.int64),
        layout.max_level,
        layout.reorder_point,
        layout.lead_time_rate,
    )
    phases = math.prod(shape)
    down, local, up = (_block(rules, phases, step, True) for step in (-1, 0, 1))
    return qbd_of(
        Generator(Level(down=down, local=local, up=up), [Level(local=_block(rules, phases, 0, False), up=up)])
    )
