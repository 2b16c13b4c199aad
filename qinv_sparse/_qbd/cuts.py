"""Chains whose levels are finitely many, or do not repeat. They are solved on their first levels: a *cut*."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._core.cached import cached_property
from .._core.typing import Floats, Integers, Sparse
from .blocks import off_diagonal
from .distribution import Distribution, FiniteLaw
from .level_kinds import Traits

FIRST_LEVELS = 32  # a queue at a load of a half has nine digits of its mass there


class LevelRates(NamedTuple):
    """The moves among a chain's first levels."""

    rates: Sparse
    starts: Integers
    """Each level's first state, and then the number of states."""
    escaping: Floats
    """Each state's rate of moves beyond the last level."""
    alive: Any = None
    """Which states belong to the chain, if not all do."""


class PhaseDrift(NamedTuple):
    """One level's moves: between its phases wherever they lead, and each phase's mean rates of rise and fall."""

    phase_moves: Sparse | None
    up: Floats
    down: Floats


class LevelDependent(ABC):
    levels: int | None
    """How many levels there are; None if they have no end."""
    phases: int
    """The number of phases in a typical level."""
    first_count = FIRST_LEVELS
    """How many of endless levels to begin with."""
    marginal_size: int | None = None
    """Only levels of this size count in the phase marginal, if it is given."""

    @abstractmethod
    def rates(self, count: int, budget: int) -> LevelRates: ...

    def pull(self, level: int, cut: "Cut") -> PhaseDrift | None:
        """The moves for a level beyond the cut, or None if that cannot be looked at."""
        return None

    def traits(self, cut: "Cut") -> list[Traits]:
        """The traits of as many levels beyond the cut as can be afforded."""
        return []

    def state_name(self, level: int, phase: int) -> str:
        return f"level {level}, phase {phase}"


def as_graph(rates: Sparse) -> Sparse:
    moves = sp.csr_array(rates)
    moves = moves if moves.data.all() else off_diagonal(moves)
    small = np.int32 if moves.nnz < 2**31 else np.int64  # older SciPy takes only 32-bit graphs
    indices, starts = (array.astype(small, copy=False) for array in (moves.indices, moves.indptr))
    return sp.csr_array((np.ones(moves.nnz), indices, starts), moves.shape)


def reached_from(rates: Sparse, sources: Any) -> Any:
    """Whether each state can be reached from any of `sources`."""
    graph = as_graph(rates)
    return np.isfinite(csgraph.dijkstra(graph, indices=np.atleast_1d(sources), unweighted=True, min_only=True))


class Cut:
    """The first `count` levels as a finite chain, in which a move beyond them does not happen."""

    def __init__(self, level_dependent: LevelDependent, count: int, budget: int) -> None:
        self.level_dependent, self.count = level_dependent, count
        rates, self.starts, escaping, alive = level_dependent.rates(count, budget)
        self.alive = kept = np.ones(len(escaping), bool) if alive is None else alive
        self.is_whole = count == level_dependent.levels or not escaping[kept].any()
        if self.is_whole:
            escaping = np.zeros(len(escaping))
        else:
            # A state near the top may seem trapped only because its way down leads over the cut.
            lowest = int(np.searchsorted(self.starts, kept.argmax(), side="right")) - 1
            low = kept[: self.starts[(lowest + count + 1) // 2]].nonzero()[0]
            kept = kept & reached_from(rates.T, low)
            escaping = escaping + rates @ (1.0 * ~kept)
        self.states = kept.nonzero()[0]
        moves = rates if kept.all() else rates[self.states][:, self.states]
        self.moves = moves if moves.data.min(initial=1) > 0 and not moves.diagonal().any() else off_diagonal(moves)
        self.escaping = escaping[self.states]

    def name(self, state: int) -> str:
        level = int(np.searchsorted(self.starts, self.states[state], side="right")) - 1
        return self.level_dependent.state_name(level, int(self.states[state] - self.starts[level]))


class CutDistribution(Distribution):
    """A distribution on a cut's levels, with nothing beyond them."""

    def __init__(self, vector: Floats, starts: Integers, is_whole: bool, marginal_size: int | None = None) -> None:
        self.vector, self.starts, self.is_whole, self._marginal_size = vector, starts, is_whole, marginal_size
        self.law = FiniteLaw(np.add.reduceat(vector, starts[:-1]))

    @classmethod
    def of(cls, cut: Cut, states: Integers, masses: Floats) -> "CutDistribution":
        vector = np.zeros(cut.starts[-1])
        vector[states] = masses / masses.sum()
        return cls(vector, cut.starts, cut.is_whole, cut.level_dependent.marginal_size)

    def folded(self, count: int) -> Floats:
        levels = self.vector.reshape(len(self.starts) - 1, -1)
        if count >= len(levels):
            return levels if count == len(levels) else np.pad(levels, ((0, count - len(levels)), (0, 0)))
        return np.vstack([levels[: count - 1], levels[count - 1 :].sum(axis=0)])

    def level(self, number: int) -> Floats:
        if number < len(self.starts) - 1:
            return self.vector[self.starts[number] : self.starts[number + 1]].copy()
        return np.zeros(self.starts[-1] - self.starts[-2])

    @cached_property
    def phase_marginal(self) -> Floats:
        sizes = np.diff(self.starts)
        if (sizes == (self._marginal_size or sizes[0])).all():
            return self.folded(1)[0]
        phases = np.arange(len(self.vector)) - np.repeat(self.starts[:-1], sizes)
        counted = np.repeat(sizes == (self._marginal_size or sizes), sizes)
        return np.asarray(np.bincount(phases[counted], self.vector[counted], self._marginal_size or 0), np.float64)
