"""The `cycle` backend's ways: on nodes, by the wavefront kernel; or on levels, with or without compiled kernels."""

from typing import NamedTuple

import numpy as np

from .._core.compiling import compilation, compilation_choice
from .._core.errors import ConvergenceError, ResourceError
from .._qbd.distribution import Distribution
from .analysis import ROUNDING
from .budget import OverBudget, TimedBudget
from .kinds.events import EventAnalysis, EventsOnLevels
from .wavefront.choice import WAVEFRONT_KERNELS
from .wavefront.cost import cycle_estimate, seconds_on_levels
from .wavefront.ordered_chain import OrderedChain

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


def _without_a_kernel(analysis: EventsOnLevels, chain: OrderedChain) -> CycleResult | None:
    """Solve uncompiled; or None once that has proved the dearer way. A quick next backend is tried before that."""
    is_free = compilation_choice() is None
    outer = analysis.budget
    price = WAVEFRONT_KERNELS.price
    gives_way = outer.rival < min(price, _QUICK_RIVAL)
    if is_free:
        forecast = seconds_on_levels(chain, analysis.request.memory_limit)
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


def cycle_cost(analysis: EventAnalysis) -> tuple[float, float]:
    """The bytes and the seconds that a solve will take."""
    if isinstance(analysis, EventsOnLevels) and analysis.may_go_on_nodes:
        assert analysis.ordered is not None
        return cycle_estimate(analysis.ordered, analysis.request.tol, analysis.request.memory_limit)
    from .steady_state import sweep_cost

    return sweep_cost(analysis)


def _on_nodes(analysis: EventsOnLevels, threads: int) -> CycleResult | None:
    """None if the wavefront cannot vouch for its answer, and the levels are to be solved on instead."""
    from .wavefront.far_level import WavefrontDrift
    from .wavefront.stage import solve_on_nodes

    try:
        with analysis.kernel_choice():
            _, drift = analysis.decay, analysis.drift
            if not analysis.is_on_nodes:
                return None
            if not isinstance(drift, WavefrontDrift):  # a QBD's may have come from its blocks
                drift = analysis.drift_on_nodes()
                drift.decay(analysis.request.decay_tol)
            found = CycleResult(*solve_on_nodes(analysis, drift, threads), True)
    except (ConvergenceError, np.linalg.LinAlgError) as error:
        if isinstance(error, OverBudget) or not analysis.leave_the_wavefront():
            raise
        return None
    is_short = found.error > max(analysis.request.tol, ROUNDING / (1 - drift.level_decay))
    return None if is_short and analysis.leave_the_wavefront() else found


def solve_by_cycle(analysis: EventAnalysis, threads: int) -> CycleResult:
    if not isinstance(analysis, EventsOnLevels):
        return _on_levels(analysis)
    found = None
    if not analysis.is_on_nodes and analysis.may_go_on_nodes:
        assert analysis.ordered is not None
        with WAVEFRONT_KERNELS.charged():
            found = _without_a_kernel(analysis, analysis.ordered)
        if found is None:
            WAVEFRONT_KERNELS.pay("the problem converges too slowly without them")
            analysis.take_to_nodes()
    if analysis.is_on_nodes:
        found = _on_nodes(analysis, threads)
    return found or _on_levels(analysis)
