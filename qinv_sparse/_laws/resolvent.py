"""x·(σ − Q) = b on a process's live states: by sweeps; or else by sparse factors; or else with no subtraction."""

import contextlib
import math
from functools import cached_property
from typing import Any

import numpy as np

from .._core.errors import ConvergenceError
from .._core.krylov import Krylov
from .._core.typing import EPSILON, Floats, Progress
from .._oneway.order import find_order
from .._oneway.sweeper import Sweeper
from .._qbd.blocks import diagonal_matrix, row_sums
from .._qbd.exact_band import ExactBand
from .._qbd.stationary import factor, net_inflow
from .process import Process

_ALWAYS_FACTORED, _MOST_FACTORED, _MOST_FILL = 20_000, 2_000_000, 2e7
_MOST_STEPS, _BASIS_BYTES, _MAX_RESTARTS, _MAX_REFINEMENTS = 150, 3e8, 30, 12


class Resolvent:
    """Its vectors hold the live states only. Each solution is right for a b that is off by a share `accuracy`."""

    def __init__(self, process: Process, accuracy: float, progress: Progress) -> None:
        self._process, self._accuracy, self._progress = process, accuracy, progress
        self._shift, self._factors = math.nan, (math.nan, None)
        grid, bands, states = process.ladder.grid, process.bands, len(process.places)
        width = states / max((bands.depth, *grid.shape))
        self._can_factor = states <= _MOST_FACTORED and states * min(width, 6 * math.sqrt(width)) <= _MOST_FILL
        order = find_order(grid.shape, bands, process.live.any(axis=0), may_end=True)
        self._sweeper: Sweeper | None = None
        self._banded: ExactBand | None = None
        if order is not None and (order.cyclic or states > _ALWAYS_FACTORED):
            self._sweeper = Sweeper(bands, order, process.ladder.budget)
            size = max(1, self._sweeper.size)
            self._krylov = Krylov(size, int(np.clip(_BASIS_BYTES / 8 / size, 10, _MOST_STEPS)))

    def _swept(self, sweeper: Sweeper, shift: float, right: Floats) -> Floats:
        if shift != self._shift and not sweeper.factor(killing=shift):
            raise ConvergenceError("A step of the sweep is singular.")
        self._shift, source, places = shift, self._process.bands.vector(), self._process.places
        source[places], allowed, best = right, self._accuracy * float(np.abs(right).sum()), math.inf
        flow, image = np.zeros((2, sweeper.size))
        loss = max(EPSILON / 8, self._accuracy / 100 / max(1, sweeper.iterated_groups))

        def operator(vector: Floats, result: Floats) -> None:
            self._progress(f"solving on {len(places):,} states: sweep {sweeper.sweeps + 1}")
            sweeper.run(vector, result, loss)
            np.subtract(vector, result, out=result)

        for _ in range(_MAX_RESTARTS):
            sweeper.run(flow, image, loss, source)
            # The sweep's own rounding counts too, which matters where the chain goes round very many times.
            residual = float(np.abs(np.subtract(image, flow, out=image)).sum() + EPSILON * np.abs(flow).sum())
            if residual <= allowed:
                return sweeper.x[places]
            if not residual < 0.9 * best:
                break
            best, self._krylov.basis[0] = residual, image
            self._krylov.solve(operator, max(1e-14, allowed / residual / 10), flow)
        raise ConvergenceError("The chain goes round too many times, or mixes too slowly, for its size.")

    @cached_property
    def _matrix(self) -> tuple[Any, Floats]:
        process = self._process
        return process.moves(), (process.ending + process.losing)[process.places]

    def _factored(self, shift: float, right: Floats) -> Floats:
        moves, exits = self._matrix
        if shift != self._factors[0]:
            self._progress(f"factoring {len(right):,} states")
            self._factors = shift, factor(diagonal_matrix(row_sums(moves) + exits + shift) - moves, "MMD_AT_PLUS_A")
        factors: Any = self._factors[1]
        x = factors.solve(right, "T")
        for _ in range(_MAX_REFINEMENTS):
            step = factors.solve(right + net_inflow(moves, x) - (exits + shift) * x, "T")
            x += step
            if np.abs(step).sum() <= self._accuracy * np.abs(x).sum():
                return x
        raise ConvergenceError("The chain ends too rarely, beside its fastest rates, for its size.")

    def solve(self, shift: float, right: Floats) -> Floats:
        if self._sweeper is not None:
            with contextlib.suppress(*[ConvergenceError] * self._can_factor):
                return self._swept(self._sweeper, shift, right)
            self._sweeper = None
        if not self._can_factor:
            raise ConvergenceError("The chain has no order to sweep in, and is too large to factor.")
        if self._banded is None:
            with contextlib.suppress(ConvergenceError):
                return self._factored(shift, right)
            self._banded = ExactBand(*self._matrix, self._process.ladder.budget)
        return self._banded.solve(shift, right)
