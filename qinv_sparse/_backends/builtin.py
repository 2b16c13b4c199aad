"""The built-in backends: their settings and estimates. Each imports its algorithm only to solve.

The constants in the estimates were fitted to the benchmark problems. Only their ratios matter to `auto`.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from .._core.compiling import compilation, compilation_choice
from .._core.deadline import require_time
from .._core.errors import ConvergenceError, ModelError
from .._core.fields import choose, integer, show
from .._core.fill import factoring_seconds, likely_fill
from .._engine.budget import TYPICAL_LEVELS
from .._engine.sizes import direct_bytes, multigrid_bytes
from .._engine.small.graph import SMALL_KERNELS
from .._engine.small.limits import Eliminated, NotSmall
from .contour_cost import contour_cost
from .protocol import Answer, Declined, Estimate

if TYPE_CHECKING:
    from .protocol import Problem

_DENSE_FLOPS = 6e10  # a second, of a matrix product on two cores


@dataclass(frozen=True, kw_only=True)
class Cycle:
    """The backend that sweeps through one cycle of the stock, or of any chain of events, without forming the blocks.

    It is a Krylov method over block Gauss–Seidel, with aggregation–disaggregation for the slow modes.

    Parameters
    ----------
    threads : int, optional
        The most that a sweep may use; by default, every core.
    compiled : bool, optional
        Whether to use compiled kernels; by default they are used where they pay.

    Raises
    ------
    ModelError
        If a setting is bad.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> arrival = qs.Event("arrival", 1, change={"n": +1})
    >>> service = qs.Event("service", 2, when=lambda x: x.n > 0, change={"n": -1})
    >>> queue = qs.Chain(variables={"n": None}, start={"n": 0}, events=[arrival, service], repeats_from=1)
    >>> qs.solve(queue, qs.backends.Cycle(compiled=False)).report.details["compiled"]
    'no'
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

        analysis = problem._analysed.for_sweeps
        if not isinstance(analysis, EventAnalysis):
            return Declined("it takes events, or repeating blocks whose phases have a one-way order, not a general QBD")
        memory, seconds = cycle_cost(analysis)
        return Estimate(memory=memory, seconds=seconds)

    def solve(self, problem: "Problem") -> Answer:
        from .._engine.cycle import solve_by_cycle

        analysis: Any = problem._analysed.for_sweeps
        analysis.budget = problem._analysed.budget
        analysis.request.threads = self.threads or analysis.request.threads
        with compilation(self.compiled):
            found = solve_by_cycle(analysis, analysis.request.threads)
        details = {"compiled": "yes" if found.is_compiled else "no"}
        return Answer(
            distribution=found.distribution, error_estimate=found.error, iterations=found.sweeps, details=details
        )


@dataclass(frozen=True, kw_only=True)
class Elimination:
    """The backend for small problems: elimination with no subtraction, within a band or by cyclic reduction.

    What depends on no rate is kept between solves, so a problem of a shape that was seen takes least time. `auto` tries
    this backend before it ranks the others.
    """

    name: ClassVar[str] = "elimination"
    takes_any_levels: ClassVar[bool] = True

    def assess(self, problem: "Problem") -> Estimate | Declined:
        found = problem._analysed.eliminated
        if isinstance(found, NotSmall):
            return Declined(str(found), found.too_large)
        return Estimate(memory=0, seconds=1e-3)  # it has held itself to the memory limit

    def solve(self, problem: "Problem") -> Answer:
        found = problem._analysed.eliminated
        if not isinstance(found, Eliminated):
            raise ConvergenceError(str(found))
        is_compiled = SMALL_KERNELS.is_paid and compilation_choice() is not False
        return Answer(
            distribution=found.distribution,
            error_estimate=found.error,
            iterations=found.steps,
            details={"compiled": "yes" if is_compiled else "no"},
        )


@dataclass(frozen=True, kw_only=True)
class LogarithmicReduction:
    """The backend of Latouche and Ramaswami's dense doubling iteration for G, with the shift technique.

    Its work grows as the cube of the phases, and hardly with the load.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> queue = qs.QBD(down=[[2]], local=[[-3]], up=[[1]])
    >>> qs.solve(queue, qs.backends.LogarithmicReduction()).report.backend
    'logarithmic-reduction'
    """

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

        require_time(f"A step on {problem.phases:,} dense phases", 8.0 * problem.phases**3 / _DENSE_FLOPS)

        return solve_by_reduction(problem)


@dataclass(frozen=True, kw_only=True, eq=False)
class Newton:
    """The backend of Newton's iteration on G's nonzero columns, with the blocks kept sparse.

    Parameters
    ----------
    warm_start : ndarray or Solution, optional
        The matrix G of a similar process, or its solution by this backend.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> queue = qs.QBD(down=[[2]], local=[[-3]], up=[[1]])
    >>> round(qs.solve(queue, qs.backends.Newton(warm_start=[[1.0]])).mean_level, 6)
    1.0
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
    """The backend that factors the chain as a sparse matrix, truncated at a depth that it chooses.

    Parameters
    ----------
    ordering : {"auto", "nested-dissection", "minimum-degree"}
        Nested dissection needs scikit-sparse, and "auto" takes it where that is installed.

    Raises
    ------
    ModelError
        If the ordering is unknown.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> queue = qs.QBD(down=[[2]], local=[[-3]], up=[[1]])
    >>> qs.solve(queue, qs.backends.TruncatedDirect(ordering="minimum-degree")).report.details["ordering"]
    'minimum-degree'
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
        fill = likely_fill(states, entries, cut)
        if fill > 7e7:
            return Declined(f"its factors would hold about {fill:.1e} entries, and SuperLU stops near 7e7", True)
        memory = direct_bytes(entries, fill) + size.unbuilt_bytes
        return Estimate(memory=memory, seconds=3e-2 + 7e-7 * entries + factoring_seconds(states, entries, fill))

    def solve(self, problem: "Problem") -> Answer:
        from .direct import solve_directly

        return solve_directly(problem, self.ordering)


@dataclass(frozen=True, kw_only=True)
class TruncatedAMG:
    """The backend of aggregation multigrid inside GMRES, on the chain truncated at a depth that it chooses.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> queue = qs.QBD(down=[[2]], local=[[-3]], up=[[1]])
    >>> round(qs.solve(queue, qs.backends.TruncatedAMG()).mean_level, 6)
    1.0
    """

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


@dataclass(frozen=True, kw_only=True)
class Contour:
    """The backend for sparse blocks with a long tail: it solves for the generating function of the levels.

    That takes one level's sparse factors at each of a few dozen points of a circle, and neither R nor a depth.

    Parameters
    ----------
    threads : int, optional
        The most that may share the points; by default, every core.

    Raises
    ------
    ModelError
        If a setting is bad.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> queue = qs.QBD(down=[[1]], local=[[-1.999]], up=[[0.999]])
    >>> round(qs.solve(queue, qs.backends.Contour()).mean_level, 6)
    999.0
    """

    name: ClassVar[str] = "contour"
    threads: int | None = None

    def __post_init__(self) -> None:
        if self.threads is not None:
            object.__setattr__(self, "threads", integer("threads", self.threads, 1, 1024))

    def assess(self, problem: "Problem") -> Estimate:
        memory, seconds = contour_cost(problem.phases, problem.size, problem._analysed.decay_if_known, problem.tol)
        return Estimate(memory=memory, seconds=seconds)

    def solve(self, problem: "Problem") -> Answer:
        from .contour import solve_by_contour

        return solve_by_contour(problem, self.threads or problem._analysed.request.threads)
