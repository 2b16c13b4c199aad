"""How far a solved cut's level masses are from those that balance the flow across every level boundary.

The residual cannot see this: two modes with next to no mass between them balance almost as well in any proportion.
"""

import numpy as np

from .._core.typing import Floats, Integers
from .cuts import Cut

_SMALLEST = 1e-250  # a level with less mass has lost digits to underflow


def _shapes(vector: Floats, level: Integers, masses: Floats) -> Floats:
    """The phases' law within each level. One whose mass underflowed borrows that of the nearest which did not."""
    sizes = np.bincount(level)
    known = (masses > _SMALLEST).nonzero()[0]
    starts = sizes.cumsum() - sizes
    lender = known[np.rint(np.interp(np.arange(len(sizes)), known, np.arange(len(known)))).astype(int)]
    borrowed = np.minimum(np.arange(len(level)) + (starts[lender] - starts)[level], len(level) - 1)
    alike = (sizes[lender] == sizes)[level]
    return np.where(alike, vector[borrowed] / masses[lender][level], 1 / sizes[level])


def level_imbalance(cut: Cut, whole: Floats) -> float:
    """The probability that is in the wrong levels, for a vector over all of the cut's levels."""
    vector = whole[cut.states]
    level = np.unique(np.searchsorted(cut.starts, cut.states, side="right"), return_inverse=True)[1]
    masses = np.bincount(level, vector).astype(float)
    moves = cut.moves.tocoo()
    count = len(masses)
    source = level[moves.row]
    target = level[moves.col]
    rates = _shapes(vector, level, masses)[moves.row] * moves.data
    if (np.abs(target - source) > 1).any():
        return _with_jumps(masses, source, target, rates)
    up, down = (np.bincount(source[way], rates[way], count) for way in (target > source, target < source))
    steps = np.log(np.maximum(up[:-1], _SMALLEST)) - np.log(np.maximum(down[1:], _SMALLEST))
    return _distance(masses, np.concatenate([[0.0], steps.cumsum()]))


def _with_jumps(masses: Floats, source: Integers, target: Integers, rates: Floats) -> float:
    count = len(masses)
    pairs, pair = np.unique(source * count + target, return_inverse=True)
    source, target = np.divmod(pairs, count)
    rates = np.bincount(pair, rates).astype(float)
    up, down = np.zeros(count - 1), np.zeros(count - 1)
    # Added range by range, since differences of running sums would lose the small flows.
    for start, end, flow in zip(source.tolist(), target.tolist(), (masses[source] * rates).tolist(), strict=True):
        (up if end > start else down)[min(start, end) : max(start, end)] += flow
    known = np.minimum(up, down) > _SMALLEST
    excess = np.log(np.where(known, up, 1.0) / np.where(known, down, 1.0))
    return _distance(masses, np.log(np.maximum(masses, _SMALLEST)) + np.concatenate([[0.0], excess.cumsum()]))


def _distance(masses: Floats, logs: Floats) -> float:
    balanced = np.exp(logs - logs.max())
    return float(np.abs(balanced / balanced.sum() - masses).sum()) / 2
