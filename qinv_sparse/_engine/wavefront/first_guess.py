"""Starting vectors over (n2, ..., nK, z), from each bounded queue taken alone."""

import numpy as np

from ..._core.elimination import invert_many
from ..._core.jit import kernel
from ..._core.typing import Floats
from ..._model.layout import Layout


def by_mean_rates(layout: Layout, phase_distribution: Floats) -> Floats:
    """Each queue as an M/M/1 queue with a finite room."""
    guess = phase_distribution.copy()
    arrival_rates = layout.matrices[2:].sum(axis=2) @ phase_distribution
    for k in reversed(range(len(layout.capacities))):
        ratio = arrival_rates[k] / layout.service_rates[k + 1]
        queue = np.arange(layout.capacities[k] + 1)
        weights = ratio**queue if ratio <= 1 else (1 / ratio) ** queue[::-1]
        guess = np.outer(weights / weights.sum(), guess).ravel()
    return guess


@kernel
def _lone_queue(generator: Floats, arriving: Floats, served: Floats, law: Floats, logs: Floats) -> None:
    """The steady state of (n, z), as law[n]·exp(logs[n]), by eliminating the lengths from the top down."""
    size, width = law.shape
    sojourns = np.zeros((size, 1, 1, width, width))
    moves = np.empty((1, width, width))
    exits = np.empty((1, width))
    none = np.zeros((1, 1))
    for n in range(size - 1, -1, -1):
        for row in range(width):
            exits[0, row] = served[row] if n else 1e-30 * served[row]  # so that any row is the stationary vector
            for column in range(width):
                rate = generator[row, column]
                if n < size - 1:
                    rate -= arriving[row, column]
                    for via in range(width):
                        rate += arriving[row, via] * sojourns[n + 1, 0, 0, via, column] * served[column]
                moves[0, row, column] = rate
        invert_many(moves, exits, none, sojourns[n])
    for n in range(size):
        for via in range(width):
            entering = 0.0 if n else 1.0
            for row in range(width if n else 0):
                entering += law[n - 1, row] * arriving[row, via]
            for column in range(width):
                law[n, column] += entering * sojourns[n, 0, 0, via, column]
        total = 1e-300
        for column in range(width):
            total += law[n, column]
        for column in range(width):
            law[n, column] /= total
        logs[n] = logs[n - 1] + np.log(total) if n else 0.0


def by_phase(layout: Layout, phase_weights: Floats, service_rates: Floats) -> Floats:
    """Each queue exactly, given the phase, when it is served at service_rates[class, z]."""
    guess, generator = phase_weights[None], layout.phase_generator
    for k, size in enumerate(layout.queue_shape, 1):
        law = np.zeros((size, layout.width))
        logs = np.empty(size)
        _lone_queue(generator, layout.matrices[k + 1].copy(), service_rates[k].copy(), law, logs)
        law = law * np.exp(np.maximum(logs - logs.max(), -60))[:, None] + 1e-100
        guess = (guess[:, None] * (law / law.sum(axis=0))).reshape(-1, layout.width)
    return guess.ravel() / guess.sum()
