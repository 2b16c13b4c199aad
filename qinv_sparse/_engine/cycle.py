"""The `cycle` backend's ways: on nodes, by the wavefront kernel; or on levels, with or without compiled kernels."""

from typing import NamedTuple

from .._core.compiling import compilation, compilation_choice
from .._core.errors import ConvergenceError, ResourceError
from .._qbd.distribution import Distribution
from .budget import OverBudget, TimedBudget
from .kinds.events import EventAnalysis, EventsOnLevels
from .kinds.models import PaperModel, WavefrontModel
from .wavefront.choice import seconds_on_levels
from .wavefront.cost import cycle_estimate

_QUICK_RIVAL = 0.3  # seconds: a backend so quick is worth trying before anything is compiled
_LEAST_PATIENCE = 1.0  # seconds without a kernel, which is slight beside the ten or so of compiling one


class CycleResult(NamedTuple):
    distribution: Distribution
    error: float
    sweeps: int
    is_compiled: bool


def _on_levels(analysis: EventAnalysis) -> CycleResult:
    from .._chain.level_matrix import LEVEL_KERNELS
    from .steady_state import solve_by_sweeps

    if not isinstance(analysis, EventsOnLevels):
        return CycleResult(*solve_by_sweeps(analysis), bool(compilation_choice()))
    space = analysis.space
    compiled = (space.latest or space.reach(analysis.first_count)).matrix.is_compiled
    with compilation(compiled or None, LEVEL_KERNELS.reason):
        return CycleResult(*solve_by_sweeps(analysis), LEVEL_KERNELS.is_paid and compilation_choice() is not False)


def _without_a_kernel(analysis: WavefrontModel) -> CycleResult | None:
    """Solve uncompiled; or None once that has proved the dearer way. A quick next backend is tried before that."""
    is_free = compilation_choice() is None
    outer = analysis.budget
    price = analysis.kernel.account.price
    gives_way = outer.rival < min(price, _QUICK_RIVAL)
    if is_free:
        forecast = seconds_on_levels(analysis.layout, analysis.scales, analysis.request.memory_limit)
        analysis.budget = TimedBudget(forecast, min(price, _LEAST_PATIENCE + (0 if gives_way else 4 * forecast)))
    try:
        with analysis.kernel_choice():
            found = _on_levels(analysis)
        return found if found.error <= analysis.request.tol or not is_free else None
    except (ConvergenceError, ResourceError) as error:
        if not is_free or (isinstance(error, OverBudget) and gives_way):
            raise
        return None
    finally:
        analysis.budget = outer


def cycle_cost(analysis: EventAnalysis) -> tuple[float, float] | None:
    """The bytes and the seconds that a solve will take; None for the paper's model with too many arrival phases."""
    if isinstance(analysis, WavefrontModel):
        return cycle_estimate(analysis.layout, analysis.scales, analysis.request.tol, analysis.request.memory_limit)
    if isinstance(analysis, PaperModel):
        return None
    from .steady_state import sweep_cost

    return sweep_cost(analysis)


def solve_by_cycle(analysis: EventAnalysis, threads: int) -> CycleResult:
    if not isinstance(analysis, WavefrontModel):
        return _on_levels(analysis)
    if analysis.kernel.layout is None:
        found = _without_a_kernel(analysis)
        if found:
            return found
        analysis.take_to_nodes()
        analysis.kernel.account.pay("the model converges too slowly without them")
    from .wavefront.stage import solve_on_nodes

    with analysis.kernel_choice():
        return CycleResult(*solve_on_nodes(analysis, threads), True)
