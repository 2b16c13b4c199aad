"""A function V = u·θⁿ that falls, on average, at every far level. It bounds the mass out there.

With A(θ) the far level's generator, each move weighted by θ^shift, −A(θ)·u = 1 has a positive solution while θ < 1/η.
"""

import contextlib
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._chain.grid import summed
from .._chain.level_matrix import LevelMatrix
from .._chain.links import BASE
from .._chain.space import LevelSpace
from .._chain.sparse_levels import matrix_of
from .._core.errors import ConvergenceError
from .._core.typing import Floats
from .._engine.kinds.events import EventAnalysis
from .._engine.slice_sweep import ordered_sweep
from .._engine.sweep import ShiftedSolver
from .._qbd.blocks import off_diagonal
from .._qbd.m_matrix import direct_solver
from .finite_chain import FiniteChain

_MOST_FACTORED, _NEARLY, _STEEPEST = 8000, 0.9, 16.0


def _positive_solution(analysis: EventAnalysis, level: LevelMatrix, far: Any, theta: float) -> Floats | None:
    tilted, budget, u = level.tilted(1 / theta), analysis.request.memory_limit, np.zeros(level.phases)
    ordering = analysis.warm_start.orderings.of(analysis.space.grid, level, far) if far.sum() > _MOST_FACTORED else None
    if ordering and len(ordering.returns):
        solver = ShiftedSolver(ordered_sweep(tilted, ordering, budget), 1e-10, analysis.request.progress)
        u[far] = tilted.by_level(solver.solve(0.0, tilted.vector(far[None]), right=True, slack=100))[0, far]
    else:
        (starts, targets, own), profiles = tilted.links, tilted.profiles
        rates = profiles.values[profiles.spans[:, BASE]][own]
        moves = sp.csr_array((rates, targets.copy(), starts.copy()), shape=(level.phases,) * 2)
        moves.sum_duplicates()
        exits = summed(tilted.sources, profiles.leaking[own], level.phases)[far]
        if (solve := direct_solver(off_diagonal(moves[far][:, far]), exits, 1e-6, budget)) is None:
            return None
        u[far] = solve(np.ones(len(exits)), True)
    return u if u[far].min() > 0 else None


def drift_function(analysis: EventAnalysis, chain: FiniteChain) -> tuple[Floats, float]:
    """u, over the grid's phases, and θ. Where the rates grow, it falls from half the chain's depth on."""
    space, far = analysis.space, chain.inside[-1].ravel()
    assert isinstance(space, LevelSpace)
    level = matrix_of(space.link_table(np.array([chain.count // 2, chain.count // 2 + 1]))).at_level(0)
    log = math.log(_STEEPEST)
    if analysis.has_drift and analysis.decay.rate:
        log = min(log, -_NEARLY * math.log(analysis.decay.rate) / analysis.jump)
    while log * chain.count > 1e-2:
        with contextlib.suppress(ConvergenceError):
            if (u := _positive_solution(analysis, level, far, math.exp(log))) is not None:
                return u.reshape(space.grid.shape), math.exp(log)
        log *= 0.7
    raise ConvergenceError("No proof was found that the queue's tail thins out. solve still gives an estimate.")
