"""The levels of a chain with delays under a `DelaySweep`: the first ones with their coarse chain, and a far one."""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from ..._chain.level_matrix import LevelMatrix
from ..._chain.links import SHIFT
from ..._chain.space import LevelSpace
from ..._chain.written_out import WrittenOut
from ..._core.decay import Decay
from ..._core.errors import ConvergenceError
from ..._core.typing import Floats, Integers, Sparse
from ..._qbd.distribution import Distribution
from ..aggregation import AggregatedChain, AggregatedLevels
from ..drift import PERRON_ACCURACY, FarLevel, swept_decay
from ..finite_chain import LevelChain
from ..kinds.events import EventsOnLevels
from ..method import KrylovOverSweeps
from ..sweep import Sweep
from ..truncation import LevelTruncation
from ..warm_start import WarmStart
from .delay_sweep import DelaySweep, timed_levels


class _SweepOrder(NamedTuple):
    """What a coarse chain asks of the order of a sweep."""

    cycle: str | None
    returns: Integers


class _DelayedAggregates(AggregatedLevels):
    """The flows of the delays' ends are those that the last sweep found."""

    def __init__(self, chain: "_DelayedLevels", x: Floats) -> None:
        self._sweep = chain.sweep
        order = _SweepOrder(chain.cycle, chain.sweep.returns)
        super().__init__(chain.grid, chain.matrix, order, np.ascontiguousarray(chain.inside.T), x, chain.budget)

    def _weigh(self, x: Floats) -> tuple[Floats, Floats]:
        rates, endings, _ = self._sweep.levels
        masses, flows = self._weights_by(rates, x)
        return masses, flows + self._weights_by(endings, self._sweep.paced)[1]


class _DelayedLevels(LevelChain):
    """The states of a stand-in's chain, whose matrix says only which moves there are."""

    def __init__(self, stand_in: LevelChain, sweep: DelaySweep, cycle: str | None) -> None:
        super().__init__(stand_in.grid, stand_in.matrix, stand_in.inside, stand_in.budget, is_closed=True)
        self.sweep, self.cycle = sweep, cycle

    def new_sweep(self) -> Sweep:
        return self.sweep

    def new_coarse(self, x: Floats) -> AggregatedChain:
        return _DelayedAggregates(self, x)


class SweptTruncation(LevelTruncation):
    """The first levels, with a top that stands for a tail if its `decay` is known. Its vectors are its sweep's own."""

    def __init__(
        self, stand_in: EventsOnLevels, written: WrittenOut, count: int, decay: float | None, cycle: str | None
    ) -> None:
        super().__init__(stand_in, count, decay)
        space, alive = stand_in.space, self._alive.any(axis=0)
        levels = timed_levels(space, written.clocks, np.arange(count), alive)
        if levels is None:
            raise ConvergenceError("A clock of the deeper levels does not suit a sweep.")
        self._unclosed = levels
        closed = levels.each(lambda matrix: matrix.closed(decay))
        delays = [event.rate for event in written.delays]
        self.sweep = DelaySweep(space.grid, closed, alive, delays, stand_in.warm_start.orderings, space.budget)
        self.chain = _DelayedLevels(self.chain, self.sweep, cycle)

    def vector(self, guess: Distribution | None) -> Floats:
        vector = super().vector(guess)
        if guess is not None and guess.paced is not None:
            is_clocked = np.repeat(self.sweep.levels.running >= 0, self.sweep.pitch)
            vector[is_clocked] = super().vector(guess.paced)[is_clocked]
        return vector

    def distribution(self, vector: Floats) -> Distribution:
        total = float(vector.sum())
        found = self._laid_out(vector, total)
        found.paced = self._laid_out(self.sweep.paced, total)
        return found

    def flows(self, vector: Floats) -> Sparse:
        raise ConvergenceError("Parts of the chain may seldom meet, and the sweeps cannot weigh those.")

    def residual(self, vector: Floats) -> float:
        parts = zip(self._unclosed[:2], (vector, self.sweep.paced), strict=True)
        is_cut = self.decay is None and not self.is_whole
        return self.imbalance(vector, sum(float(own.outflow(beyond=True) @ x) for own, x in parts if is_cut))

    def imbalance(self, vector: Floats, held_back: float = 0.0) -> float:
        net = self.chain.vector()
        total = 0.0
        for closed, masses in zip(self.sweep.levels[:2], (vector, self.sweep.paced), strict=True):
            outflow = closed.outflow()
            total += float(outflow @ masses)
            net += closed.product(np.negative(outflow, out=outflow), masses, closed.vector())
        return (float(np.abs(net).sum()) + held_back) / (total or 1.0)


class QuickSweeps(KrylovOverSweeps):
    """Sweeps that give up once they need a coarse chain, for a chain that is then cheaper to factor."""

    def _settle(self, loss: float) -> None:
        raise ConvergenceError("The sweeps gain too little in each cycle.")


class DelayedFarLevel(FarLevel):
    """One far level, from which no delay's end changes the level."""

    def __init__(
        self, space: LevelSpace, matrix: LevelMatrix, seen: Any, warm_start: WarmStart, written: WrittenOut, level: int
    ) -> None:
        super().__init__(space, matrix, seen, warm_start)
        levels = timed_levels(space, written.clocks, np.array([level]), self.alive)
        if (
            levels is None
            or levels.endings.profiles.spans[:, SHIFT].any()
            or not self.is_irreducible
            or self.has_weak_links
        ):
            raise ConvergenceError("The clocks of a far level do not suit a sweep.")
        self._levels = levels.each(lambda own: own.at_level(0))
        plain = self._levels.each(lambda own: own.tilted(1.0))
        delays = [event.rate for event in written.delays]
        self._delay_sweep = DelaySweep(space.grid, plain, self.alive, delays, warm_start.orderings, space.budget)

    def _sweep(self, decay: float) -> tuple[Sweep, int]:
        sweep = self._delay_sweep
        sweep.levels = sweep.levels._replace(rates=self._levels.rates.tilted(decay))
        return sweep, sweep.pitch


class SweptDrift:
    """The load and the decay rate of such a level. The rate is NaN if the sweeps cannot settle it."""

    def __init__(self, level: DelayedFarLevel, warm_start: WarmStart) -> None:
        self._level, self._warm_start = level, warm_start
        self._flows = level.swept_flows(PERRON_ACCURACY)
        self.load = self._flows.ratio

    def decay(self, tol: float) -> Decay:
        with contextlib.suppress(ConvergenceError):
            return swept_decay(self._level, self._flows, tol, self._warm_start) if self.load else Decay(0.0, 0.0)
        return Decay(math.nan, math.nan)
