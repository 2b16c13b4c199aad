"""The Poisson probabilities that weigh the steps of a uniformisation."""

import math

import numpy as np

from .typing import Floats


def poisson_window(mean: float, end: int = 0, deviations: float = 7.3) -> tuple[slice, Floats]:
    """The counts within so many deviations, and at least up to `end`. The usual ones leave out some 1e-13."""
    if mean < 1e-300:
        return slice(0, 1), np.ones(1)
    reach = deviations * math.sqrt(mean) + 15 * (deviations / 7.3) ** 2
    first = max(0, int(mean - reach))
    last = max(end, int(mean + reach))
    logs = np.concatenate([[0.0], np.log(mean / np.arange(first + 1, last)).cumsum()])
    with np.errstate(under="ignore"):
        weights = np.exp(logs - logs.max())
    return slice(first, last), weights / weights.sum()
