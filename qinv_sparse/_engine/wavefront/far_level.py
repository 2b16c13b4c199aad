"""The load ρ and the decay rate η of a model, from sweeps over a single level.

η is the root in (0, 1) at which v·(up/η + local + η·down) = 0 has a positive solution: the point where
the single-level sweep, with D1/η inside M, has Perron root 1. At η = 1 the same v defines the load.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.decay import Decay, find_decay
from ..._core.errors import ConvergenceError
from ..._core.krylov import FixedPoint, Krylov
from ..._core.typing import EPSILON, Floats
from ..._model.layout import Layout
from . import first_guess
from .coarse_basis import CoarseBasis, coarse_chain, floored, place_basis
from .correction import CoarseSpace, LevelCorrection, affordable_size
from .tables import Tables, table_bytes
from .threads import Wavefront, one_level
from .time_scales import TimeScales, queue_slowness

_MAX_ROUNDS = 100  # a guard only: rounding ends the iteration sooner
_NEWTON_ROUNDS = 20  # Newton's method has lost its way if it takes more, and Arnoldi's takes over
_QUICK = 0.1  # a digit a sweep, which Newton's method would not beat
_NEGLIGIBLE = 1e-280  # a root whose vector would be denormal


def _basis_length(layout: Layout) -> int:
    return max(20, min(200, (1 << 22) // layout.slab))


def drift_bytes(layout: Layout) -> float:
    return 2 * table_bytes(layout, 0) + 8.0 * layout.slab * (_basis_length(layout) + 10)


class _SweptLevel(NamedTuple):
    """A one-level sweep of `flow`, which sums to 1, at this η."""

    rate: float
    flow: Floats
    image: Floats
    """The deliveries, over their sum, `root`."""
    root: float
    residual: float


class ModelDrift:
    """The drift of the paper's model. `load` is computed at once, and `decay` on request."""

    def __init__(self, layout: Layout, scales: TimeScales, phase_distribution: Floats, threads: int) -> None:
        self.tables = Tables(layout)
        self.scales = scales
        self._layout, self._phases = layout, phase_distribution
        levels = one_level(self.tables, 1.0)
        assert levels is not None
        self._wavefront = Wavefront(self.tables, levels, threads=threads)
        self._newton: FixedPoint | None = None
        """The solver of Newton's steps, made once plain repetition of the sweep proves slow."""
        self._basis: CoarseBasis | None = None
        self.unresolved_slowness = 0.0
        """What the coarse space leaves, once there is one."""
        self._correction: tuple[float, LevelCorrection] | None = None
        self._found: list[tuple[float, Floats]] = []
        self.sweeps = 0
        self._at_one = self._excess(1.0, 1e-14, 0.0)
        self._correction = None
        self.flow = self._found[0][1]
        self._by_regime = self._wavefront.by_regime.copy()
        """The flow into stock S, while class 1 never runs out of customers."""
        out, stocked = self._wavefront.sums[:, : layout.width]
        self._in_stock = (stocked + 1e-300) / (stocked + out + 1e-300)
        # The phase's law is known exactly, which a slow phase would keep the sweeps from finding to the last digit.
        arrival_rate = float(phase_distribution @ self.tables.class1_rates)
        self.arrivals_per_cycle = arrival_rate * float((stocked + out).sum())
        self.load = arrival_rate / (layout.service_rates[0] * float(phase_distribution @ self._in_stock))

    @property
    def tail_flow(self) -> Floats:
        """The flow into stock S at the η that was tried last."""
        return self._found[-1][1]

    def coarse_space(self) -> CoarseSpace:
        """Weighted as under a long queue, where the slowest modes are."""
        return self._space(self._by_regime, self.flow)

    def _space(self, by_regime: Floats, flow: Floats) -> CoarseSpace:
        layout = self._layout
        if self._basis is None:
            most = affordable_size(math.prod(layout.shape), layout.width)
            slowness = self._queue_slowness(by_regime)
            self._basis, self.unresolved_slowness = place_basis(layout, by_regime.sum(axis=0), slowness, most)
        chain = coarse_chain(self.tables, self._basis, by_regime, floored(flow, layout.width))
        return CoarseSpace(self._basis, chain, flow)

    def _service_rates(self, by_regime: Floats) -> Floats:
        """The rates of service by class and arrival phase, with the stock averaged out."""
        width = self._layout.width
        masses = floored(by_regime.reshape(len(by_regime), -1, width).sum(axis=1), width).reshape(-1, width)
        return self.tables.serving @ (masses / masses.sum(axis=0))

    def _queue_slowness(self, by_regime: Floats) -> Callable[[int, float], float]:
        """A phase that outlasts a cycle has its own balance of arrivals and services. The closest is the slowest."""
        arriving = self.tables.marks[1:].sum(axis=2)
        served = self._service_rates(by_regime)[1:]
        if self.scales.arrival_slowness < 0.3:
            arriving, served = (rates @ self._phases[:, None] for rates in (arriving, served))
        by_queue = [list(zip(*rates, strict=True)) for rates in zip(arriving.tolist(), served.tolist(), strict=True)]
        return lambda k, extent: max(queue_slowness(*rates, extent, self.scales.cycle) for rates in by_queue[k])

    def _run(self, flow: Floats, image: Floats, less: float = 0.0) -> None:
        self.sweeps += 1
        self._wavefront.run(flow, image, less=less)

    def _start(self, rate: float) -> Floats:
        """The last vector found, moved along the line from the one before."""
        if not self._found:
            return first_guess.by_mean_rates(self._layout, self._phases)
        (earlier_rate, earlier), (last_rate, last) = self._found[0], self._found[-1]
        if not abs(rate - last_rate) < abs(last_rate - earlier_rate):
            return last
        return _moved(last, (last - earlier) * ((rate - last_rate) / (last_rate - earlier_rate)))

    def _balance(self, swept: _SweptLevel) -> tuple[float, float]:
        """The excess, and how far from 0 it is on the scale of the vector's error.

        Flow balance gives root − 1 = (1 − η)·(v·up·1/η − v·down·1), so the root at η = 1 divides out
        without cancellation.
        """
        if abs(swept.root - 1) > 0.1:
            return math.log(swept.root) / (1 - swept.rate), min(1.0, abs(math.log(swept.root)))
        out, stocked = self._wavefront.sums[:, : self._layout.width]
        up = float((stocked + out) @ self.tables.class1_rates) / swept.rate
        down = float(stocked.sum()) * self._layout.service_rates[0]
        rise = (1 - swept.rate) * (up - down)
        return (up - down) * (math.log1p(rise) / rise if rise else 1.0), abs(up / down - 1)

    def _excess(self, rate: float, slack: float, enough: float) -> float:
        """log(Perron root) / (1 − η), to a relative `slack`, or until the vector's error is down to `enough`."""
        levels = one_level(self.tables, rate)
        if levels is None:
            return math.inf
        self._wavefront.levels, flow, best = levels, self._start(rate), math.inf
        for count in range(_MAX_ROUNDS):
            image = np.empty(flow.size)
            self.sweeps += 1
            self._wavefront.run(flow, image, True)
            root = float(image.sum())
            if not _NEGLIGIBLE < root < 1e140:
                return -math.inf if root <= _NEGLIGIBLE else math.inf
            image /= root
            swept = _SweptLevel(rate, flow, image, root, float(np.abs(image - flow).sum()))
            excess, size = self._balance(swept)
            exhausted = swept.residual <= 16 * EPSILON or best / 2 < swept.residual < 1e-13
            following = (
                None
                if exhausted
                else self._improved(
                    swept, max(slack * size * min(30, 1 + 100 * size), enough), swept.residual / best, count
                )
            )
            if following is None:
                self._found = [*self._found[-1:], (rate, image)]
                return excess
            flow = following
            best = min(best, swept.residual)
        raise ConvergenceError(f"The phases of a long queue did not settle: their residual stayed at {best:.1e}.")

    def _improved(self, swept: _SweptLevel, wanted: float, shrinking: float, count: int) -> Floats | None:
        """A better vector, or None if this one's error is within `wanted`."""
        layout = self._layout
        if self._newton is None:
            slowness = self.scales.phase_slowness
            if swept.residual * (1 + slowness) <= wanted:
                return None
            if shrinking < _QUICK and slowness < 3:
                return swept.image
            self._newton = FixedPoint(Krylov(layout.slab, _basis_length(layout)), layout.width, layout.width)
            if not self._found and slowness > 3 and swept.residual > 1e-2:
                return self._guess_by_phase(swept)
        if count >= _NEWTON_ROUNDS:
            return self._by_arnoldi(self._newton.krylov, swept, wanted)
        if (
            self._correction is None
            or swept.residual > 1e-4
            or abs(swept.rate - self._correction[0]) > 0.02 * (1 - swept.rate)
        ):
            if count < _NEWTON_ROUNDS // 2 and (shares := self._phase_shares(swept)) is not None:
                flow = (swept.image.reshape(-1, layout.width) * shares).ravel()
                return flow / flow.sum()
            space = self._space(self._wavefront.by_regime, swept.flow)
            self._correction = swept.rate, LevelCorrection(space, swept.rate, swept.root)
        correct = self._correction[1]
        step = np.empty(layout.slab)
        residual = np.subtract(swept.image, swept.flow, out=self._newton.krylov.basis[0])
        correct(residual, step)
        error = float(np.abs(step).sum())
        if error * (1 + min(self.unresolved_slowness, 100)) <= wanted:
            return None
        # A step of Newton's method squares the error at best, unless the root is known to be 1.
        reduction = max(wanted / error / 10, 4 * EPSILON / swept.residual, error / (30 if swept.rate < 1 else 1e4))
        sweep = functools.partial(self._run, less=swept.root)
        self._newton.corrected_step(sweep, correct, swept.flow, step, min(0.03, reduction), swept.root)
        return _moved(swept.flow, step)

    def _guess_by_phase(self, swept: _SweptLevel) -> Floats:
        width = self._layout.width
        mass = self._wavefront.sums[:, :width].sum(axis=0)
        delivered = swept.image.reshape(-1, width).sum(axis=0)
        weights = self._phases * (delivered + 1e-200) / (mass + 1e-200 * mass.sum())
        return first_guess.by_phase(self._layout, weights, self._service_rates(self._wavefront.by_regime))

    def _phase_shares(self, swept: _SweptLevel) -> Floats | None:
        """Factors that balance the flows between the arrival phases, if they are far from it.

        Newton's method finds the nearest eigenvector, and each slow phase has one of its own. This picks Perron's.
        """
        layout, width = self._layout, self._layout.width
        if width == 1:
            return None
        out, stocked = self._wavefront.sums[:, :width]
        rates = (layout.phase_generator + (1 / swept.rate - 1) * layout.matrices[1]) * (out + stocked)[:, None]
        rates -= np.diag((1 - swept.rate) * layout.service_rates[0] * stocked)
        ended = swept.image.reshape(-1, width).sum(axis=0)
        values, vectors = np.linalg.eig((rates / (ended[:, None] + 1e-200)).T)
        shares = np.abs(vectors[:, values.real.argmax()])
        shares = (shares / shares.sum() + 1e-12) / (ended + 1e-12)
        return shares if np.abs(np.log(shares)).max() > 0.3 else None

    def _by_arnoldi(self, krylov: Krylov, swept: _SweptLevel, wanted: float) -> Floats | None:
        """Slower than Newton's method, but needs no good start."""
        flow = swept.image.copy()
        gap = krylov.dominant_vector(self._run, max(wanted * 1e-3, 4 * EPSILON), flow)
        return None if swept.residual <= wanted * gap else np.abs(flow) / np.abs(flow).sum()

    def decay(self, tol: float) -> Decay:
        """η, with 1 − η to a relative `tol`. The model must be stable."""
        floor = self.scales.least_decay
        if not floor < 1 - 4 * EPSILON:
            raise ConvergenceError("The queue's tail decays too slowly for double precision to tell it from flat.")
        guess = self.scales.decay_without_stock(self._layout.service_rates[0] * self._in_stock)
        if not floor < guess < 1:
            guess = (floor + 1) / 2 if self.load < 0.9 else max((floor + 1) / 2, self.load)
        enough = tol * (1 - self.load) / 10
        found = find_decay(lambda rate: self._excess(rate, 1e-3, enough), floor, guess, self._at_one, tol)
        self._newton = self._correction = None
        return Decay(found.rate, found.error + tol * (1 - found.rate) / 5 + 4 * EPSILON)


def _moved(flow: Floats, step: Floats) -> Floats:
    """flow + step, kept positive and summing to 1."""
    moved = np.maximum(flow + step, flow / 100)
    return moved / moved.sum()
