"""The value of one policy on a finite chain."""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import ConvergenceError
from .._core.typing import EPSILON, Floats
from .._engine.request import Request
from .._engine.sweep import ShiftedSolver
from .._qbd.blocks import row_sums
from .._qbd.m_matrix import Solve, direct_solver
from .._qbd.structure import closed_classes
from .._values.finite_chain import FiniteChain

_MAX_REFINEMENTS, _MOST_LEAK = 10, 1e-7


class Value(NamedTuple):
    """r + (Q − discount)·h = gain, but for a `spread`. Under a discount, the values are h + gain / discount."""

    gain: Any
    """An array over the states where the policy has several closed classes, and otherwise a number."""
    h: Floats
    spread: float


def has_one_class(chain: FiniteChain) -> bool:
    rows = chain.inside.reshape(chain.count, -1)
    if chain.matrix is not None:
        start = divmod(int(rows.argmax()), rows.shape[1])
        if chain.matrix.closed_class(rows, start, chain.count) is not None:
            return True
    return len(closed_classes(chain.moves)) == 1


class _ByClasses:
    """For any chain. A likely state of each closed class gets an exit, which nothing takes at the right gain."""

    def __init__(self, chain: FiniteChain, request: Request) -> None:
        self._chain, self._request, classes = chain, request, closed_classes(chain.moves)
        self._pace = float(row_sums(chain.moves).max()) or 1.0
        self._pin_at(np.array([states[len(states) // 2] for states in classes]))
        visits = self._solve(self._exits, False)
        self._pin_at(np.array([states[visits[states].argmax()] for states in classes]))
        self._times, self.count = self._solve(np.ones(len(visits)), True)[self._pins], len(classes)

    def _pin_at(self, pins: Any) -> None:
        moves, request = self._chain.moves, self._request
        self._pins, self._exits = pins, np.zeros(moves.shape[0])
        self._exits[pins] = self._pace
        self._solve: Solve
        if self._chain.can_factor:
            self._solve = direct_solver(moves, self._exits, _MOST_LEAK, request.memory_limit)  # type: ignore[assignment]
            return
        from .._engine.point_sweep import PointSweep

        solver = ShiftedSolver(PointSweep(moves, self._exits), 1e-12, request.progress)
        self._solve = lambda source, right: solver.solve(0.0, source, right=right, slack=1e4).copy()

    def correction(self, reward: Floats) -> tuple[Floats, Floats]:
        chain, own, source = self._chain, reward[self._chain.inside], np.zeros(len(self._exits))
        source[self._pins] = gains = self._solve(own, True)[self._pins] / self._times
        gain = self._solve(self._pace * source, True) if self.count > 1 else np.full(len(own), gains[0])
        return chain.spread(gain), chain.spread(self._solve(own - gain, True))


def _refined(chain: FiniteChain, reward: Floats, discount: float, h: Floats, allowed: float) -> Value:
    best = Value(0.0, h, math.inf)
    for _ in range(_MAX_REFINEMENTS):
        gains = np.asarray(reward + chain.times_q(h) - discount * h, np.float64)
        low, high = float(gains[chain.inside].min()), float(gains[chain.inside].max())
        if not high - low < 0.7 * best.spread:
            break
        if (best := Value((low + high) / 2, h, high - low)).spread <= allowed:
            break
        h = (
            h
            + chain.correction(gains - best.gain, float(np.clip(allowed / best.spread / 10, 1e-12, 1e-2)), discount)[1]
        )
        h -= np.median(h[0][chain.inside[0]]) if chain.inside[0].any() else 0.0  # keeps the digits where the mass is
        h *= chain.inside
    return best


def pace_of(chain: FiniteChain) -> float:
    """No state is left at a higher rate."""
    return sum(float(table.rates.max()) for table in chain.tables)


def rounding_of(chain: FiniteChain, reward: Floats, h: Floats) -> float:
    """The spread that the digits of h may leave."""
    return 4 * EPSILON * (pace_of(chain) * float(np.abs(h).max()) + float(np.abs(reward).max()))


def by_refining(chain: FiniteChain, reward: Floats, discount: float, h: Floats, allowed: float) -> Value | None:
    """From this guess at h. None if the chain splits into classes, or nearly."""
    if discount or has_one_class(chain):
        with contextlib.suppress(*[ConvergenceError] * (not discount)):
            found = _refined(chain, reward, discount, h, allowed)
            if found.spread <= max(allowed, 10 * rounding_of(chain, reward, found.h)) or discount:
                return found
    return None


def by_classes(chain: FiniteChain, reward: Floats, allowed: float, request: Request) -> Value:
    with np.errstate(all="ignore"):
        solver, whole = _ByClasses(chain, request), np.broadcast_to(reward, chain.inside.shape)
        gain, h = solver.correction(whole)
        for _ in range(3):
            more, step = solver.correction(np.asarray(whole + chain.times_q(h) - gain, np.float64))
            gain, h = gain + more, h + step
    left = float(np.abs(whole + chain.times_q(h) - gain)[chain.inside].max())
    gains = gain[chain.inside]
    return Value(gain if np.ptp(gains) > allowed / 4 else float(gains.mean()), h, 2 * left)


def evaluate(chain: FiniteChain, reward: Floats, discount: float, h: Floats, allowed: float, request: Request) -> Value:
    return by_refining(chain, reward, discount, h, allowed) or by_classes(chain, reward, allowed, request)
