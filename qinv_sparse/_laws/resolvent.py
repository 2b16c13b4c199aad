"""x·(σ − Q) = b on a process's live states: by sweeps; or else by sparse factors; or else with no subtraction."""

import contextlib
import math
from functools import cached_property
from typing import Any, cast

import numpy as np

from .._core.errors import ConvergenceError
from .._core.typing import Floats, Progress
from .._engine.sweep import ShiftedSolver
from .._qbd.m_matrix import direct_solver
from .process import Process

_ALWAYS_FACTORED, _MOST_FACTORED, _MOST_FILL = 2e6, 2_000_000, 2e7
_MAX_REFINEMENTS = 12
_SLACK = 200  # still a tenth of the tolerance


class Resolvent:
    """Its vectors hold the live states only. Each solution is right for a b that is off by a share `accuracy`."""

    def __init__(self, process: Process, accuracy: float, progress: Progress) -> None:
        self._process, self._accuracy, self._progress, self._factors = (
            process,
            accuracy,
            progress,
            cast(Any, (math.nan, None)),
        )
        states, width = len(process.places), process.width
        self._can_factor = states <= _MOST_FACTORED and states * min(width, 6 * math.sqrt(width)) <= _MOST_FILL
        sweep = process.block_sweep()
        self._places: Any = process.places if sweep else slice(None)
        if sweep is None and (states * width > _ALWAYS_FACTORED or not self._can_factor):
            from .._engine.point_sweep import PointSweep

            sweep = PointSweep(*self._matrix)
        self._shifted = ShiftedSolver(sweep, accuracy, progress) if sweep else None
        self._source = np.zeros(len(sweep.x) if sweep else 0)

    @cached_property
    def _matrix(self) -> tuple[Any, Floats]:
        process = self._process
        return process.moves(), (process.ending + process.losing)[process.places]

    def solve(self, shift: float, right: Floats) -> Floats:
        if self._shifted is not None:
            with contextlib.suppress(*[ConvergenceError] * self._can_factor):
                self._source[self._places] = right
                return np.array(
                    self._shifted.solve(shift, self._source, slack=1 if self._can_factor else _SLACK)[self._places]
                )
            self._shifted = None
        if shift != self._factors[0]:
            moves, exits = self._matrix
            self._factors = shift, direct_solver(moves, exits + shift, self._accuracy, self._process.budget)
        return self._factors[1](right, False)
