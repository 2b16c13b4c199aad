"""The log-likelihood and its derivatives, for gaps that lie on a grid with the same steps in each doubling of time.

exp(D0·t) is then a series at the short times, and at each other time the square of that at half of it. The
derivatives run back through the same products.
"""

import math

import numpy as np

from .._core.jit import kernel, summing_kernel
from .._core.typing import Floats, Integers

_TERMS = 14  # of the Taylor series of exp(D0·t), which gives every digit where t is `_SHORT`
_SHORT = 0.5  # a time, times the norm of D0
_SMALL = 1e-100  # a vector is rescaled before its products could underflow


@summing_kernel
def _add_product(result: Floats, left: Floats, right: Floats, scale: float) -> None:
    width = len(result)
    for row in range(width):
        for column in range(width):
            total = 0.0
            for inner in range(width):
                total += left[row, inner] * right[inner, column]
            result[row, column] += scale * total


@kernel
def _transposed(matrix: Floats, result: Floats) -> Floats:
    for row in range(len(matrix)):
        for column in range(len(matrix)):
            result[column, row] = matrix[row, column]
    return result


@summing_kernel
def _chain(
    carriers: Floats, codes: Integers, start: Floats, vectors: Floats, slopes: Floats, entering: Floats
) -> float:
    """The log of start·Π carriers[code]·1, with its derivatives. A code of −1 begins a new product."""
    width, total, scale = start.size, 0.0, 1.0
    for column in range(width):
        vectors[0, column] = start[column]
    for at in range(codes.size):
        code = np.uint32(codes[at])
        mass = 0.0
        if codes[at] < 0:
            for column in range(width):
                vectors[at + 1, column] = start[column]
            continue
        for column in range(width):
            value = 0.0
            for row in range(width):
                value += vectors[at, row] * carriers[code, row, column]
            vectors[at + 1, column] = value
            mass += value
        if not mass > _SMALL**2:
            return -math.inf
        for column in range(width):
            vectors[at + 1, column] /= mass
        vectors[at + 1, width] = 1 / mass
        scale = scale * mass
        if not _SMALL < scale < 1 / _SMALL:
            total = total + math.log(scale)
            scale = 1.0
    later, earlier = np.ones(width), np.ones(width)
    for at in range(codes.size - 1, -2, -1):
        if at < 0 or codes[at] < 0:
            for row in range(width):
                entering[row] += later[row]
                later[row] = 1.0
            continue
        code = np.uint32(codes[at])
        gain = vectors[at + 1, width]
        for row in range(width):
            value = 0.0
            weight = gain * vectors[at, row]
            for column in range(width):
                value += carriers[code, row, column] * later[column]
                slopes[code, row, column] += weight * later[column]
            earlier[row] = gain * value
        for row in range(width):
            later[row] = earlier[row]
    return total + math.log(scale)


@kernel
def _series_weights(ticks: float, weights: Floats) -> None:
    weights[0] = math.exp(-ticks)
    for order in range(1, weights.size):
        weights[order] = weights[order - 1] * ticks / order


@summing_kernel
def evaluate(
    matrices: Floats,
    start: Floats,
    grid: tuple[float, int],
    pairs: Integers,
    codes: Integers,
    slopes: Floats,
    entering: Floats,
) -> float:
    """Adds the derivatives by each entry of the matrices to `slopes`, and by those of `start` to `entering`.

    The grid has its first time, and its steps per doubling. Each code has a place on it, a class, and a count.
    """
    (first, steps), width, rate_scale = grid, start.size, 0.0
    for row in range(width):
        rate_scale = max(rate_scale, -matrices[0, row, row])
    if not 0 < rate_scale * first < 1e12:
        return -math.inf
    added = steps * max(0, math.ceil(math.log2(2 * rate_scale * first / _SHORT)))
    count = added + pairs[-1, 0] + 1
    ticks = rate_scale * first * np.exp2((np.arange(count) - added) / steps)
    powers = np.zeros((_TERMS, width, width))
    weights = np.empty(_TERMS)
    for row in range(width):
        powers[0, row, row] = 1.0
        for column in range(width):
            powers[1, row, column] = matrices[0, row, column] / rate_scale + (row == column)
    for order in range(2, _TERMS):
        _add_product(powers[order], powers[order - 1], powers[1], 1.0)
    flows = np.zeros((count, width, width))
    logs = np.zeros(count)
    gains = np.ones(count)
    flat, flat_powers = flows.reshape(count, -1), powers.reshape(_TERMS, -1)
    for at in range(count):
        if ticks[at] <= _SHORT or at < steps:
            _series_weights(ticks[at], weights)
            for order in range(_TERMS):
                for entry in range(width * width):
                    flat[at, entry] += weights[order] * flat_powers[order, entry]
        else:
            gains[at] = 1 / max(flat[at - steps].max() ** 2, _SMALL)
            logs[at] = 2 * logs[at - steps] - math.log(gains[at])
            _add_product(flows[at], flows[at - steps], flows[at - steps], gains[at])
    carriers = np.zeros((len(pairs), width, width))
    total = 0.0
    for code in range(len(pairs)):
        _add_product(carriers[code], flows[added + pairs[code, 0]], matrices[1 + pairs[code, 1]], 1.0)
        total += pairs[code, 2] * logs[added + pairs[code, 0]]
    by_carrier, by_flow, by_power = np.zeros(carriers.shape), np.zeros(flows.shape), np.zeros(powers.shape)
    total += _chain(carriers, codes, start, np.empty((codes.size + 1, width + 1)), by_carrier, entering)
    turned = np.empty((width, width))
    for code in range(len(pairs)):
        at = added + pairs[code, 0]
        mark = 1 + pairs[code, 1]
        _add_product(by_flow[at], by_carrier[code], _transposed(matrices[mark], turned), 1.0)
        _add_product(slopes[mark], _transposed(flows[at], turned), by_carrier[code], 1.0)
    flat, flat_powers = by_flow.reshape(count, -1), by_power.reshape(_TERMS, -1)
    for at in range(count - 1, -1, -1):
        if ticks[at] <= _SHORT or at < steps:
            _series_weights(ticks[at], weights)
            for order in range(_TERMS):
                for entry in range(width * width):
                    flat_powers[order, entry] += weights[order] * flat[at, entry]
        else:
            _add_product(by_flow[at - steps], by_flow[at], _transposed(flows[at - steps], turned), gains[at])
            _add_product(by_flow[at - steps], turned, by_flow[at], gains[at])
    for order in range(_TERMS - 1, 0, -1):
        _add_product(by_power[order - 1], by_power[order], _transposed(powers[1], turned), 1.0)
        _add_product(slopes[0], _transposed(powers[order - 1], turned), by_power[order], 1 / rate_scale)
    return total
