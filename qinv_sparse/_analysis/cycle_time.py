"""The time from one delivery to the next."""

import math
from typing import Any

import numpy as np

from .._backends.facts import Facts
from .._backends.request import Request
from .._core.errors import ConvergenceError
from .._core.text import Displayed, Rows, for_json, label
from .._core.typing import DEFAULT_TOL, Floats, Progress, Sparse
from .._model.model import Model, require_model
from .._solver.solution import ModelSolution
from .._solver.solve import solve_and_warn
from .depletion import Depletion
from .duration import Duration, Exponential


class CycleTime(Displayed, Duration):
    """The phase-type law of the time between deliveries: `depletion`, then an independent `lead_time`.

    Both parts have the same methods as the whole.
    """

    def __init__(self, depletion: Depletion, lead_time_rate: float) -> None:
        self._depletion, self._lead_time_rate = depletion, lead_time_rate
        self.depletion: Duration = depletion
        self.lead_time: Duration = Exponential(lead_time_rate)

    def _moment(self, order: int) -> float:
        return sum(
            math.comb(order, k) * self.depletion._moment(k) * self.lead_time._moment(order - k)
            for k in range(order, -1, -1)
        )

    def _at(self, time: float) -> tuple[float, float, float]:
        return self._depletion.ticked.cycle_at(time)

    def representation(self) -> tuple[Floats, Sparse]:
        """(β, T), with T in CSR: P(cycle > t) = β·exp(T·t)·1. The last state is the lead time."""
        from .._qbd.blocks import diagonal_matrix

        start, generator = self._depletion.chain()
        exits = np.append(np.zeros(len(start)), self._lead_time_rate)
        return np.append(start, 0.0), generator - diagonal_matrix(exits)

    def to_dict(self) -> dict[str, Any]:
        parts = {"depletion": self.depletion, "lead_time": self.lead_time}
        split = {name: {"mean": part.mean, "std": part.std} for name, part in parts.items()}
        return for_json({"mean": self.mean, "std": self.std} | split)

    def _tables(self) -> list[Rows]:
        parts = {"cycle": self, "depletion": self.depletion, "lead_time": self.lead_time}
        return [[("", "mean", "std"), *((label(name), part.mean, part.std) for name, part in parts.items())]]


def cycle_time(
    model: Model, *, tol: float = DEFAULT_TOL, memory_limit: float | str | None = None, progress: Progress | None = None
) -> CycleTime:
    """The law of the time between deliveries, in the steady state. The arguments are those of `solve`."""
    model, request = require_model(model, "cycle_time"), Request(tol, memory_limit, progress)
    solution = solve_and_warn(Facts(model, request), "auto")
    assert isinstance(solution, ModelSolution)
    cycle = CycleTime(Depletion(solution, request), model.inventory.lead_time_rate)
    miss = abs(cycle.mean * solution.inventory.replenishment_rate - 1)
    if not miss <= 2 * max(request.tol, solution.report.error_estimate, 1e-12):
        raise ConvergenceError(f"The mean cycle time misses 1 / replenishment rate by {miss:.1e}; try a tighter tol.")
    return cycle
