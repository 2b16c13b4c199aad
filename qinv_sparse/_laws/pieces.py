"""A schedule's processes, one after another; and the law that one period leads back to."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._chain.space import LevelSpace
from .._core.errors import ConvergenceError, ResourceError
from .._core.fixed_point import FixedPoint
from .._core.krylov import Krylov, Residual, basis_length, restarted
from .._core.typing import Floats
from .._engine.request import Request
from .schedule import Schedule
from .stopped_chain import BYTES_PER_STATE, StoppedChain, stopped_on_levels
from .time_steps import Ticks

_MOST_TICKS = 3e7  # some minutes' work on even the smallest chain
ROUNDING = 3e-13
"""The mass by which a period's many ticks may move a law through rounding alone."""
Read = Callable[[Floats], Floats]


def _nothing(_: Floats) -> Floats:
    return np.ones(1)


class Pieces:
    """The schedule's processes on the same states: all that any of them leads to."""

    def __init__(self, spaces: Sequence[LevelSpace], start: Floats, schedule: Schedule, request: Request) -> None:
        self._schedule, self._request, alive, made = schedule, request, start > 0, dict[int, StoppedChain]()
        spaces[0].require_room(len(start), BYTES_PER_STATE + 60 * len(set(map(id, spaces))))
        while stale := [s for s in spaces if id(s) not in made or not made[id(s)].live[alive].all()]:
            made[id(stale[0])] = process = stopped_on_levels(stale[0], alive.astype(float))
            alive = alive | process.live
        self.processes = [made[id(space)] for space in spaces]
        self.start, self._ticks = self.processes[0].chain.vector(start), 0.0
        self.ends = [*schedule.starts[1:], schedule.period or math.inf]

    def steps(self, vector: Floats, reads: Sequence[Read], until: float) -> Iterator[tuple[int, float, Ticks]]:
        """Through one period, or up to a time in it: each step's piece and first time. `vector` follows in place."""
        for number, (process, now, end) in enumerate(
            zip(self.processes, self._schedule.starts, self.ends, strict=True)
        ):
            left = min(end, until) - now
            if self._ticks + left * process.chain.uniformised[0] > _MOST_TICKS:
                raise ResourceError(
                    f"Following the schedule takes over {_MOST_TICKS:.0e} steps of its fastest rate; ask for earlier "
                    "times, or state a very fast service as service_time = 0."
                )
            self._ticks += max(left, 0) * process.chain.uniformised[0]
            while left >= 0:
                self._request.progress(f"time {now:.4g} of the schedule")
                yield number, now, (step := Ticks(process.chain, vector, reads[number], lambda _: None, left))
                vector[:], now, left = step.end(), now + step.span, left - step.span or -1

    def periodic(self, guess: Floats) -> tuple[Floats, float]:
        """The law that one period leads back to, and the mass that a period takes from it over the top level."""
        reads = [_nothing] * len(self.processes)
        levels = len(self.processes[0].levels)
        krylov = Krylov(len(guess), basis_length(len(guess), self._request.memory_limit))
        law, leak, before = guess.copy(), 0.0, math.inf

        def change(vector: Floats, image: Floats) -> None:
            image[:] = vector
            for _ in self.steps(image, reads, self.ends[-1]):
                pass
            image -= vector

        def measure() -> Residual:
            nonlocal leak, before
            np.maximum(law, 0, out=law)
            np.divide(law, law.sum(), out=law)
            residual = krylov.basis[0]
            change(law, residual)
            leak = -float(residual.sum())
            residual += leak * law
            size = float(np.abs(residual).sum())
            allowed = max(self._request.tol / (10 * levels * krylov.amplification), 10 * leak)
            if before == math.inf:
                allowed = min(allowed, size / 10)  # only a cycle shows how much the residual understates the error
            elif size > before / 3:
                allowed = max(allowed, ROUNDING)
            before = size
            return Residual(size, allowed)

        def cycle(reduction: float) -> None:
            FixedPoint(krylov, 1, 1).add_step(change, law, float(np.clip(reduction, 1e-13, 1e-2)), 1.0)

        residual = restarted(measure, cycle, patience=2)
        if not residual.is_small:
            raise ConvergenceError(f"The periodic law still moves by {residual.size:.1e} in a period; loosen tol.")
        return law, leak
