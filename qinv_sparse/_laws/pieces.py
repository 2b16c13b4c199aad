"""A schedule's processes, one after another; and the law that one period leads back to."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._chain.space import LevelSpace
from .._core.errors import ConvergenceError, ResourceError
from .._core.fixed_point import FixedPoint
from .._core.krylov import Krylov
from .._core.typing import Floats
from .._engine.request import Request
from .level_process import LevelProcess
from .process import BYTES_PER_STATE
from .schedule import Schedule
from .time_steps import Ticks

_MOST_TICKS, _MOST_STEPS, _MAX_RESTARTS, ROUNDING = 3e7, 80, 12, 3e-13
Read = Callable[[Floats], Floats]


def _nothing(_: Floats) -> Floats:
    return np.ones(1)


class Pieces:
    """The schedule's processes on the same states: all that any of them leads to."""

    def __init__(self, spaces: Sequence[LevelSpace], start: Floats, schedule: Schedule, request: Request) -> None:
        self._schedule, self._request, alive, made = schedule, request, start > 0, dict[int, LevelProcess]()
        spaces[0].require_room(len(start), BYTES_PER_STATE + 60 * len(set(map(id, spaces))))
        while stale := [s for s in spaces if id(s) not in made or not made[id(s)].live[alive].all()]:
            made[id(stale[0])] = process = LevelProcess(stale[0], alive.astype(float))
            alive = alive | process.live
        self.processes = [made[id(space)] for space in spaces]
        self.start, self._ticks = self.processes[0].matrix.vector(start), 0.0
        self.ends = [*schedule.starts[1:], schedule.period or math.inf]

    def steps(self, vector: Floats, reads: Sequence[Read], until: float) -> Iterator[tuple[int, float, Ticks]]:
        """Through one period, or up to a time in it: each step's piece and first time. `vector` follows in place."""
        for number, (process, now, end) in enumerate(
            zip(self.processes, self._schedule.starts, self.ends, strict=True)
        ):
            left = min(end, until) - now
            if self._ticks + left * process.clock[0] > _MOST_TICKS:
                raise ResourceError(
                    f"Following the schedule takes over {_MOST_TICKS:.0e} steps of its fastest rate; ask for earlier "
                    "times, or state a very fast service as service_time = 0."
                )
            self._ticks += max(left, 0) * process.clock[0]
            while left >= 0:
                self._request.progress(f"time {now:.4g} of the schedule")
                yield number, now, (step := Ticks(process, vector, reads[number], lambda _: None, left))
                vector[:], now, left = step.end(), now + step.span, left - step.span or -1

    def periodic(self, guess: Floats) -> tuple[Floats, float]:
        """And the mass that a period takes over the top level."""
        budget, reads, levels = (
            self._request.memory_limit,
            [_nothing] * len(self.processes),
            self.processes[0].matrix.depth,
        )
        krylov = Krylov(len(guess), int(np.clip(budget / 32 / len(guess), 8, _MOST_STEPS)))

        def change(vector: Floats, image: Floats) -> None:
            image[:] = vector
            for _ in self.steps(image, reads, self.ends[-1]):
                pass
            image -= vector

        best = math.inf
        for _ in range(_MAX_RESTARTS):
            guess = np.maximum(guess, 0) / np.maximum(guess, 0).sum()
            change(guess, residual := np.empty(len(guess)))
            leak = -float(residual.sum())
            size = float(np.abs(np.add(residual, leak * guess, out=krylov.basis[0])).sum())
            wanted = max(self._request.tol / (10 * levels * krylov.amplification), 10 * leak)
            if best < math.inf and (size <= wanted or ROUNDING > size > best / 3):
                return guess, leak
            best = size
            FixedPoint(krylov, 1, 1).add_step(
                change, guess, float(np.clip(wanted / 10 / (size or 1), 1e-13, 1e-2)), 1.0
            )
        raise ConvergenceError(f"The periodic law still moves by {size:.1e} in a period; loosen tol.")
