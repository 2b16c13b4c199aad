"""The time from one delivery to the next."""

import math
from typing import Any

from .._core.errors import ConvergenceError
from .._core.machine import require_memory
from .._core.text import Rows, label
from .._core.typing import DEFAULT_TOL, Floats, Progress, Sparse
from .._engine.request import Request
from .._engine.wavefront.moments import depletion_moments
from .._engine.wavefront.solution import CycleDistribution
from .._engine.wavefront.tables import Tables
from .._model.model import Model
from .._qbd.distribution import distribution_of
from .._solver.solution import ModelSolution
from .cycle_chain import CycleChain
from .duration import Duration, Given
from .entry import allowed_miss, steady_state


class _Depletion(Duration):
    """Of the paper's model, whose moments the wavefront kernel gives at any size."""

    def __init__(self, found: CycleDistribution, tables: Tables, chain: CycleChain, request: Request) -> None:
        self._found, self._sweep_tables, self._chain, self._request = found, tables, chain, request
        self._moments = [1.0]

    def _moment(self, order: int) -> float:
        found, request, moments = self._found, self._request, self._moments
        if order >= len(moments):
            request.progress(f"cycle time: moments to order {(highest := max(order, 2))}")
            needed = 2.0 * found.flow.nbytes * (highest + 2)
            require_memory(
                f"The cycle's moment of order {highest}", needed, request.memory_limit, "Raise memory_limit."
            )
            moments = self._moments = depletion_moments(
                self._sweep_tables, found.records, found.flow, highest, request.tol
            )
        return moments[order]

    def _at(self, time: float) -> tuple[float, float, float]:
        return self._chain.depletion._at(time)


class CycleTime(Duration):
    """The phase-type law of the time between deliveries: `depletion`, then an independent `lead_time`.

    Both parts have the same methods as the whole. They are None under one-for-one ordering.
    """

    def __init__(self, solution: ModelSolution, request: Request) -> None:
        self._chain, found = CycleChain(solution, request), distribution_of(solution)
        self.depletion: Duration | None = None
        self.lead_time: Duration | None = None
        if (lead := self._chain.lead_time) is not None:
            self.lead_time = Given(lead)
            if isinstance(found, CycleDistribution):
                self.depletion = _Depletion(found, Tables(found.layout), self._chain, request)
            else:
                self.depletion = self._chain.depletion

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._chain.given

    def _moment(self, order: int) -> float:
        if self.depletion is None or self.lead_time is None:
            return self._chain.whole._moment(order)
        return sum(
            math.comb(order, k) * self.depletion._moment(k) * self.lead_time._moment(order - k)
            for k in range(order, -1, -1)
        )

    def _at(self, time: float) -> tuple[float, float, float]:
        return self._chain.whole._at(time)

    def representation(self) -> tuple[Floats, Sparse]:
        """(β, T), with T in CSR: P(cycle > t) = β·exp(T·t)·1. The last states are the lead time's stages."""
        return self._chain.representation()

    def _parts(self) -> dict[str, Duration | None]:
        return {"depletion": self.depletion, "lead_time": self.lead_time}

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {name: part and part.to_dict() for name, part in self._parts().items()}

    def _tables(self) -> list[Rows]:
        parts = {"cycle": self, **self._parts()}.items()
        return [[("", "mean", "std"), *((label(name), part.mean, part.std) for name, part in parts if part)]]


def cycle_time(
    model: Model | ModelSolution,
    *,
    tol: float = DEFAULT_TOL,
    memory_limit: float | str | None = None,
    progress: Progress | None = None,
) -> CycleTime:
    """The law of the time between deliveries, in the steady state. The arguments are those of `solve`."""
    request = Request(tol, memory_limit, progress)
    solution = steady_state(model, request, "cycle_time")
    cycle, mean = CycleTime(solution, request), solution.inventory.mean_cycle_time
    if not (miss := abs(cycle.mean - mean)) <= allowed_miss(solution, request, mean):
        raise ConvergenceError(
            f"The mean cycle time misses 1 / replenishment rate by {miss / mean:.1e}; try a tighter tol."
        )
    return cycle
