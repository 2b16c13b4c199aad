"""What every law over time stands on: a process is followed, step by step, as far as it is asked to."""

import bisect
import math
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._core.errors import ConvergenceError
from .._core.typing import Floats
from .._engine.linear_solver import LinearSolver
from .._engine.request import Request
from .stopped_chain import StoppedChain
from .time_steps import NEGLIGIBLE, QuasiStationaryStep, Reader, ShiftInvertStep, Uniformisation

_GROWTH, _MOST_DECAY, _MOST_STEPS = 4, 8, 400


class TimeStepper:
    """`watch` is told of the integrals at the end of each step, and may raise."""

    def __init__(
        self, process: StoppedChain, read: Reader, request: Request, watch: Callable[[Floats], None] | None = None
    ) -> None:
        self._process, self._read = process, read
        self._accuracy, self._progress = max(request.tol / 100, 1e-13), request.progress
        self._watch, self.lock, self._vector = watch, threading.RLock(), process.start
        self._starts, self._before = [0.0], [0 * read(process.start)]
        self._steps: list[Any] = [self._ticks(process.start, 0.0)]
        self._wanted, self._implicit_from, self._calm = math.inf, 0.0, 0

    @cached_property
    def resolvent(self) -> LinearSolver:
        return LinearSolver(self._process.chain, self._progress, self._accuracy / 20)

    def _ticks(self, vector: Floats, time: float) -> Uniformisation:
        return Uniformisation(
            self._process.chain, vector, self._read, lambda text: self._progress(f"from time {time:.3g}: {text}")
        )

    def _settled(self, vector: Floats) -> QuasiStationaryStep:
        process = self._process
        if not process.ending.any():
            return QuasiStationaryStep(self._read(vector), 0.0)
        # One solve gives the rate of decay to full relative accuracy, however small it is.
        times, places = process.chain.vector(), process.chain.places
        times[places] = self.resolvent.solve(0.0, vector[places])
        rate = float(vector.sum() / times.sum())
        return QuasiStationaryStep(rate * self._read(times), rate)

    def _next(self, vector: Floats, time: float) -> Any:
        process, mass = self._process, float(vector.sum())
        hazard = float(vector @ (process.ending + process.losing)) / (mass or 1.0)
        if mass < NEGLIGIBLE:
            return QuasiStationaryStep(self._read(vector), hazard or 1 / time)
        change = float(np.abs(vector / mass - self._vector / self._vector.sum()).sum())
        self._calm = self._calm + 1 if change <= self._accuracy else 0
        if self._calm == 2:  # the second step was several times as long as the first
            return self._settled(vector)
        ticks = self._ticks(vector, time)
        # A step in which the mass falls by less keeps the far tail's digits.
        wanted = min(self._wanted, _GROWTH * time, _MOST_DECAY / (hazard + 1e-300))
        if time < self._implicit_from or wanted < ticks.span / 4:
            return ticks
        self._progress(f"from time {time:.3g}: an implicit step")
        with np.errstate(all="ignore"):
            step = ShiftInvertStep(process.chain, self.resolvent, vector, self._read, wanted, self._accuracy)
        self._wanted = (_GROWTH if step.span == wanted else 1) * max(step.span, wanted / 16, ticks.span)
        if step.span < ticks.span / 4:
            self._implicit_from = min(2 * time, time + 16 * ticks.span)
            return ticks
        return step

    def at(self, time: float) -> tuple[Floats, Floats]:
        """The values at this time, and their integrals from time 0."""
        with self.lock:
            while time > (end := self._starts[-1] + self._steps[-1].span):
                if len(self._steps) > _MOST_STEPS:
                    raise ConvergenceError(
                        f"The chain could be followed only to time {end:.6g}; ask for an earlier one."
                    )
                last = self._steps[-1]
                integrals = self._before[-1] + last.at(last.span)[1]
                if self._watch:
                    self._watch(integrals)
                following = self._next(vector := last.end(), end)
                self._steps[-1], self._vector = last.finished(), vector
                self._starts, self._before = [*self._starts, end], [*self._before, integrals]
                self._steps.append(following)
            number = bisect.bisect_right(self._starts, time) - 1
            values, integrals = self._steps[number].at(time - self._starts[number])
            if self._watch and self._steps[number].span < math.inf:
                self._watch(self._before[number] + integrals)
            return values, self._before[number] + integrals
