"""The steady state of closed bands: GMRES on the flow, with the coarse chain as its preconditioner."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._chain.bands import Bands
from .._core.errors import ConvergenceError
from .._core.fixed_point import FixedPoint
from .._core.krylov import Krylov
from .._core.typing import Floats
from .coarse import Coarse, affordable_lumps, lumps
from .order import Order
from .sweeper import Sweeper

_MOST_STEPS, _FEWEST_STEPS, _BASIS_BYTES = 160, 12, 3e8
_FIRST_STEPS, _TOO_SLOW = 20, 0.1
_SETTLED, _MAX_REWEIGHINGS = 0.05, 12


class Steady:
    """`report` is told of each sweep, with the most turns that a group took in the last."""

    def __init__(
        self,
        shape: tuple[int, ...],
        bands: Bands,
        order: Order,
        recurrent: Any,
        budget: int,
        report: Callable[[int], None],
    ) -> None:
        self._shape, self._order, self._recurrent, self._budget, self._report = (
            shape,
            order,
            recurrent.T,
            budget,
            report,
        )
        self.bands, self.sweeper = bands, Sweeper(bands, order, budget)
        if not self.sweeper.size or not self.sweeper.factor():
            raise ConvergenceError("No variable of the chain comes round in a cycle.")
        self._most_steps = int(
            np.clip(min(_BASIS_BYTES, budget / 4) / 8 / self.sweeper.size, _FEWEST_STEPS, _MOST_STEPS)
        )
        self._allow_steps(_FIRST_STEPS * (1 + order.cyclic))
        self._flow, self._image = np.zeros((2, self.sweeper.size))
        self._returning = self._recurrent[self.sweeper.returns]

    def _allow_steps(self, steps: int) -> None:
        """A short basis is cheap to keep orthogonal. It grows only if it proves too short."""
        self._gmres = FixedPoint(Krylov(self.sweeper.size, min(steps, self._most_steps)), 1, 1)

    def _rows(self, vector: Floats) -> Floats:
        return vector.reshape(-1, self.bands.pitch)[:, : self.bands.depth]

    @property
    def flow(self) -> Floats:
        """As [return, level]."""
        return self._rows(self._flow)

    @property
    def masses(self) -> Floats:
        """As [phase, level], from the last call of `measure`."""
        return self._rows(self.sweeper.x)

    def _sweep(self, flow: Floats, image: Floats, loss: float) -> None:
        self._report(self.sweeper.turns)
        self.sweeper.run(flow, image, loss / max(1, self.sweeper.iterated_groups))

    def measure(self, loss: float) -> float:
        """Sweep the flow, losing no more than this share of it; return its residual."""
        self.flow[:] = np.abs(self.flow) * self._returning
        self._flow /= self._flow.sum()
        self._sweep(self._flow, self._image, loss)
        if not abs(self._image.sum() - 1) < 1e-6 + 2 * loss:
            raise ConvergenceError("Some states of the chain never come round in its cycle.")
        return float(np.abs(self._image - self._flow).sum())

    def _new_coarse(self, phase_masses: Floats) -> None:
        lump_of = lumps(self._shape, self._order, phase_masses, affordable_lumps(self.bands))
        self.coarse = Coarse(self.bands, lump_of, self._recurrent, self.sweeper.returns, self._budget)

    def start(self, flow: Floats | None, loss: float) -> float:
        """From any flow or none, by turns of a sweep and the coarse chain's steady state. Returns the residual."""
        if flow is None:
            self._new_coarse(1.0 * self._recurrent.sum(axis=1))
            self.coarse.rebuild(1.0 * self._recurrent, rough=True)
            flow = self.coarse.flow_for(self.coarse.shape_of(1.0 * self._returning), self.coarse.steady)
        self.flow[:] = flow + 1e-250
        for turn in range(_MAX_REWEIGHINGS):
            residual = self.measure(loss)
            if turn < 2:
                self._new_coarse(self.masses.sum(axis=1))
            self.coarse.rebuild(self.masses, rough=True)
            self._flow_shape = self.coarse.shape_of(self._rows(self._image))
            if self.coarse.misplaced < _SETTLED or turn == _MAX_REWEIGHINGS - 1:
                break
            self.flow[:] = self.coarse.flow_for(self._flow_shape, self.coarse.steady) + 1e-250
        return residual

    def reweigh(self) -> float:
        """Rebuild the coarse chain around the last measurement; return the probability that it finds misplaced."""
        self.coarse.rebuild(self.masses)
        self._flow_shape = self.coarse.shape_of(self._rows(self._image))
        return self.coarse.misplaced

    def _correct(self, residual: Floats, step: Floats) -> None:
        response = self.coarse.response(self._rows(residual))
        step[:] = residual
        self._rows(step)[:] += self.coarse.flow_for(self._flow_shape, response)

    def improve(self, reduction: float) -> float:
        """One cycle of GMRES from the last measurement. Returns the reduction of the residual that it reached."""

        def change(flow: Floats, image: Floats) -> None:
            self._sweep(flow, image, min(0.01, reduction / 5 / self._gmres.krylov.left))
            image -= flow

        np.subtract(self._image, self._flow, out=self._gmres.krylov.basis[0])
        step = np.empty(len(self._flow))
        reached = self._gmres.corrected_step(change, self._correct, self._flow, step, reduction)
        self._flow += step
        if reached > _TOO_SLOW and self._gmres.krylov.max_steps < self._most_steps:
            self._allow_steps(2 * self._gmres.krylov.max_steps)
        return max(reached, reduction / 2 * bool(self.sweeper.iterated_groups))

    def residual(self, held_back: Floats | None) -> float:
        """‖xQ‖₁ over the total flow, by a product that shares nothing with the sweep's factors.

        The flow at the rates `held_back` counts as imbalance too.
        """
        x, outflow = self.sweeper.x, self.bands.outflow()
        total, missing = float(outflow @ x), 0.0 if held_back is None else float(held_back @ x)
        net = self.bands.product(np.negative(outflow, out=outflow), x, self.bands.vector())
        return (float(np.abs(net, out=net).sum()) + missing) / (total or 1.0)
