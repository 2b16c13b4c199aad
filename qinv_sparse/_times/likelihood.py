"""The exact likelihood of a log under an MMAP."""

import math
from typing import Any

import numpy as np

from .._core.arguments import numbers
from .._core.errors import ModelError
from .._core.jit import kernel
from .._core.typing import Floats, Integers

_TERMS = 32  # of a Taylor series whose argument is at most 1: even its smallest entries then have every digit


@kernel
def _advance(vector: Floats, rows: Floats, scales: Floats, result: Floats) -> float:
    """result·exp(the value returned) = vector·diag(exp(scales))·rows. Each row has its own scale."""
    largest = -math.inf
    for row in range(vector.size):
        if vector[row] > 0:
            largest = max(largest, scales[row])
    result[:] = 0.0
    for row in range(vector.size):
        if vector[row] > 0:
            weight = vector[row] * math.exp(scales[row] - largest)
            for column in range(vector.size):
                result[column] += weight * rows[row, column]
    total = result.sum()
    for column in range(vector.size):
        result[column] /= total
    return largest + math.log(total)


@kernel
def _sum_logs(
    start: Floats, step: Floats, powers: Floats, scales: Floats, marks: Floats, ticks: Floats, classes: Integers
) -> float:
    """The gaps come in `ticks`, over one of which the phase moves by exp(step − I)."""
    width, total = start.size, 0.0
    vector = start.copy()
    spare = start.copy()
    term = start.copy()
    unscaled = np.zeros(width)
    for at in range(ticks.size):
        if classes[at] < 0:
            vector[:] = start
            continue
        whole = np.floor(ticks[at])
        rest = ticks[at] - whole
        bit = 0
        term[:] = vector
        for order in range(1, _TERMS):
            spare[:] = 0.0
            for row in range(width):
                for column in range(width):
                    spare[column] += term[row] * step[row, column]
            for column in range(width):
                term[column] = spare[column] * rest / order
                vector[column] += term[column]
            if order >= width and term.sum() < 1e-18:
                break
        total -= rest
        while whole:
            if whole % 2:
                total += _advance(vector, powers[bit], scales[bit], spare)
                vector[:] = spare
            whole, bit = whole // 2, bit + 1
        total += _advance(vector, marks[classes[at]], unscaled, spare)
        vector[:] = spare
        if not total > -math.inf:
            return -math.inf
    return total


def after_an_arrival(matrices: Floats, phases: Floats) -> Floats:
    flow = phases @ matrices[1:].sum(axis=0)
    return flow / flow.sum()


def log_likelihood(matrices: Floats, phases: Floats, gaps: Floats, classes: Integers) -> float:
    """Each gap ends in an arrival of its class. At a class of −1 the gap is left out, and the log begins anew."""
    width = len(phases)
    rate_scale = float(-matrices[0].diagonal().min())
    step = np.eye(width) + matrices[0] / rate_scale
    longest = rate_scale * float(gaps.max(initial=0))
    if not longest < 1e300:
        return -math.inf
    powers = np.zeros((int(longest).bit_length() + 1, width, width))
    scales = np.zeros((int(longest).bit_length() + 1, width))
    term = np.eye(width) / math.e
    for order in range(1, _TERMS):
        powers[0] = powers[0] + term
        term = term @ step / order
    for bit in range(1, len(powers)):
        for row in range(width):
            gain = _advance(powers[bit - 1, row], powers[bit - 1], scales[bit - 1], powers[bit, row])
            scales[bit, row] = scales[bit - 1, row] + gain
    marks = np.array(matrices[1:])
    return float(_sum_logs(after_an_arrival(matrices, phases), step, powers, scales, marks, rate_scale * gaps, classes))


def class_positions(classes: Any, arrivals: int, count: int) -> Integers:
    if classes is None and count > 1:
        raise ModelError(f"The process has {count} classes; give each arrival's position among them as classes.")
    positions = np.zeros(arrivals) if classes is None else numbers("classes", classes)
    if positions.shape != (arrivals,):
        raise ModelError(f"classes has {positions.size:,} entries and times has {arrivals:,}; give one for each.")
    wrong = ~np.isin(positions, np.arange(count))
    if wrong.any():
        raise ModelError(
            f"classes[{wrong.argmax()}] is {positions[wrong.argmax()]:g}; classes count from 0 to {count - 1}."
        )
    return positions.astype(np.int64)
