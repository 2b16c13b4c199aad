"""A steady state by sweeps: which sweep suits the process, what it will cost, and the iteration over it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._chain.grid import Grid
from .._chain.level_matrix import LevelMatrix
from .._chain.links import SHIFT
from .._chain.space import LevelSpace
from .._core.lanes import LANES
from .._core.machine import require_memory
from .._core.typing import Floats
from .._qbd.cuts import OnCut
from .._qbd.distribution import Distribution
from .analysis import Analysis
from .block_sweep import sweep_seconds
from .coarse import CoarseLevels, CoarseStates
from .depth import likely_count
from .iteration import iterate
from .kinds.chains import ChainWithLevels, analyse_chain
from .kinds.events import EventAnalysis, EventsOnLevels
from .level_stage import LevelStage, Prepare
from .method import Given, Method, SweptFlow
from .ordering import LONGEST_SHIFT, Ordering, Orderings
from .slice_sweep import ordered_sweep
from .truncation import ClosedBlocks, LevelTruncation, SparseCut, SparseTruncation, Truncation
from .warm_start import WarmStart

_BYTES_PER_STATE, _BYTES_PER_PHASE = 100, 600
_SLOWEST_BLOCK_SWEEP, _SLOWEST_POINT_SWEEP, _LONG_VARIABLE = 0.3, 0.9, 24


def point_bytes(states: float, entries: float) -> float:
    return 70 * entries + 250 * states


def _jumps_far(matrix: LevelMatrix) -> bool:
    return bool(np.abs(matrix.profiles.spans[:, SHIFT]).max(initial=0) > LONGEST_SHIFT)


def _ordering(analysis: EventAnalysis) -> Ordering | None:
    """If a block sweep suits. A finite chain's level may itself be the variable that comes round."""
    if not isinstance(space := analysis.space, LevelSpace):
        return None
    _, matrix, alive = space.latest or space.reach(analysis.first_count)
    return block_ordering(space.grid, matrix, alive, analysis.warm_start.orderings)


def block_ordering(grid: Grid, matrix: LevelMatrix, alive: Any, orderings: Orderings) -> Ordering | None:
    if grid.levels and _jumps_far(matrix):
        return None
    ordering = orderings.of(grid, matrix, alive.any(axis=0))
    # With no cycle, solving all levels at once pays only in three dimensions or more.
    return ordering if ordering and (ordering.cycle or grid.phases > 8 * max(grid.shape)) else None


def _turned(analysis: EventAnalysis) -> EventAnalysis:
    """A finite chain whose first variable comes round in a cycle is swept with another as its level, if that suits."""
    if not isinstance(analysis, ChainWithLevels) or not analysis.space.levels or _ordering(analysis):
        return analysis
    space = analysis.space
    matrix, variables = space.reach(analysis.space.levels).matrix, space.grid.variables
    if not _jumps_far(matrix):
        return analysis

    def is_steady(name: str) -> bool:
        digits = space.grid.phase_digits()[name]
        return bool(np.abs(digits[matrix.links.targets] - digits[matrix.sources]).max(initial=0) <= LONGEST_SHIFT)

    longest = sorted(zip(space.grid.shape, space.grid.axes[1:], strict=True), reverse=True)
    if (name := next((name for size, name in longest if size >= LANES and is_steady(name)), None)) is None:
        return analysis
    reordered = analysis.subject.replace(variables={name: variables[name], **variables})
    turned = analyse_chain(reordered, analysis.request, WarmStart())
    turned.budget = analysis.budget
    return turned if _ordering(turned) else analysis


def sweep_cost(analysis: EventAnalysis) -> tuple[float, float]:
    """In bytes and seconds."""
    if isinstance(space := analysis.space, LevelSpace):
        first = analysis.first_count
        memory = space.phases * float(_BYTES_PER_PHASE + _BYTES_PER_STATE * first)
        if memory > analysis.request.memory_limit:
            return memory, 1e-6 * memory
        if ordering := _ordering(analysis):
            is_whole = analysis.level_dependent and analysis.is_finite
            states = len(ordering.phases) * (first if is_whole else 2 * max(first, analysis.likely_levels))
            return memory, 5e-3 + (25 if ordering.cycle else 150) * sweep_seconds(states, ordering)
    size = analysis.size
    seconds = 3e-2 + 4e-9 * (120 + 2 * math.sqrt(size.states / size.width)) * (size.entries + 2 * size.states)
    return point_bytes(size.states, size.entries) + size.unbuilt_bytes, seconds


def sparse_truncation(analysis: Analysis, count: int, needed: Callable[[float, float], float]) -> SparseTruncation:
    """`needed` gives a method's bytes for so many states and entries."""

    def require_room(states: float, entries: float) -> None:
        what, budget = f"A chain of {states:,.0f} states", analysis.request.memory_limit
        require_memory(what, needed(states, entries), budget, "Raise memory_limit.")

    return (SparseCut if analysis.level_dependent else ClosedBlocks)(analysis, count, require_room)


def solve_truncated(analysis: Analysis, prepare: Prepare, first: int | None = None) -> tuple[Distribution, float]:
    """On at least `first` levels. It starts from a similar process's answer, and leaves its own for the next."""
    first = first or (analysis.first_count if analysis.level_dependent else len(analysis.generator.boundary) + 23)
    if analysis.has_drift and analysis.jump == 1:
        likely = likely_count(analysis.decay.rate, analysis.request.tol, bool(analysis.level_dependent))
        first = first if likely <= first else likely + 8  # a few too many cost less than starting again
    guess = analysis.warm_start.guess_for(analysis.state_layout)
    with np.errstate(all="ignore"):
        count = first if guess is None else max(first, analysis.warm_start.count)
        count = min(count, analysis.most_levels or count)
        solution, error = iterate(analysis, LevelStage(analysis, prepare, count, guess))
    analysis.warm_start.keep(analysis.state_layout, solution)
    return solution, error


def solve_by_sweeps(analysis: EventAnalysis) -> tuple[Distribution, float, int]:
    """Of any chain of events. The last result is the number of sweeps."""
    if (turned := _turned(analysis)) is not analysis:
        found, error, count = solve_by_sweeps(turned)
        grid, own = turned.space.grid, analysis.space.grid
        masses = found.folded(turned.first_count).reshape(-1, *grid.shape).transpose([*map(grid.axes.index, own.axes)])
        solution = OnCut(masses.ravel(), np.arange(len(masses) + 1) * own.phases, True)
        solution.known_residual = found.known_residual
        return solution, error, count
    budget, by_blocks, sweeps = analysis.request.memory_limit, _ordering(analysis) is not None, 0

    def prepare(count: int) -> tuple[Truncation, Method]:
        def report(seconds: float) -> None:
            nonlocal sweeps
            sweeps += 1
            analysis.budget.spend(seconds)
            analysis.request.progress(f"cycle: {count} levels, sweep {sweeps}")

        if by_blocks and isinstance(analysis, EventsOnLevels):
            analysis.space.require_room(count, _BYTES_PER_STATE)
            levels, grid = LevelTruncation(analysis, count), analysis.space.grid
            if ordering := _ordering(analysis):

                def coarse(x: Floats) -> CoarseLevels:
                    return CoarseLevels(grid, levels.matrix, ordering, levels.recurrent.T, x, budget)

                sweep = ordered_sweep(levels.matrix, ordering, budget)
                return levels, SweptFlow(sweep, coarse, _SLOWEST_BLOCK_SWEEP * bool(ordering.cycle), budget, report)
        from .point_sweep import PointSweep  # pyamg takes a while to load

        chain = sparse_truncation(analysis, count, point_bytes)
        if len(chain.states) == 1:
            return chain, Given(lambda vector, _: (vector, 0.0))
        states = analysis.space.grid.listed(chain.states)
        digits = {name: states.ranks(name) for name in states.axes}
        slowest = 0.0 if max(map(np.ptp, digits.values())) >= _LONG_VARIABLE else _SLOWEST_POINT_SWEEP
        return chain, SweptFlow(
            PointSweep(chain.moves), lambda x: CoarseStates(chain.moves, digits, x, budget), slowest, budget, report
        )

    return *solve_truncated(analysis, prepare, analysis.first_count if by_blocks else None), sweeps
