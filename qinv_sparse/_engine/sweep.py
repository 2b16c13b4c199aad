"""What a sweep is, and the linear solves that stand on any."""

import math
from abc import ABC, abstractmethod

import numpy as np

from .._core.errors import ConvergenceError
from .._core.krylov import Krylov
from .._core.typing import EPSILON, Floats, Progress

_MOST_STEPS, _BASIS_BYTES, _MAX_RESTARTS = 150, 3e8, 30


class Sweep(ABC):
    """A splitting σ − Q = M − N, in which M is cheap to solve with, and N and M⁻¹ have no negative entry.

    N leads only into the *returns*, so an iteration needs a vector only there: a *flow* of `size` entries. A sweep
    that iterates within M does so until a relative `loss` is left.
    """

    size: int
    x: Floats
    """The last sweep's vector over all states."""
    seconds: float
    """About what the last sweep cost."""
    is_exact = True
    """It has no loss."""

    @abstractmethod
    def factor(self, shift: float = 0.0) -> bool:
        """Make M ready for this σ. False if M⁻¹ would be infinite."""

    @abstractmethod
    def left(self, flow: Floats, image: Floats, loss: float, source: Floats | None = None) -> None:
        """x = (flow + source)·M⁻¹, and image = x·N."""

    @abstractmethod
    def right(self, values: Floats, image: Floats, loss: float, source: Floats | None = None) -> None:
        """x = M⁻¹·(N·values + source), and image = x at the returns."""

    @abstractmethod
    def flow_of(self, x: Floats) -> Floats:
        """x·N."""

    @abstractmethod
    def at_returns(self, vector: Floats) -> Floats: ...


class ShiftedSolver:
    """x·(σ − Q) = b, or (σ − Q)·x = b, by GMRES on a sweep, to a relative residual `accuracy`."""

    def __init__(self, sweep: Sweep, accuracy: float, progress: Progress) -> None:
        self._sweep, self._accuracy, self._progress, self._shift = sweep, accuracy, progress, math.nan
        size = max(1, sweep.size)
        self._krylov = Krylov(size, int(np.clip(_BASIS_BYTES / 8 / size, 20, _MOST_STEPS)))

    def solve(self, shift: float, source: Floats, *, right: bool = False, slack: float = 1.0) -> Floats:
        """Where rounding stops it, `slack` times the residual will do. The result is the sweep's own vector."""
        sweep, (flow, image) = self._sweep, np.zeros((2, self._sweep.size))
        if shift != self._shift and not sweep.factor(shift):
            raise ConvergenceError("A step of the sweep is singular.")
        self._shift, best, loss = shift, math.inf, max(EPSILON / 8, self._accuracy / 100)
        run, order = (sweep.right, np.inf) if right else (sweep.left, 1)

        def norm(vector: Floats) -> float:
            return float(np.linalg.norm(vector, order)) if vector.size else 0.0

        def operator(vector: Floats, result: Floats) -> None:
            self._progress(f"solving on {len(source):,} states: sweep {self._krylov.steps + 1}")
            run(vector, result, loss)
            np.subtract(vector, result, out=result)

        for _ in range(_MAX_RESTARTS):
            run(flow, image, loss, source)
            allowed = self._accuracy * norm(sweep.x if right else source)
            # The sweep's own rounding counts too, which matters where the chain goes round very many times.
            if (residual := norm(np.subtract(image, flow, out=image)) + EPSILON * norm(flow)) <= allowed:
                return sweep.x
            if not residual < 0.9 * best:
                if residual <= slack * allowed:
                    return sweep.x
                break
            best, self._krylov.basis[0] = residual, image
            self._krylov.solve(operator, max(1e-8 if right else 1e-14, allowed / residual / 10), flow)
        raise ConvergenceError("The chain goes round too many times, or mixes too slowly, for its size.")
