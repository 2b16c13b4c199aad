"""One sweep: x·M = b, where the generator is N − M and N holds the moves back to an earlier group."""

from typing import Any, NamedTuple

import numpy as np

from .._chain.bands import Bands, lane_zeros, push
from .._chain.stencil import Links, Profiles
from .._core.banded import solve_band
from .._core.errors import ConvergenceError
from .._core.jit import kernel
from .._core.typing import Floats, Integers
from .cells import Cells, Factors
from .order import Order

_MAX_TURNS = 20_000
_WORTH_A_TURN = 0.1  # of a cell's mean share of what is left
_STATES_PER_CALL = 1 << 21  # keeps Ctrl-C responsive


class _Plan(NamedTuple):
    phases: Integers
    cell_starts: Integers
    group_starts: Integers
    onward: Links
    """To later groups, and to the rows that collect the flow back."""
    inner: Links
    """Within a group but not in its factors, with targets counted from its first phase."""
    iterated: Any


def _advance(
    plan: _Plan, profiles: Profiles, factors: Factors, task: Any, tolerance: float, x: Floats, work: Any
) -> int:
    """A row of x holds a phase's inflow, until it is replaced by its mass. Returns the most turns that a group took."""
    first_group, last_group, depth, pitch = task
    phases, cell_starts, (line, waiting, step) = plan.phases, plan.cell_starts, work
    most = 1
    for group in range(first_group, last_group):
        first_cell, last_cell = plan.group_starts[group], plan.group_starts[group + 1]
        first, last = cell_starts[first_cell], cell_starts[last_cell]
        if not plan.iterated[group]:
            start, up, down = factors.kinds[first_cell, 0], factors.kinds[first_cell, 1], factors.kinds[first_cell, 2]
            size = last - first
            for member in range(size):
                row = phases[first + member] * pitch
                for level in range(depth):
                    line[np.uint64(up + level * size + member)] = x[np.uint64(row + level)]
            solve_band(factors.values, start, size * depth, up, down, line)
            for member in range(size):
                row = phases[first + member] * pitch
                for level in range(depth):
                    mass = line[np.uint64(up + level * size + member)]
                    x[np.uint64(row + level)] = mass if abs(mass) > 1e-290 else 0.0  # denormals are slow
        else:
            inflow = 0.0
            for place in range(first, last):
                row, kept = phases[place] * pitch, (place - first) * pitch
                for level in range(pitch):
                    waiting[np.uint64(kept + level)] = x[np.uint64(row + level)]
                    inflow += abs(x[np.uint64(row + level)])
                    x[np.uint64(row + level)] = 0.0
            left, turns = inflow, 0
            while left > tolerance * inflow and turns < _MAX_TURNS:
                for cell in range(first_cell, last_cell):
                    start, up, down = factors.kinds[cell, 0], factors.kinds[cell, 1], factors.kinds[cell, 2]
                    begin, size = cell_starts[cell], cell_starts[cell + 1] - cell_starts[cell]
                    if turns:
                        due = 0.0
                        for at in range((begin - first) * pitch, (begin - first + size) * pitch):
                            due += abs(waiting[np.uint64(at)])
                        if due * (last_cell - first_cell) <= left * _WORTH_A_TURN:
                            continue
                    for member in range(size):
                        kept = (begin - first + member) * pitch
                        for level in range(depth):
                            line[np.uint64(up + level * size + member)] = waiting[np.uint64(kept + level)]
                        for level in range(pitch):
                            waiting[np.uint64(kept + level)] = 0.0
                    solve_band(factors.values, start, size * depth, up, down, line)
                    for member in range(size):
                        row = phases[begin + member] * pitch
                        for level in range(depth):
                            step[np.uint64(level)] = line[np.uint64(up + level * size + member)]
                        for level in range(pitch):
                            x[np.uint64(row + level)] += step[np.uint64(level)]
                        push(plan.inner, profiles, phases[begin + member], step, 0, waiting, depth)
                left, turns = 0.0, turns + 1
                for at in range((last - first) * pitch):
                    left += abs(waiting[at])
            most = max(most, turns)
        for place in range(first, last):
            push(plan.onward, profiles, phases[place], x, phases[place] * pitch, x, depth)
    return most


_advance_kernel = kernel(_advance, allocates=False, reorder=True)


def _subset(bands: Bands, kept: Any, targets: Any) -> Links:
    starts = np.append(0, kept.cumsum())[bands.links.starts]
    return Links(starts, targets[kept].astype(bands.links.targets.dtype), bands.links.profiles[kept])


class Sweeper:
    """The *flow* is that along N, held for the phases that it enters: the `returns`."""

    def __init__(self, bands: Bands, order: Order, budget: int) -> None:
        self._cell_factors = cells = Cells(bands, order, budget)
        self.bands, self.sweeps, self.turns = bands, 0, 1
        firsts, targets, pitch = order.cell_starts[order.group_starts], bands.links.targets, bands.pitch
        group_of = np.full(bands.phases, -1)
        group_of[order.phases] = np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))
        origin, landing = group_of[bands.sources], group_of[targets]
        live = (origin >= 0) & (landing >= 0)
        back, inner = live & (landing < origin), live & (landing == origin) & ~cells.held
        entered = np.bincount(targets[back], minlength=bands.phases) > 0
        self.returns, rows = entered.nonzero()[0], bands.phases - 1 + entered.cumsum()
        self._plan = _Plan(
            *order[:3],
            _subset(bands, live & (landing != origin), np.where(back, rows[targets], targets)),
            _subset(bands, inner, (cells.places - firsts[group_of])[targets]),
            (np.bincount(origin[inner], minlength=len(firsts) - 1) > 0) | (np.diff(order.group_starts) > 1),
        )
        widest = int(np.diff(firsts)[self._plan.iterated].max(initial=0))
        self._work = (np.zeros(cells.room), lane_zeros(widest * pitch), lane_zeros(pitch))
        self._rows = lane_zeros((bands.phases + len(self.returns)) * pitch)
        self.x, self._collected = self._rows[: bands.phases * pitch], self._rows[bands.phases * pitch :]
        self.size = len(self._collected)
        pieces = np.flatnonzero(np.diff(firsts * pitch // _STATES_PER_CALL, prepend=-1))
        self._pieces = [*pieces.tolist(), len(firsts) - 1]

    def factor(self, bands: Bands | None = None, killing: float = 0.0) -> bool:
        """For these bands, or others with the same links; every state is also left at the rate `killing`."""
        self.bands = bands or self.bands
        return self._cell_factors.factor(self.bands, killing)

    def run(self, flow: Floats | None, image: Floats, tolerance: float, source: Floats | None = None) -> None:
        """x = (flow + source)·M⁻¹, and image = x·N. An iterated group loses a share `tolerance` of its inflow."""
        bands = self.bands
        self._rows.fill(0)
        if flow is not None:
            self.x.reshape(-1, bands.pitch)[self.returns] = flow.reshape(-1, bands.pitch)
        if source is not None:
            self.x += source
        self.sweeps, self.turns, given = self.sweeps + 1, 1, (self._plan, bands.profiles, self._cell_factors.factors)
        for first, last in zip(self._pieces, self._pieces[1:], strict=False):
            task = (first, last, bands.depth, bands.pitch)
            self.turns = max(self.turns, _advance_kernel(*given, task, tolerance, self._rows, self._work))
            if self.turns >= _MAX_TURNS:
                raise ConvergenceError("The moves within one step of the sweep are too many to iterate.")
        image[:] = self._collected

    @property
    def iterated_groups(self) -> int:
        return int(self._plan.iterated.sum())
