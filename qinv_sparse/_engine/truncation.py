"""The finite chains that stand for a process on its first levels.

Where the levels repeat, the top one stands for a geometric tail. Otherwise a move beyond it does not happen: a *cut*.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._core.errors import ConvergenceError, ModelError
from .._core.typing import Floats, Sparse
from .._qbd.blocks import off_diagonal, row_sums
from .._qbd.cuts import OnCut
from .._qbd.distribution import Distribution, Geometric
from .._qbd.generator import Level
from .._qbd.level_balance import level_imbalance
from .._qbd.stationary import recurrent_states
from .._qbd.structure import require_one_class
from .._qbd.tails import ScalarTail
from .analysis import Analysis
from .kinds.events import EventAnalysis, EventsOnLevels

_MEETING_DEPTH = 512


class PartsApart(Exception):
    """The chain has several closed classes on these levels, which may meet higher up."""


def closed_class(analysis: Analysis, count: int) -> Any:
    """Among the states of a cut."""
    cut = analysis.cut(count)
    try:
        return require_one_class(cut)
    except ModelError:
        if cut.is_whole or count >= _MEETING_DEPTH:
            raise
        raise PartsApart from None


def _extended(guess: Distribution, count: int, phases: int) -> Floats:
    """As [level, phase]. More phases may have turned up since."""
    levels = guess.folded(count)
    return np.pad(levels, ((0, 0), (0, phases - levels.shape[1]))) if levels.shape[1] < phases else levels


class Truncation(ABC):
    """Its vectors are positive on its closed class only."""

    count: int
    boundary = 0
    """How many levels lie below those that repeat."""
    decay: float | None = None
    """Of the tail that its top level stands for."""
    is_whole = False

    @abstractmethod
    def vector(self, guess: Distribution | None) -> Floats:
        """To start from."""

    @abstractmethod
    def even_vector(self) -> Floats:
        """The same at every state."""

    @abstractmethod
    def distribution(self, vector: Floats) -> Distribution: ...

    def residual(self, vector: Floats) -> float | None:
        """‖xQ‖₁ over the total flow, if the blocks cannot give it. What a cut holds back counts as imbalance too."""
        return None

    def misplaced(self, solution: Distribution) -> float:
        """The probability that lies in the wrong levels."""
        return 0.0

    def highest_left_out(self, below: int) -> int:
        """The highest level under `below` at which a state can be reached and is not in the closed class, or −1."""
        return -1

    def _level_weights(self) -> Floats:
        return np.maximum((max(self.decay or 0.8, 0.05) if not self.is_whole else 1.0) ** np.arange(self.count), 1e-30)


class SparseTruncation(Truncation):
    """`moves` are the rates among the `states` of its closed class, which are numbered level by level."""

    moves: Sparse
    states: Any

    def even_vector(self) -> Floats:
        return np.ones(len(self.states))


class ClosedBlocks(SparseTruncation):
    def __init__(self, analysis: Analysis, count: int, require_room: Any) -> None:
        qbd, self.count, self.decay = analysis.generator, count, (decay := analysis.decay.rate)
        self._starts, shared = np.cumsum([0, *(qbd.level(n).local.shape[0] for n in range(count))]), qbd.repeating
        require_room(self._starts[-1], self._starts[-1] / qbd.phases * (qbd.down.nnz + qbd.local.nnz + qbd.up.nnz))
        self.boundary = len(qbd.boundary) - 1
        # In the tail, a step down leaves it with probability 1 − η.
        top = Level(down=(1 - decay) * shared.down, local=shared.local + shared.up + decay * shared.down)
        moves = off_diagonal(qbd.stacked(count, top))
        self.states = states = recurrent_states(moves)
        self.moves = moves if len(states) == moves.shape[0] else moves[states][:, states]

    def vector(self, guess: Distribution | None) -> Floats:
        if guess is None:
            return np.repeat(self._level_weights(), np.diff(self._starts))[self.states]
        levels = [guess.level(number) for number in range(self.count)]
        levels[-1] /= 1 - (self.decay or 0.0)
        return np.concatenate(levels)[self.states] + 1e-100

    def distribution(self, vector: Floats) -> Distribution:
        whole, decay = np.zeros(self._starts[-1]), self.decay or 0.0
        whole[self.states] = vector / vector.sum()
        whole[self._starts[-2] :] *= 1 - decay
        return Geometric(np.split(whole, self._starts[1:-1]), ScalarTail(decay))


class SparseCut(SparseTruncation):
    def __init__(self, analysis: Analysis, count: int, require_room: Any) -> None:
        self._cut = cut = analysis.cut(count)
        require_room(len(cut.states), cut.moves.nnz + len(cut.states))
        self._kept = kept = closed_class(analysis, count)
        self.count, self.is_whole, self.states = count, cut.is_whole, cut.states[kept]
        self._shares_phases = isinstance(analysis, EventAnalysis)
        self.moves = cut.moves if len(kept) == len(cut.states) else cut.moves[kept][:, kept]

    def vector(self, guess: Distribution | None) -> Floats:
        starts = self._cut.starts
        if not isinstance(guess, OnCut):
            return np.repeat(self._level_weights(), np.diff(starts))[self.states]
        known = _extended(guess, self.count, starts[1]).ravel() if self._shares_phases else guess.vector
        return np.append(known, 0.0).take(self.states, mode="clip") + 1e-30

    def distribution(self, vector: Floats) -> Distribution:
        return OnCut.of(self._cut, self.states, vector)

    def residual(self, vector: Floats) -> float:
        flow = vector * row_sums(self.moves)
        imbalance = np.abs(vector @ self.moves - flow).sum() + vector @ self._cut.escaping[self._kept]
        return float(imbalance / (flow.sum() or 1.0))

    def highest_left_out(self, below: int) -> int:
        starts = self._cut.starts
        left_out = np.setdiff1d(self._cut.alive[: starts[below]].nonzero()[0], self.states, assume_unique=True)
        return int(np.searchsorted(starts, left_out.max(initial=-1), side="right")) - 1

    def misplaced(self, solution: Distribution) -> float:
        assert isinstance(solution, OnCut)
        return level_imbalance(self._cut, solution.vector) if self.count > 1 else 0.0


class LevelTruncation(Truncation):
    """Of a chain of events, with the vectors of a `LevelMatrix`."""

    def __init__(self, analysis: EventsOnLevels, count: int) -> None:
        structure, self.count = analysis.structure, count
        space, closes = structure.space, structure.repeats and structure.jump == 1
        _, self._open, self.alive = space.reach(count)
        self.decay, self.is_whole = analysis.decay.rate if closes else None, not closes and space.is_whole(count)
        self.matrix = self._open.closed(self.decay)
        self.boundary = boundary = max(space.boundary, 2 * space.start[0] - 1)
        trusted = max(count if self.is_whole else (count + boundary + 1) // 2, space.start[0] + 1)
        if (recurrent := self.matrix.closed_class(self.alive, space.start, trusted)) is None:
            if not closes:
                closed_class(analysis, count)
            raise ConvergenceError("The chain's closed class was not found.")
        if closes:  # the top is reached from above too
            recurrent[trusted:] |= recurrent[trusted - 1]
        self.recurrent = recurrent

    def vector(self, guess: Distribution | None) -> Floats:
        levels = (
            self._level_weights()[:, None]
            if guess is None
            else _extended(guess, self.count, self.matrix.phases) + 1e-100
        )
        return self.matrix.vector(levels * self.recurrent)

    def even_vector(self) -> Floats:
        return self.matrix.vector(1.0 * self.recurrent)

    def highest_left_out(self, below: int) -> int:
        return int((self.alive[:below] > self.recurrent[:below]).any(axis=1).nonzero()[0].max(initial=-1))

    def distribution(self, vector: Floats) -> Distribution:
        masses = np.divide(self.matrix.by_level(vector), vector.sum(), order="C")
        if self.decay is None:
            return OnCut(masses.ravel(), np.arange(len(masses) + 1) * masses.shape[1], self.is_whole)
        masses[-1] *= 1 - self.decay
        return Geometric(list(masses), ScalarTail(self.decay))

    def residual(self, vector: Floats) -> float:
        """By a product that shares nothing with a sweep's factors."""
        outflow, is_cut = self.matrix.outflow(), self.decay is None and not self.is_whole
        total, missing = float(outflow @ vector), float(self._open.outflow(beyond=True) @ vector) if is_cut else 0.0
        net = self.matrix.product(np.negative(outflow, out=outflow), vector, self.matrix.vector())
        return (float(np.abs(net, out=net).sum()) + missing) / (total or 1.0)
