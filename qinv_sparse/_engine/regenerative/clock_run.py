"""One run of a delay's clock. While it runs, the other events form a chain with generator Q.

From the states x at which it starts, it ends at x·exp(Q·τ), unless it is stopped, and spends the times x·∫exp(Q·t)dt.
"""

import math

import numpy as np

from ..._core.deadline import check_time
from ..._core.errors import ConvergenceError
from ..._core.krylov import Operator
from ..._core.poisson_window import poisson_window
from ..._core.typing import EPSILON, Floats
from ..._times.delay import Delay
from ..finite_chain import SparseChain

_FEW_STATES = 128  # a product of two such matrices costs about as much as ten ticks
_MANY_TICKS = 40  # with fewer, the ticks of all a solve's runs cost less than the squarings
_TICKS_PER_LOOK = 256  # at the clock on the wall


def _tick_weights(means: Floats, chances: Floats) -> tuple[Floats, Floats]:
    """For each number of ticks, the probability that the run has just so many, and that it has more."""
    windows = [poisson_window(mean) for mean in means.tolist()]
    exactly = np.zeros(max(window.stop for window, _ in windows))
    for (window, weights), chance in zip(windows, chances, strict=True):
        exactly[window] += chance * weights
    return exactly, np.append(exactly[:0:-1].cumsum()[::-1], 0.0)


def _by_squaring(chain: SparseChain, rate: float, time: float) -> tuple[Floats, Floats]:
    """∫exp(Q·t)dt and exp(Q·time) as matrices, from those of a short step. No entry is ever subtracted."""
    squarings = max(0, math.ceil(math.log2(rate * time)))
    tick = chain.moves.toarray() / rate + np.diag(1 - chain.outflow() / rate)
    power = np.eye(chain.size)
    spent, ended = np.zeros((2, chain.size, chain.size))
    for exactly, more in zip(*_tick_weights(np.array([rate * time / 2**squarings]), np.ones(1)), strict=True):
        ended += exactly * power
        spent += more / rate * power
        power = power @ tick
    for _ in range(squarings):
        spent += ended @ spent
        ended = ended @ ended
        ended /= (ended.sum(axis=1) + spent @ chain.exits)[:, None]  # or each squaring would double the mass that leaks
    return spent, ended


class ClockRun:
    """The runs of a delay on the `chain` of the states in which it is running, whose exits stop it."""

    def __init__(self, chain: SparseChain, delay: Delay, most_ticks: float) -> None:
        self._size = chain.size
        rate = float(chain.outflow().max()) or 1 / delay.mean
        chances = np.array(delay.probabilities)
        times = np.array(delay.values)[chances > 0]
        chances = chances[chances > 0]
        ticks = rate * float(times.max())
        self._matrices: Floats | None = None
        self.rounding = 0.0
        """The relative error of a run, where that is more than a few roundings."""
        if chain.size <= _FEW_STATES and ticks > _MANY_TICKS:
            self._matrices = np.tensordot(chances, [_by_squaring(chain, rate, time) for time in times.tolist()], 1)
            return
        if ticks > most_ticks:
            raise ConvergenceError(
                f"Some {ticks:.1e} other events can pass within the delay of {times.max():g}, which is too many to "
                f'follow. Give it stages, as in {{"mean": {delay.mean:g}, "stages": 16}}.'
            )
        self._tick: Operator = lambda x, result: np.copyto(result, x)  # for states that nothing leaves
        if chain.outflow().any():
            rate, self._tick = chain.uniformised
        exactly, more = _tick_weights(rate * times, chances)
        self._weights = list(zip(exactly.tolist(), (more / rate).tolist(), strict=True))
        self.rounding = ticks * EPSILON

    def __call__(self, starts: Floats) -> tuple[Floats, Floats]:
        """For runs that start so often at each state: the time spent in each, and how often a run ends there."""
        if self._matrices is not None:
            return starts @ self._matrices[0], starts @ self._matrices[1]
        vector, following = starts.copy(), np.empty(self._size)
        spent, ended = np.zeros((2, self._size))
        for count, (exactly, stay) in enumerate(self._weights):
            if not count % _TICKS_PER_LOOK:
                check_time("following a delay")
            spent += stay * vector
            if exactly:
                ended += exactly * vector
            self._tick(vector, following)
            vector, following = following, vector
        return spent, ended
