"""A log of the arrivals alone."""

from collections.abc import Iterator

import numpy as np

from .._times.arrivals import MMAP
from .tallies import arrival_tables


def arrivals_of(process: MMAP, seed: int) -> Iterator[tuple[float, int]]:
    """Each one's time and class, without end."""
    cumulative, outcomes = arrival_tables(process.matrices)
    random = np.random.default_rng(seed)
    now, phase = 0.0, 0
    while True:
        now += random.exponential(1 / cumulative[phase, -1])
        k, phase = outcomes[phase, np.searchsorted(cumulative[phase], random.random() * cumulative[phase, -1])].tolist()
        if k >= 0:
            yield now, k
