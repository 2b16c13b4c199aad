"""The one entry point: choose a backend, run it, check its answer and report."""

import contextlib
import math
import time
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from .._backends.builtin import Cycle, Elimination
from .._backends.protocol import Answer, Backend, problem_of
from .._backends.registry import ELIMINATION, find_backend
from .._core.compiling import compilation
from .._core.deadline import LateError, within
from .._core.errors import AccuracyWarning, ConvergenceError, ResourceError
from .._core.typing import DEFAULT_TOL, Progress
from .._engine.analysis import Analysis
from .._engine.budget import OverBudget, WorkBudget
from .._engine.kinds import analyse
from .._engine.kinds.events import EventAnalysis
from .._engine.request import Request
from .._engine.small.limits import Eliminated
from .._engine.timed import TimedAnalysis
from .._model.model import Model
from .._model.policies import has_pipeline
from .checks import CheckedAnswer, check
from .open_queues import solve_open
from .pipeline_solution import PipelineSolution
from .selection import ONLY_FOR_FIXED_TIMES, Candidate, ranked, require_fit, reranked, why_first
from .solution import ModelSolution, Report, Solution
from .stability import with_steady_state

if TYPE_CHECKING:
    from .._chain.chain import Chain
    from .._qbd.process import QBD
    from .chain_solution import ChainSolution


_BY_NAME = "asked for by name"


@contextlib.contextmanager
def _as_our_errors() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise ConvergenceError(f"A matrix could not be factored in double precision ({error}).") from error
    except MemoryError:
        raise ResourceError("The machine ran out of memory; free some, or make the problem smaller.") from None


def _attempt(backend: Backend, analysis: Analysis, budget: WorkBudget | None = None) -> tuple[Answer, CheckedAnswer]:
    analysis.budget = budget or WorkBudget()
    with _as_our_errors():
        answer = backend.solve(problem_of(analysis))
        return answer, check(analysis, answer)


def _automatically(analysis: Analysis, waiting: list[Candidate]) -> tuple[Backend, str, Answer, CheckedAnswer]:
    reason = why_first(waiting)
    failures: list[str] = []
    set_aside = []
    all_too_large, is_late = True, False
    while waiting:
        backend, estimate = candidate = waiting.pop(0)
        rival = waiting[0].estimate.seconds if waiting and candidate not in set_aside else math.inf
        try:
            answer, checked = _attempt(backend, analysis, WorkBudget(estimate.seconds, rival))
        except (ConvergenceError, ResourceError) as error:
            failures.append(f"{backend.name}: {error}")
            is_late |= isinstance(error, LateError)
            all_too_large &= isinstance(error, ResourceError | OverBudget)
            if isinstance(error, OverBudget):
                set_aside.append(candidate)
                waiting.append(candidate)
        else:
            if failures:
                reason = f"{backend.name} is the next backend that fits, after {' '.join(failures)}"
            return backend, reason, answer, checked
    kind = LateError if is_late else ResourceError if all_too_large else ConvergenceError
    raise kind("No backend reached a checked answer." + "".join(f"\n  {failure}" for failure in failures))


def solve_quietly(analysis: Analysis, wanted: object) -> Solution:
    """Solve as `solve` does, but let an answer that rounding kept from the tolerance show only in its report."""
    if analysis.open_queues:
        return solve_open(analysis, lambda held: solve_quietly(held, wanted))  # type: ignore[arg-type, return-value]
    backend = find_backend(wanted)
    if isinstance(analysis, TimedAnalysis):
        return _with_fixed_times(analysis, backend)
    solution = _by_elimination(analysis, backend) if backend is None or isinstance(backend, Elimination) else None
    if solution is not None:
        return solution
    with compilation(backend.compiled if isinstance(backend, Cycle) else None):
        return _solved(analysis, backend)


def _with_fixed_times(analysis: TimedAnalysis, backend: Backend | None) -> Solution:
    """The solution by the kind's own method. Each follows a cycle, and goes by the name of that backend."""
    if backend is not None and not isinstance(backend, Cycle):
        analysis.require_markovian(f"The backend {backend.name}")
    try:
        with compilation(backend.compiled if isinstance(backend, Cycle) else None), _as_our_errors():
            with_steady_state(analysis)
            found, error, iterations, method = analysis.steady_state()
        answer = Answer(distribution=found, error_estimate=error, iterations=iterations, details={"method": method})
        checked = check(analysis, answer)
    except ConvergenceError as failure:
        if "stages" in str(failure):
            raise
        raise ConvergenceError(
            f"{failure} A fixed time is hard to follow where it is nearly always interrupted, or the rates lie far "
            "apart. Give it stages, as in { mean = 1, stages = 16 }, which every backend takes."
        ) from failure
    report = _report(analysis, backend or Cycle(), _BY_NAME if backend else ONLY_FOR_FIXED_TIMES, answer, checked)
    solution = Solution(found, analysis.load, float(analysis.decay.rate), report)
    if analysis.model is None:
        from .chain_solution import delayed_chain_solution

        return delayed_chain_solution(solution, analysis)
    assert checked.measures is not None
    kind = PipelineSolution if has_pipeline(analysis.model.inventory) else ModelSolution
    return kind(solution, analysis.model, checked.measures, analysis.request)


def _by_elimination(analysis: Analysis, backend: Backend | None) -> Solution | None:
    """The solution of a small problem that is plainly stable. Ranking the backends would take longer than this does."""
    found = analysis.eliminated
    if not isinstance(found, Eliminated) or found.error > analysis.request.tol:
        return None
    try:
        answer, checked = _attempt(ELIMINATION, analysis)
    except ConvergenceError:
        return None
    if checked.error > analysis.request.tol:
        return None
    reason = _BY_NAME if backend else "the problem is small enough to eliminate"
    report = _report(analysis, ELIMINATION, reason, answer, checked)
    return _of_its_kind(analysis, Solution(answer.distribution, found.load, found.decay_rate, report), checked)


def _solved(analysis: Analysis, backend: Backend | None) -> Solution:
    started = analysis.started
    if backend is None:
        candidates = ranked(analysis)  # before the load, so that what cannot fit is refused at once
        analysis = with_steady_state(analysis)
        backend, reason, answer, checked = _automatically(analysis, reranked(analysis, candidates))
    else:
        require_fit(backend, analysis)
        analysis = with_steady_state(analysis)
        try:
            answer, checked = _attempt(backend, analysis)
        except ConvergenceError as error:
            raise ConvergenceError(f"{backend.name}: {error} Try the backend auto, or a looser tol.") from error
        reason = _BY_NAME
    analysis.started = started  # of the whole, where only its reachable part was solved
    report = _report(analysis, backend, reason, answer, checked)
    solution = Solution(answer.distribution, analysis.load, float(analysis.decay.rate), report)
    return _of_its_kind(analysis, solution, checked)


def _report(analysis: Analysis, backend: Backend, reason: str, answer: Answer, checked: CheckedAnswer) -> Report:
    return Report(
        backend=backend.name,
        reason=reason,
        phases=analysis.phases,
        levels=answer.distribution.law.held,
        iterations=int(answer.iterations),
        residual=float(checked.residual),
        error_estimate=float(checked.error),
        details=dict(answer.details),
        seconds=time.perf_counter() - analysis.started,
    )


def _of_its_kind(analysis: Analysis, solution: Solution, checked: CheckedAnswer) -> Solution:
    """The solution with the measures of its model or chain."""
    if analysis.model is not None and checked.measures is not None:
        return ModelSolution(solution, analysis.model, checked.measures, analysis.request)
    if isinstance(analysis, EventAnalysis):
        from .chain_solution import chain_solution

        return chain_solution(solution, analysis)
    return solution


def shortfall(solution: Solution, tol: float) -> str:
    """What to tell the user of an answer that missed the tolerance; empty if it did not."""
    if solution.report.error_estimate <= tol:
        return ""
    return (
        f"Rounding limits this answer to a relative error of about {solution.report.error_estimate:.1e}, short of "
        f"tol = {tol:g} (the load is {solution.load:.10g})."
    )


def solve_and_warn(analysis: Analysis, wanted: object) -> Solution:
    solution = solve_quietly(analysis, wanted)
    message = shortfall(solution, analysis.request.tol)
    if message:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return solution


@overload
def solve(
    model: Model,
    backend: str | Backend = ...,
    tol: float = ...,
    memory_limit: float | str | None = ...,
    progress: Progress | None = ...,
    *,
    time_limit: float | None = ...,
) -> ModelSolution: ...
@overload
def solve(
    model: "Chain",
    backend: str | Backend = ...,
    tol: float = ...,
    memory_limit: float | str | None = ...,
    progress: Progress | None = ...,
    *,
    time_limit: float | None = ...,
) -> "ChainSolution": ...
@overload
def solve(
    model: "QBD",
    backend: str | Backend = ...,
    tol: float = ...,
    memory_limit: float | str | None = ...,
    progress: Progress | None = ...,
    *,
    time_limit: float | None = ...,
) -> Solution: ...
@overload
def solve(
    model: Any,
    backend: str | Backend = ...,
    tol: float = ...,
    memory_limit: float | str | None = ...,
    progress: Progress | None = ...,
    *,
    time_limit: float | None = ...,
) -> Any: ...
def solve(
    model: Any,
    backend: str | Backend = "auto",
    tol: float = DEFAULT_TOL,
    memory_limit: float | str | None = None,
    progress: Progress | None = None,
    *,
    time_limit: float | None = None,
) -> Solution:
    """Find the steady state of an inventory model, a chain of events or a quasi-birth-death process (QBD).

    The steady state is the law π with π·Q = 0, where Q is the generator. Each answer is checked before it is returned,
    and every measure x is within ``tol * max(|x|, 1e-3)`` of the truth.

    Parameters
    ----------
    model : Model, Chain, QBD or matrix
        What to solve. `load_model` reads a model from a file. A matrix is a square generator or stochastic matrix,
        sparse or dense; its solution has `probabilities`.
    backend : str or Backend, default "auto"
        The method: a name from `backends.backend_names`, or an object such as ``backends.Cycle(threads=1)``. "auto"
        takes the one with the least estimated work, and the next if that fails.
    tol : float, default 1e-9
        The relative tolerance, from 1e-13 to 1e-2.
    memory_limit : float or str, optional
        The most memory to take: bytes, or text such as "8G". By default it is three quarters of what there is.
    progress : callable, optional
        Is given a line of text as the work goes on; `print` will do.
    time_limit : float, optional
        The most seconds to take, compiling aside. It is met within about a second, and a step that cannot be
        interrupted is not begun if it is foreseen to overrun.

    Returns
    -------
    ModelSolution, ChainSolution or Solution
        For a model, a chain or a QBD. Printing one gives its tables, and its `report` says how it was reached.

    Raises
    ------
    ModelError
        If the input is bad. The message names the field and the remedy.
    UnstableError
        If the process has no steady state.
    ConvergenceError
        If no answer passed its checks.
    ResourceError
        If the work would pass a limit, or its time has run out.

    Warns
    -----
    AccuracyWarning
        If rounding kept the answer from `tol`, as it may at a load within 0.01% of 1.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> customers = qs.CustomerClass(service_rate=2, stockout_join_probability=0)
    >>> stock = qs.Inventory(max_level=5, reorder_point=1, lead_time_rate=1, holding_cost=1, order_cost=8)
    >>> model = qs.Model(qs.MMAP.poisson([1]), [customers], stock)
    >>> solution = qs.solve(model)
    >>> round(solution.classes[0].mean_in_system, 6), round(solution.inventory.stockout_probability, 6)
    (1.0, 0.1)
    """
    with within(time_limit):
        return solve_and_warn(analyse(model, Request(tol, memory_limit, progress)), backend)


def traffic_load(
    model: "Model | Chain | QBD", *, memory_limit: float | str | None = None, time_limit: float | None = None
) -> float:
    """Find the load ρ: the rate of moves up over the rate of moves down, far from level 0.

    The process is stable if and only if ρ < 1, which is Neuts's mean drift condition. No steady state is computed.

    Parameters
    ----------
    model : Model, Chain or QBD
        The process.
    memory_limit, time_limit
        As for `solve`.

    Returns
    -------
    float
        ρ. It is NaN for a model that is always stable, and for any other process whose levels end or do not repeat.

    Raises
    ------
    ModelError, ConvergenceError, ResourceError
        As for `solve`.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> queue = qs.QBD(down=[[2]], local=[[-3]], up=[[1]])
    >>> qs.traffic_load(queue)
    0.5
    """
    with within(time_limit):
        return analyse(model, Request(memory_limit=memory_limit)).reachable_part().load
