"""The coarse chain: every level, but of the phases only a few *lumps*. It carries what a sweep hardly changes."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._chain.bands import Bands
from .._chain.grid import Marginals
from .._chain.stencil import FIRST, SHIFT, Links, Profiles
from .._core.banded import factor_band, solve_band
from .._core.errors import ConvergenceError
from .._core.jit import kernel
from .._core.machine import require_memory
from .._core.typing import Floats, Integers
from .order import Order

_FEWEST_LUMPS, _MOST_LUMPS = 24, 128
_OUTLYING, _FLOOR = 1e-3, 1e-280


def affordable_lumps(bands: Bands) -> int:
    """So many that factoring costs a few sweeps."""
    shifts = bands.profiles.spans[:, SHIFT]
    spread = float(max(1, shifts.max(initial=0)) * max(1, -shifts.min(initial=0)))
    most = np.clip((8 * bands.phases) ** (1 / 3), _FEWEST_LUMPS, _MOST_LUMPS)
    return max(1, int(most / spread ** (1 / 3)))


def lumps(shape: tuple[int, ...], order: Order, masses: Floats, most: int) -> Integers:
    """Each phase's lump. Short variables stay whole, the others are binned where their mass is, and a cycle goes."""
    axes = sorted((a for a in range(len(shape)) if not (order.cyclic and a == order.axis)), key=shape.__getitem__)
    marginals, labels = Marginals(masses.reshape(shape)), np.zeros(shape, np.int64)
    for number, axis in enumerate(axes):
        left, size = len(axes) - number, shape[axis]
        if size * 2 ** (left - 1) <= most and size <= 16:
            count, bins = size, np.arange(size)
        else:
            cumulative = marginals.of(axis).cumsum()
            low, high = np.searchsorted(cumulative, cumulative[-1] * np.array([_OUTLYING, 1 - _OUTLYING]))
            count = max(1, min(int(high - low) + 1, math.floor(most ** (1 / left) + 1e-9)))
            bins = np.clip((np.arange(size) - low) * count // (high - low + 1), 0, count - 1)
        labels, most = labels * count + bins.reshape(-1, *[1] * (len(shape) - 1 - axis)), most // count
    return labels.ravel()


@kernel
def _weigh(links: Links, profiles: Profiles, lump_of: Integers, x: Floats, kept: Any, down: int, sums: Any) -> None:
    """Sum the `kept` states' masses as [lump, level], and their flows as [lump, column of a band, level]."""
    masses, flows = sums
    (count, depth), weights, at = masses.shape, np.empty(masses.shape[1]), np.uint64
    for phase in range(len(x)):
        own = lump_of[phase]
        for level in range(depth):
            weights[level] = max(x[phase, level], _FLOOR) * kept[phase, level]
            masses[own, level] += weights[level]
        for link in range(links.starts[phase], links.starts[phase + 1]):
            profile, across = links.profiles[link], lump_of[links.targets[link]] - own
            shift, low, high, base = profiles.spans[profile, :FIRST]
            if across or shift:
                row, column = at(own), at(down + across + shift * count)
                for level in range(low, min(high, depth - shift)):
                    flows[row, column, at(level)] += weights[at(level)] * profiles.values[at(base + level)]
                flows[own, down + across, depth - 1] += weights[depth - 1] * profiles.staying[profile]


def _summing(labels: Integers, count: int) -> Any:
    return sp.csc_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)), shape=(count, len(labels)))


class Coarse:
    """Its vectors are [lump, level]. `recurrent` marks the states of the closed class, as [phase, level]."""

    def __init__(self, bands: Bands, lump_of: Integers, recurrent: Any, returns: Integers, budget: int) -> None:
        self._bands, self._lump_of, self._recurrent, self._count = bands, lump_of, recurrent, int(lump_of.max()) + 1
        self._return_lumps = lump_of[returns]
        self._sum_returns = _summing(self._return_lumps, self._count)
        shifts = np.clip(bands.profiles.spans[:, SHIFT], 1 - bands.depth, bands.depth - 1)[bands.links.profiles]
        across = lump_of[bands.links.targets] - lump_of[bands.sources]
        reach = across + self._count * shifts
        self._up, self._down = (int(max(1, (s * reach).max(), (s * across).max())) for s in (1, -1))
        self._size = self._count * bands.depth
        needed = 24.0 * self._size * (self._up + self._down + 1)
        require_memory("The coarse chain", needed, budget, "Raise memory_limit.")

    def _solve(self, inflow: Floats) -> Floats:
        line = np.zeros(self._up + self._size + self._down)
        solved = line[self._up : -self._down].reshape(-1, self._count).T
        solved[:] = inflow
        solve_band(self._factors, 0, self._size, self._up, self._down, line)
        return solved

    def _steady(self, moves: Floats, exits: Floats, pin: int) -> Floats:
        """Mass that leaves by `exits` comes back at the state `pin`."""
        self._factors = np.zeros(moves.size)
        factor_band(moves, exits, self._up, self._down, self._factors)
        masses = self._solve(np.eye(1, self._size, pin).reshape(-1, self._count).T * exits[pin])
        if not 0 < (total := masses.sum()) < math.inf:
            raise ConvergenceError("The probabilities span more orders of magnitude than double precision holds.")
        return masses / total

    def rebuild(self, x: Floats, *, rough: bool = False) -> None:
        """Around x, as [phase, level]. If that is `rough`, its likeliest state may be a most unlikely one."""
        bands = self._bands
        self.masses = np.zeros((self._count, bands.depth))
        flows = np.zeros((self._count, self._up + self._down + 1, bands.depth))
        _weigh(bands.links, bands.profiles, self._lump_of, x, self._recurrent, self._down, (self.masses, flows))
        flows /= np.maximum(self.masses, _FLOOR)[:, None]
        moves = np.ascontiguousarray(flows.transpose(2, 0, 1)).reshape(self._size, -1)
        pin, pace = int(self.masses.T.argmax()), moves.max() or 1.0
        if rough:
            pin = int(self._steady(moves.copy(), np.full(self._size, 1e-30 * pace), pin).T.argmax())
        self.steady = self._steady(moves, np.eye(1, self._size, pin)[0] * pace, pin)

    @property
    def misplaced(self) -> float:
        """The probability that x has in the wrong coarse states. No residual shows it where those seldom meet."""
        return float(np.abs(self.steady - self.masses / self.masses.sum()).sum()) / 2

    def shape_of(self, flow: Floats) -> Floats:
        """The flow, as [return, level], for each unit of its coarse state's mass."""
        return flow / np.maximum(self.masses, _FLOOR)[self._return_lumps]

    def flow_for(self, shape: Floats, masses: Floats) -> Floats:
        return shape * masses[self._return_lumps]

    def response(self, inflow: Floats) -> Floats:
        """The masses, summing to 0, with which the coarse chain carries off an inflow at the returns."""
        lumped = self._sum_returns @ inflow
        masses = self._solve(lumped - lumped.sum() * self.steady)
        return masses - masses.sum() * self.steady
