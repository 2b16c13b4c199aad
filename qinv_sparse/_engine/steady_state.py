"""A steady state by sweeps: which sweep suits the process, what it will cost, and the iteration over it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._chain.packed_search import BYTES_PER_MOVE, BYTES_PER_STATE
from .._chain.space import LevelSpace
from .._core.machine import require_memory
from .._core.typing import LANES
from .._qbd.cuts import CutDistribution
from .._qbd.distribution import Distribution
from .analysis import Analysis
from .block_sweep import sweep_seconds
from .iteration import iterate
from .kinds.chains import ChainWithLevels, ListedChain, analyse_chain
from .kinds.events import EventAnalysis, EventsOnLevels
from .level_stage import LevelStage, Prepare
from .linear_solver import point_sweep_bytes
from .method import SLOWEST_BLOCK_SWEEP, BackendMethod, KrylovOverSweeps, Method
from .ordering import LONGEST_SHIFT, Ordering, block_ordering, jumps_far
from .sizes import SWEPT_BYTES_PER_STATE, least_sweep_bytes
from .truncation import BlockTruncation, LevelTruncation, PackedList, SparseCut, Truncation
from .truncation_error import likely_count
from .warm_start import WarmStart

_SLOWEST_POINT_SWEEP = 0.9  # its coarse chain costs some dozens of sweeps to make, so is the last resort
_LONG_VARIABLE = 24  # values: diffusion along so many takes a point sweep hundreds of steps


_WIDTH_THAT_DOUBLES = 12  # phases of a cell: its band then costs as much as the rest of a sweep


def _ordering(analysis: EventAnalysis) -> Ordering | None:
    """The order of the block sweep on the levels that were last reached, if one suits."""
    space = analysis.space
    if not isinstance(space, LevelSpace):
        return None
    _, matrix, alive = space.latest or space.reach(analysis.first_count)
    return block_ordering(space.grid, matrix, alive, analysis.warm_start.orderings)


def _turned(analysis: EventAnalysis) -> EventAnalysis:
    """A finite chain whose first variable comes round in a cycle is swept with another as its level, if that suits."""
    if not isinstance(analysis, ChainWithLevels) or not analysis.space.levels or _ordering(analysis):
        return analysis
    space = analysis.space
    matrix = space.reach(analysis.space.levels).matrix
    variables = space.grid.variables
    if not jumps_far(matrix):
        return analysis

    def is_steady(name: str) -> bool:
        digits = space.grid.phase_digits()[name]
        return bool(np.abs(digits[matrix.links.targets] - digits[matrix.sources]).max(initial=0) <= LONGEST_SHIFT)

    longest = sorted(zip(space.grid.shape, space.grid.axes[1:], strict=True), reverse=True)
    name = next((name for size, name in longest if size >= LANES and is_steady(name)), None)
    if name is None:
        return analysis
    reordered = analysis.subject.replace(variables={name: variables[name], **variables})
    turned = analyse_chain(reordered, analysis.request, WarmStart())
    turned.budget = analysis.budget
    return turned if _ordering(turned) else analysis


def sweep_cost(analysis: EventAnalysis) -> tuple[float, float]:
    """The bytes and the seconds that a solve by sweeps will take."""
    space = analysis.space
    if isinstance(space, LevelSpace):
        first = analysis.first_count
        memory = least_sweep_bytes(space.phases, first)
        if memory > analysis.request.memory_limit:
            return memory, 1e-6 * memory
        ordering = _ordering(analysis)
        if ordering:
            is_whole = analysis.level_dependent and analysis.is_finite
            states = len(ordering.phases) * (first if is_whole else 2 * max(first, analysis.likely_levels))
            widening = 1 + len(ordering.phases) / (len(ordering.cell_starts) - 1) / _WIDTH_THAT_DOUBLES
            return memory, 5e-3 + (25 * widening if ordering.cycle else 150) * sweep_seconds(states, ordering)
    size = analysis.size
    seconds = 3e-2 + 4e-9 * (120 + 2 * math.sqrt(size.states / size.width)) * (size.entries + 2 * size.states)
    if isinstance(analysis, ListedChain) and analysis.is_packed_whole:
        return BYTES_PER_STATE * size.states + BYTES_PER_MOVE * size.entries, seconds
    return point_sweep_bytes(size.states, size.entries) + size.unbuilt_bytes, seconds


def require_room_for(analysis: Analysis, needed: Callable[[float, float], float]) -> Callable[[float, float], None]:
    """A check of the memory for so many states and entries, given a method's bytes for them."""

    def require_room(states: float, entries: float) -> None:
        what = f"A chain of {states:,.0f} states"
        require_memory(what, needed(states, entries), analysis.request.memory_limit, "Raise memory_limit.")

    return require_room


def sparse_truncation(
    analysis: Analysis, count: int, needed: Callable[[float, float], float]
) -> SparseCut | BlockTruncation:
    """The first levels as a list of moves. `needed` gives a method's bytes for so many states and entries."""
    kind = SparseCut if analysis.level_dependent else BlockTruncation
    return kind(analysis, count, require_room_for(analysis, needed))


def solve_truncated(analysis: Analysis, prepare: Prepare, first: int | None = None) -> tuple[Distribution, float]:
    """The steady state and its error, on at least `first` levels.

    It starts from a similar process's answer, and leaves its own for the next.
    """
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
    """The steady state of any chain of events, its error, and the number of sweeps."""
    turned = _turned(analysis)
    if turned is not analysis:
        found, error, count = solve_by_sweeps(turned)
        grid, own = turned.space.grid, analysis.space.grid
        masses = found.folded(turned.first_count).reshape(-1, *grid.shape).transpose([*map(grid.axes.index, own.axes)])
        solution = CutDistribution(masses.ravel(), np.arange(len(masses) + 1) * own.phases, True)
        solution.known_residual = found.known_residual
        return solution, error, count
    by_blocks = _ordering(analysis) is not None
    sweeps = 0

    def prepare(count: int) -> tuple[Truncation, Method]:
        def report(seconds: float) -> None:
            nonlocal sweeps
            sweeps += 1
            analysis.budget.spend(seconds)
            analysis.request.progress(f"cycle: {count} levels, sweep {sweeps}")

        if by_blocks and isinstance(analysis, EventsOnLevels):
            analysis.space.require_room(count, SWEPT_BYTES_PER_STATE)
            levels = LevelTruncation(analysis, count, analysis.decay.rate if analysis.has_a_tail else None)
            ordering = levels.chain.ordering
            if ordering:
                return levels, KrylovOverSweeps(levels.chain, SLOWEST_BLOCK_SWEEP if ordering.cycle else 0.0, report)
        truncation: Any
        if isinstance(analysis, ListedChain) and analysis.is_packed_whole:
            truncation = PackedList(analysis.space, analysis.request.memory_limit)
        else:
            truncation = sparse_truncation(analysis, count, point_sweep_bytes)
        chain = truncation.chain
        if chain.size == 1:
            return truncation, BackendMethod(lambda vector, _: (vector, 0.0))
        may_be_long = max(len(values or range(count)) for values in chain.grid.variables.values()) > _LONG_VARIABLE
        has_a_long_variable = may_be_long and max(map(np.ptp, chain.digits.values())) >= _LONG_VARIABLE
        return truncation, KrylovOverSweeps(chain, 0.0 if has_a_long_variable else _SLOWEST_POINT_SWEEP, report)

    return *solve_truncated(analysis, prepare, analysis.first_count if by_blocks else None), sweeps
