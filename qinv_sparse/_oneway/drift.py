"""The load and the decay rate of a chain of events, from sweeps over a single far level.

η is where the sweep of that level, with each move weighted by η^−shift, has Perron root 1.
"""

import contextlib
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._chain.bands import Bands
from .._chain.forms import Forms
from .._chain.stencil import BASE, SHIFT
from .._core.decay import Decay, find_decay
from .._core.errors import ConvergenceError
from .._core.krylov import Krylov
from .._core.typing import EPSILON, Floats
from .._qbd.blocks import off_diagonal
from .._qbd.drift import QBDDrift
from .._qbd.far_drift import rise_over_fall
from .._qbd.ladder import Pull
from .order import find_order
from .sweeper import Sweeper

_FACTORED_PHASES = 400
_MAX_RESTARTS, _MOST_STEPS = 20, 100
_ACCURACY = 1e-13
_BYTES_PER_PHASE = 400


class _Level:
    """One level, in the phases that `seen` lead to."""

    def __init__(self, forms: Forms, level: int, seen: Any) -> None:
        self._forms, self.tables = forms, forms.ladder.tabulator.at(levels := np.array([level]))
        self.bands = Bands.of(forms.ladder.stencil(levels, self.tables))
        spans, values = self.bands.profiles[:2]
        self._shifts, self._rates = spans[:, SHIFT], values[spans[:, BASE]]
        self._seen, self._flow, self._gap = seen, np.empty(0), 1.0

    @cached_property
    def alive(self) -> Any:
        return self.bands.tilted(1.0).reached(self._seen[None])[0]

    def _by_phase(self, weights: Floats) -> Floats:
        rates = (self._rates * weights)[self.bands.links.profiles]
        return np.asarray(np.bincount(self.bands.sources, rates, self.bands.phases), np.float64)

    @cached_property
    def pulls(self) -> tuple[Floats, Floats]:
        """Each phase's rates of rise and of fall."""
        return self._by_phase(np.maximum(self._shifts, 0)), self._by_phase(np.maximum(-self._shifts, 0))

    def factored_ratio(self) -> float | None:
        starts, targets, profiles = self.bands.links
        moves = sp.csr_array((self._rates[profiles], targets.copy(), starts), shape=(self.bands.phases,) * 2)
        moves.sum_duplicates()
        alive = self.alive
        return rise_over_fall(Pull(off_diagonal(moves[alive][:, alive]), *(rates[alive] for rates in self.pulls)))

    @cached_property
    def _sweeper(self) -> Sweeper:
        plain, one = self.bands.tilted(1.0), self.bands.only(0, int(self.alive.argmax()))
        irreducible = all((plain.reached(one, backward=way)[0] >= self.alive).all() for way in (False, True))
        order = find_order(self._forms.grid.shape, plain, self.alive) if irreducible else None
        if order is None or (self.alive.sum() <= _FACTORED_PHASES * (1 if order.cyclic else 20)):
            raise ConvergenceError("A factorisation suits these phases better than a sweep.")
        return Sweeper(plain, order, self._forms.ladder.budget)

    def _perron(self, decay: float, accuracy: float) -> tuple[float, Floats] | None:
        """The root, and the masses for a flow that sums to 1. None if those are infinite."""
        sweeper, pitch = self._sweeper, self.bands.pitch
        if not sweeper.factor(self.bands.tilted(decay)):
            return None
        flow = self._flow if self._flow.size else np.ones(len(sweeper.returns))
        padded, image = np.zeros((2, sweeper.size))
        tolerance = accuracy / 10 / max(1, sweeper.iterated_groups)

        def sweep(vector: Floats, result: Floats) -> None:
            padded[::pitch] = vector
            sweeper.run(padded, image, tolerance)
            result[:] = image[::pitch]

        krylov, following, gap = Krylov(len(flow), _MOST_STEPS), np.empty(len(flow)), 0.0
        for _ in range(_MAX_RESTARTS):
            sweep(flow := np.abs(flow) / np.abs(flow).sum(), following)
            if not 1e-280 < (root := float(following.sum())) < 1e140:
                return None if not root < 1 else (1e-280, sweeper.x[::pitch])
            residual = float(np.abs(following / root - flow).sum())
            if residual <= accuracy * gap or (residual < 30 * EPSILON and 1e3 * accuracy * gap > 30 * EPSILON):
                self._flow = flow
                return root, sweeper.x[::pitch]
            flow = following / root
            self._gap = gap = min(self._gap, krylov.dominant_vector(sweep, accuracy * self._gap / 10, flow))
        raise ConvergenceError("The phases of a far level did not settle.")

    def swept_flows(self, accuracy: float) -> tuple[float, float]:
        """The levels risen, and those fallen, in a cycle."""
        if (found := self._perron(1.0, accuracy)) is None:
            raise ConvergenceError("The phases of a far level did not settle.")
        return float(found[1] @ self.pulls[0]), float(found[1] @ self.pulls[1])

    def excess(self, decay: float, accuracy: float) -> float:
        """log(Perron root) / (1 − η). By the balance of flows, the root at η = 1 divides out without cancellation."""
        if (found := self._perron(decay, accuracy)) is None:
            return math.inf
        if abs(found[0] - 1) > 0.1:
            return math.log(found[0]) / (1 - decay)
        gain = float(found[1] @ self._by_phase(np.expm1(-self._shifts * math.log(decay))))
        return math.log1p(gain) / (1 - decay)


def _ratio(up: float, down: float) -> float:
    return up / down if down else math.inf if up else 0.0


class ChainDrift:
    """Of a chain that repeats, with the decay per group of levels. What sweeps cannot settle is factored."""

    def __init__(self, forms: Forms, generator: Callable[[], Any]) -> None:
        self._generator, self._jump = generator, forms.jump
        forms.ladder.require_room(1, _BYTES_PER_PHASE)
        self._level = _Level(forms, (forms.chain.repeats_from or 0) + forms.jump, forms.far_phases)
        self._flows: tuple[float, float] | None = None
        with contextlib.suppress(ConvergenceError):
            self._flows = self._level.swept_flows(_ACCURACY)
        self.load = _ratio(*self._flows) if self._flows else self._factored.load

    @cached_property
    def _factored(self) -> QBDDrift:
        return QBDDrift(self._generator())

    def decay(self, tol: float) -> Decay:
        if not self.load:
            return Decay(0.0, 0.0)
        if self._flows:
            accuracy, at_one = max(_ACCURACY, tol * (1 - self.load) / 5), self._flows[0] - self._flows[1]
            with contextlib.suppress(ConvergenceError), np.errstate(all="ignore"):
                guess = max(self.load, 1e-3)
                rate, error = find_decay(lambda rate: self._level.excess(rate, accuracy), 0.0, guess, at_one, tol)
                return Decay(rate**self._jump, self._jump * (error + tol * (1 - rate) / 5 + 4 * EPSILON))
        return self._factored.decay(tol)


class FarRatios:
    """The rise over the fall at any level of a chain that does not repeat, or a bound where that is plainly small."""

    def __init__(self, forms: Forms, seen: Any) -> None:
        self._forms, self._seen = forms, seen
        self._last: tuple[list[Any], float | None] = ([], None)

    def __call__(self, level: int) -> float | None:
        far = _Level(self._forms, level, self._seen)
        arrays = [*far.bands.links, *far.bands.profiles]
        if len(self._last[0]) and all(map(np.array_equal, arrays, self._last[0])):
            return self._last[1]
        self._last = arrays, self._computed(far)
        return self._last[1]

    def _computed(self, far: _Level) -> float | None:
        alive = far.alive.reshape(1, *self._forms.grid.shape)
        for table in far.tables:
            wrong = np.zeros(table.rates.shape, bool)
            for fault in table.faults:
                wrong.flat[fault.among] = True
            if (wrong & alive).any():
                return None  # whether those states can be reached shows once a cut gets there
        up, down = (rates[far.alive] for rates in far.pulls)
        if (bound := _ratio(up.max(), down.min())) < 0.9:
            return bound
        try:
            return _ratio(*far.swept_flows(1e-9))
        except ConvergenceError:
            return far.factored_ratio()
