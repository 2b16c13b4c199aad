"""The Grassmann-Taksar-Heyman elimination: a stationary vector with no subtraction at all."""

import numpy as np

from .typing import Floats


def gth_stationary(rates: Floats) -> Floats:
    """π with π·Q = 0, accurate in every entry. Q is irreducible; its diagonal is not read."""
    work = np.array(rates, dtype=np.float64)
    size = len(work)
    exits = np.ones(size)
    for state in range(size - 1, 0, -1):
        exits[state] = work[state, :state].sum()
        work[:state, :state] += np.outer(work[:state, state], work[state, :state] / exits[state])
    vector = np.ones(size)
    for state in range(1, size):
        vector[state] = vector[:state] @ work[:state, state] / exits[state]
        vector[: state + 1] /= vector[: state + 1].sum()  # keeps long products of ratios in range
    return vector
