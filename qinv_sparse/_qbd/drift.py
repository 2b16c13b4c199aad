"""The load ρ and the decay rate η of any QBD, from its phase process."""

import math
from typing import Any

import numpy as np

from .._core.decay import Decay, find_decay
from .._core.errors import ModelError
from .._core.typing import EPSILON, Floats, Sparse
from .blocks import diagonal_matrix, off_diagonal, row_sums
from .generator import Generator
from .stationary import SingularError, factor, net_inflow, stationary
from .structure import closed_classes, phase_moves

_MAX_REFINEMENTS = 8


def _among(block: Sparse, phases: Any) -> Sparse:
    return block if len(phases) == block.shape[0] else block[phases][:, phases]


class _PhaseClass:
    """A closed class of the phase process, and the level's drift within it."""

    def __init__(self, qbd: Generator, moves: Sparse, phases: Any) -> None:
        self._down, self._up = _among(qbd.down, phases), _among(qbd.up, phases)
        self._local = off_diagonal(_among(qbd.local, phases))
        self._down_rates, self._up_rates = row_sums(self._down), row_sums(self._up)
        vector = stationary(_among(moves, phases))
        rising, falling = float(vector @ self._up_rates), float(vector @ self._down_rates)
        if not rising and not falling:
            raise ModelError(
                f"The process has a closed class on every level: from phase {phases[0]} it never moves up or down "
                "again. Is a row of the blocks all zero? Give that phase a way out."
            )
        self.load = rising / falling if falling else math.inf
        self._pin = int((vector * (self._down_rates + self._up_rates)).argmax())

    def _excess(self, rate: float) -> float:
        """log of (flow up / η) over flow down, for the v that solves v·(up/η + local + η·down) = 0 off one phase."""
        moves = off_diagonal(self._up / rate + self._local + rate * self._down)
        gains = (1 - rate) * (self._up_rates / rate - self._down_rates)
        vector: Floats = np.zeros(len(gains))
        vector[self._pin] = 1.0
        rest = (vector == 0).nonzero()[0]
        if len(rest):
            try:
                factors = factor(_among(diagonal_matrix(row_sums(moves) - gains) - moves, rest), "MMD_AT_PLUS_A")
            except SingularError:
                return math.inf
            if not (factors.U.diagonal() > 0).all():  # past the pole
                return math.inf
            for _ in range(_MAX_REFINEMENTS):
                step = factors.solve((net_inflow(moves, vector) + gains * vector)[rest], "T")
                vector[rest] += step
                if np.abs(step).sum() <= 100 * EPSILON * vector.sum():
                    break
        ratio = float(vector @ self._up_rates / rate / (vector @ self._down_rates))
        return math.log(max(ratio, 1e-300)) if math.isfinite(ratio) else math.inf

    def decay(self, tol: float) -> Decay:
        if not self.load:
            return Decay(0.0, 0.0)
        with np.errstate(all="ignore"):
            return find_decay(self._excess, 0.0, max(self.load, 1e-3), math.log(self.load), tol)


class QBDDrift:
    """`load` is that of the worst closed class of phases; `decay` is R's spectral radius."""

    def __init__(self, qbd: Generator) -> None:
        moves = phase_moves(qbd)
        classes = closed_classes(moves)
        self._qbd = qbd
        self._classes = [_PhaseClass(qbd, moves, phases) for phases in classes]
        self._transient = np.setdiff1d(np.arange(qbd.phases), np.concatenate(classes))
        self.load = max(phases.load for phases in self._classes)

    def _transient_phases_decay_faster(self, rate: float) -> bool:
        level = self._qbd.repeating
        try:
            factors = factor(-_among(level.up / rate + level.local + rate * level.down, self._transient))
        except SingularError:
            return False
        return bool((factors.U.diagonal() > 0).all())

    def decay(self, tol: float) -> Decay:
        """η, with 1 − η to a relative `tol`. The process must be stable."""
        rate, error = max(phases.decay(tol) for phases in self._classes)
        if len(self._transient) and not self._transient_phases_decay_faster(max(rate, EPSILON)):
            high = 1.0
            while high - rate > max(tol * (1 - high), EPSILON):
                middle = (rate + high) / 2
                rate, high = (rate, middle) if self._transient_phases_decay_faster(middle) else (middle, high)
            error = high - rate
        return Decay(rate, error + 4 * EPSILON)
