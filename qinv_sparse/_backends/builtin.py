"""The built-in backends: their settings and estimates. Each imports its algorithm only to solve.

The constants in the estimates were fitted to the benchmark problems. Only their ratios matter to `auto`.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from .._core.compiling import compilation
from .._core.errors import ModelError
from .._core.fields import choose, integer, show
from .._engine.budget import TYPICAL_LEVELS
from .._engine.sizes import direct_bytes, multigrid_bytes
from .protocol import Answer, Declined, Estimate

if TYPE_CHECKING:
    from .protocol import Problem

_DENSE_FLOPS = 6e10  # a second, of a matrix product on two cores


@dataclass(frozen=True, kw_only=True)
class Cycle:
    """Sweeps through one cycle of the stock, or of any chain of events, without forming the blocks.

    `threads` is the most that a sweep may use; by default, every core. `compiled` says whether to use compiled
    kernels; by default they are used where they pay.
    """

    name: ClassVar[str] = "cycle"
    takes_any_levels: ClassVar[bool] = True
    threads: int | None = None
    compiled: bool | None = None

    def __post_init__(self) -> None:
        if self.compiled not in (None, False, True):
            raise ModelError(f"compiled is {show(self.compiled)}; give True, False, or None to let the solver choose.")
        object.__setattr__(self, "compiled", None if self.compiled is None else bool(self.compiled))
        if self.threads is not None:
            object.__setattr__(self, "threads", integer("threads", self.threads, 1, 1024))

    def assess(self, problem: "Problem") -> Estimate | Declined:
        from .._engine.cycle import cycle_cost
        from .._engine.kinds.events import EventAnalysis
        from .._engine.wavefront.tables import MAX_WIDTH

        if not isinstance(problem._analysed, EventAnalysis):
            return Declined("it solves a model or a chain of events, not a general QBD")
        cost = cycle_cost(problem._analysed)
        if cost is None:
            return Declined(f"it takes at most {MAX_WIDTH} arrival phases", too_large=True)
        return Estimate(memory=cost[0], seconds=cost[1])

    def solve(self, problem: "Problem") -> Answer:
        from .._engine.cycle import solve_by_cycle

        analysis: Any = problem._analysed
        with compilation(self.compiled):
            found = solve_by_cycle(analysis, self.threads or analysis.request.threads)
        details = {"compiled": "yes" if found.is_compiled else "no"}
        return Answer(
            distribution=found.distribution, error_estimate=found.error, iterations=found.sweeps, details=details
        )


@dataclass(frozen=True, kw_only=True)
class LogarithmicReduction:
    """Latouche and Ramaswami's dense doubling iteration for G, with the shift technique."""

    name: ClassVar[str] = "logarithmic-reduction"

    def assess(self, problem: "Problem") -> Estimate:
        m = float(problem.phases)
        size = problem.size
        r = size.down_columns
        seconds = 1e-2 + m * m * (30 * m + 60 * r) / _DENSE_FLOPS + 1e-6 * m * r + 2e-7 * size.nonzeros
        memory = 8 * m * (8 * m + 9 * r) + 20 * size.nonzeros + 400.0 * size.boundary_states
        return Estimate(memory=memory + size.unbuilt_bytes, seconds=seconds)

    def solve(self, problem: "Problem") -> Answer:
        from .reduction import solve_by_reduction

        return solve_by_reduction(problem)


@dataclass(frozen=True, kw_only=True, eq=False)
class Newton:
    """Newton's iteration on G's nonzero columns, with the blocks kept sparse.

    `warm_start` is the matrix G of a similar process, or its solution by this backend.
    """

    name: ClassVar[str] = "newton"
    warm_start: Any = None

    def assess(self, problem: "Problem") -> Estimate | Declined:
        m = float(problem.phases)
        size = problem.size
        r = size.down_columns
        factors = size.nonzeros + m * min(size.width, 3 * size.width**0.75)
        seconds = 1.5e-2 + r * (6e-9 * factors + 2.5e-6 * m + 180 * m * r / _DENSE_FLOPS)
        seconds *= math.sqrt(size.levels / TYPICAL_LEVELS)  # slow modes slow its inner iteration
        memory = 8 * m * r * 32 + 20 * factors + 400.0 * size.boundary_states
        return Estimate(memory=memory + size.unbuilt_bytes, seconds=seconds)

    def solve(self, problem: "Problem") -> Answer:
        from .newton import solve_by_newton

        return solve_by_newton(problem, self.warm_start)


@dataclass(frozen=True, kw_only=True)
class TruncatedDirect:
    """A sparse factorisation of the chain, truncated at a depth that it chooses.

    `ordering` is "nested-dissection" (needs scikit-sparse), "minimum-degree", or "auto" for the first available.
    """

    name: ClassVar[str] = "truncated-direct"
    takes_any_levels: ClassVar[bool] = True
    ordering: str = "auto"

    def __post_init__(self) -> None:
        known = ("auto", "nested-dissection", "minimum-degree")
        object.__setattr__(self, "ordering", choose("ordering", self.ordering, known))

    def assess(self, problem: "Problem") -> Estimate | Declined:
        size = problem.size
        states, entries = size.states, size.entries
        cut = min(problem.phases, states / problem.phases * size.width) if problem.repeats else size.width
        fill = 2 * entries + states * min(cut, 6 * math.sqrt(cut))
        if fill > 7e7:
            return Declined(f"its factors would hold about {fill:.1e} entries, and SuperLU stops near 7e7", True)
        memory = direct_bytes(entries, fill) + size.unbuilt_bytes
        return Estimate(memory=memory, seconds=3e-2 + 1e-6 * entries + fill * (3e-8 + 8e-10 * fill / states))

    def solve(self, problem: "Problem") -> Answer:
        from .direct import solve_directly

        return solve_directly(problem, self.ordering)


@dataclass(frozen=True, kw_only=True)
class TruncatedAMG:
    """Aggregation multigrid inside GMRES, on the chain truncated at a depth that it chooses."""

    name: ClassVar[str] = "truncated-amg"
    takes_any_levels: ClassVar[bool] = True

    def assess(self, problem: "Problem") -> Estimate | Declined:
        states, entries = problem.size.states, problem.size.entries
        if entries >= 2**31:
            return Declined(f"its matrix would hold about {entries:.1e} entries, beyond 32-bit indices", True)
        memory = multigrid_bytes(states, entries) + problem.size.unbuilt_bytes
        return Estimate(memory=memory, seconds=3e-2 + 3e-7 * entries + 4e-6 * states)

    def solve(self, problem: "Problem") -> Answer:
        from .multigrid import solve_by_multigrid

        return solve_by_multigrid(problem)
