"""The order of a sweep.

The moves against the one-way variable are set aside. The phases then fall into *groups*, which lead only to later
ones. A narrow group is one *cell*, and is factored with all its levels; a wide one is split into cells, and iterated.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._chain.bands import Bands
from .._chain.stencil import BASE, HIGH, LOW
from .._core.typing import Integers

WIDEST_CELL = 72
_SMALL_CELL = 8  # in a group that is iterated anyway, wider cells cost more than they save
_LONG_JUMP, _LEAST_SHARE = 1.5, 0.02


class Order(NamedTuple):
    phases: Integers
    cell_starts: Integers
    group_starts: Integers
    """In cells."""
    axis: int
    """The one-way variable's, among the phase's."""
    cyclic: bool
    """It comes back in long jumps, so that a sweep covers many moves."""

    @property
    def iterated_share(self) -> float:
        sizes = np.diff(self.cell_starts[self.group_starts])
        return float(sizes @ (np.diff(self.group_starts) > 1) / sizes.sum())


class _Direction(NamedTuple):
    flow: float
    """Roughly, of the moves against it."""
    axis: int
    against: Any
    jump: float


def _components(size: int, sources: Any, targets: Any) -> Any:
    """SciPy numbers them against the moves. If it did not, a sweep would be slower, but no less right."""
    starts = np.append(0, np.bincount(sources, minlength=size).cumsum()).astype(np.int32)
    graph = sp.csr_array((np.ones(len(targets)), targets.astype(np.int32), starts), shape=(size, size))
    graph.sum_duplicates()
    return csgraph.connected_components(graph, connection="strong")[1]


def steps_along(shape: tuple[int, ...], axis: int, sources: Any, targets: Any) -> Any:
    digits = np.repeat(np.arange(shape[axis], dtype=np.int32), math.prod(shape[axis + 1 :]))
    digits = np.tile(digits, math.prod(shape[:axis]))
    return digits[targets] - digits[sources]


def _directions(shape: tuple[int, ...], sources: Any, targets: Any, rates: Any) -> list[_Direction]:
    """For each variable that moves both ways, the way with the lesser flow against it. Least first."""
    found = []
    for axis in reversed(range(len(shape))):
        steps = steps_along(shape, axis, sources, targets)
        ways = [(way, float(rates @ way), abs(float(rates @ (steps * way)))) for way in (steps > 0, steps < 0)]
        if travel := min(distance for _, _, distance in ways):
            way, rate, distance = min(ways, key=lambda w: (round(w[1] / w[2], 3), w[1]))
            found.append(_Direction(travel * rate / distance, axis, way, distance / rate))
    return sorted(found, key=lambda direction: direction.flow)


def find_order(shape: tuple[int, ...], bands: Bands, alive: Any, *, may_end: bool = False) -> Order | None:
    """Of the `alive` phases. None if no variable but the level moves both ways.

    A chain that `may_end` needs no cycle: its phases may fall into small groups with nothing set aside.
    """
    spans, size = bands.profiles.spans, bands.phases
    kept = alive[bands.sources] & alive[bands.links.targets] & (bands.sources != bands.links.targets)
    sources, targets = bands.sources[kept], bands.links.targets[kept]
    typical = bands.profiles.values[spans[:, BASE] + spans[:, LOW]] * (spans[:, HIGH] - spans[:, LOW]) + 1e-300
    rates = typical[bands.links.profiles[kept]]
    best: tuple[float, _Direction, Any] | None = None
    for direction in _directions(shape, sources, targets, rates):
        flow = direction.flow + _LEAST_SHARE * rates.sum()
        if best is None or flow / size**2 < best[0]:
            labels = _components(size, sources[~direction.against], targets[~direction.against])
            # A rare way back is worth little unless it leaves small groups.
            score = flow * (np.bincount(labels).max() / size) ** 2
            best = best if best and best[0] <= score else (score, direction, labels)
    if may_end and (best is None or best[1].jump <= _LONG_JUMP):
        labels = _components(size, sources, targets)
        if np.bincount(labels).max() <= max(WIDEST_CELL, alive.sum() / 4):
            best = 0.0, _Direction(0.0, -1, None, math.inf), labels
    if best is None:
        return None
    _, principal, groups = best
    inside, cells = groups[sources] == groups[targets], groups
    wide = (np.bincount(groups) > WIDEST_CELL)[groups]
    while (split := (wide & (np.bincount(cells) > _SMALL_CELL)[cells])[sources] & inside).any():
        if not (ways := _directions(shape, sources[split], targets[split], rates[split])):
            break
        way = min(ways, key=lambda way: (shape[way.axis] <= _SMALL_CELL, way.flow))
        inside[split.nonzero()[0][way.against]] = False
        cells = _components(size, sources[inside], targets[inside])
    phases = alive.nonzero()[0]
    phases = phases[np.argsort(-(groups[phases].astype(np.int64) * size + cells[phases]), kind="stable")]
    cell_starts = np.flatnonzero(np.diff(cells[phases], prepend=-1, append=-1))
    group_starts = np.flatnonzero(np.diff(groups[phases[cell_starts[:-1]]], prepend=-1, append=-1))
    return Order(phases, cell_starts, group_starts, principal.axis, principal.jump > _LONG_JUMP)
